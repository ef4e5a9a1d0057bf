"""What each kind of wrapper does to a problem. A new kind of wrapper is added here alone.

Libraries' classes are known by name, so that none is imported and every release is covered.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from types import CodeType
from typing import Any

import gymnasium as gym
import numpy as np

from mdp_envs.internal.scanner import scan

# Wrappers that leave observations, actions and rewards alone, whether single or vectorised.
# A class elsewhere joins them by setting ``_keeps_problem = True``.
_RECORDERS = {
    "gymnasium": {
        *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "DictInfoToList"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
        *("AddWhiteNoise", "ObstructView"),  # these two change rendered frames alone
    },
    "gym": {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"},
    "stable_baselines3": {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"},
}
_BASES = {"Wrapper", "VectorWrapper", "VecEnvWrapper", "Env", "VectorEnv", "VecEnv"}
_STEPS = ("step", "reset", "step_async", "step_wait")


class EffectKind(Enum):
    """What a wrapper changes."""

    OBSERVATION = "changes the observations"
    REWARD = "changes the rewards"
    ACTION = "changes the actions"
    OBSERVATION_SCALE = "normalises the observations"
    REWARD_SCALE = "normalises the rewards"
    HISTORY = "shows the last few observations"
    OTHER = "has its own step() or reset()"


@dataclass(frozen=True, eq=False)
class Effect:
    """One change that a wrapper makes.

    Attributes
    ----------
    function
        From one observation, reward or action to the one that the wrapper passes on. For
        `EffectKind.OBSERVATION_SCALE` it takes nothing, and gives for each normalised part of the
        observation a function of its entries and their positions. For `EffectKind.HISTORY` it wraps
        one copy in a wrapper that does the same.
    batched : bool
        Whether ``function`` takes a batch, with one value per copy.
    """

    change: EffectKind
    wrapper: Any
    function: Any = None
    batched: bool = False

    @property
    def flattens(self) -> bool:
        """Whether this is Gymnasium's ``FlattenObservation`` as it comes."""
        patched = "observation" in vars(self.wrapper)
        return _name(type(self.wrapper)) == "gymnasium.FlattenObservation" and not patched


def inner_of(wrapper: Any) -> Any:
    """What ``wrapper`` wraps, or None if it is no wrapper."""
    own = getattr(wrapper, "__dict__", {})
    if hasattr(type(wrapper), "env_method"):
        return own.get("venv")
    return own.get("env") if getattr(wrapper, "unwrapped", wrapper) is not wrapper else None


def layers_of(env: Any) -> list[Any]:
    """The innermost environment, and then its wrappers from the inside out."""
    layers = [env]
    while (inner := inner_of(layers[-1])) is not None:
        layers.append(inner)
    return layers[::-1]


def is_vectorised(env: Any) -> bool:
    """Whether ``env`` steps several environments at once."""
    return isinstance(env, gym.vector.VectorEnv) or hasattr(type(env), "env_method")


def space_of(env: Any, kind: str) -> Any:
    """The space of one ``"observation"`` or ``"action"``, or None."""
    single = isinstance(env, gym.vector.VectorEnv)
    return getattr(env, f"{'single_' * single}{kind}_space", None)


def same_space(one: Any, other: Any) -> bool:
    """Whether two spaces are equal, apart from the integer type of a ``Discrete`` one."""
    if isinstance(one, gym.spaces.Discrete) and isinstance(other, gym.spaces.Discrete):
        return (int(one.n), int(one.start)) == (int(other.n), int(other.start))
    return one is other or one == other


def time_limit_of(layers: list[Any]) -> int | None:
    """The step at which episodes are cut off. Of nested limits the smallest fires."""
    kinds = {"gymnasium.TimeLimit", "gym.TimeLimit"}
    limits = (w._max_episode_steps for w in layers if kinds & set(map(_name, type(w).__mro__)))
    return min((int(limit) for limit in limits if limit is not None), default=None)


def effects_of(wrapper: Any) -> list[Effect]:
    """The changes that ``wrapper`` makes. A recorder makes none."""
    recorders, steppers = _steppers(wrapper)
    if steppers:
        names = {_name(cls) for cls in steppers}
        reader = next((read for kinds, read in _KINDS if names == kinds), None)
        effects = reader(wrapper) if reader and not recorders else None
        return [Effect(EffectKind.OTHER, wrapper)] if effects is None else effects
    inner = inner_of(wrapper)
    return [  # a new space with the same values in it
        Effect(change, wrapper, _unchanged)
        for change, kind in (
            (EffectKind.OBSERVATION, "observation"),
            (EffectKind.ACTION, "action"),
        )
        if not same_space(space_of(wrapper, kind), space_of(inner, kind))
    ]


def change_made_by(wrapper: Any) -> str | None:
    """What ``wrapper`` does to the problem, in words, or None."""
    return next((effect.change.value for effect in effects_of(wrapper)), None)


def keeps_records(wrapper: Any) -> bool:
    """Whether stepping ``wrapper`` may change its attributes, even if its function is pure."""
    recorders, _ = _steppers(wrapper)
    transforms = EffectKind.OBSERVATION, EffectKind.REWARD, EffectKind.ACTION
    return recorders or any(effect.change not in transforms for effect in effects_of(wrapper))


def overrides(env: Any, method: str) -> bool:
    """Whether a subclass, or ``env`` itself, replaces a method that goes with the table.

    That is a method of ours or of toy-text, or of a class whose code names the table.
    """
    owners = [cls for cls in type(env).__mro__ if method in vars(cls)]
    known = list(map(follows_table, owners))
    known = known if any(known) else list(map(_names_a_table, owners))
    return any(known) and (not known[0] or method in vars(env))


def _names_a_table(cls: type) -> bool:
    codes = (getattr(member, "__code__", None) for member in vars(cls).values())
    named = (x for code in codes if type(code) is CodeType for x in scan(code, nested=False).names)
    return not {"P", "mdp"}.isdisjoint([*vars(cls), *named])


def steps_in_its_own_way(vectorised: Any) -> bool:
    """Whether a user's subclass of a vector environment takes part in its steps."""
    return any(_library(cls) not in _RECORDERS for cls in _steppers(vectorised)[1])


def follows_table(cls: type) -> bool:
    """Whether ``cls`` is one of ours or a toy-text class, whose methods are known."""
    return cls.__module__.startswith(("gymnasium.envs.toy_text", "gym.envs.toy_text", "mdp_envs."))


def _steppers(wrapper: Any) -> tuple[bool, list[type]]:
    """Whether ``wrapper`` is a recorder, and its other classes that take part in a step.

    A recorder answers for its own bases, but not for a subclass or for a second base of one.
    """
    classes = type(wrapper).__mro__
    recorders = [
        cls
        for cls in classes
        if vars(cls).get("_keeps_problem") or cls.__name__ in _RECORDERS.get(_library(cls), ())
    ]
    steppers = [
        cls
        for cls in classes
        if not vars(cls).keys().isdisjoint(_STEPS)
        and not any(cls in recorder.__mro__ for recorder in recorders)
        and not (cls.__name__ in _BASES and _library(cls) in _RECORDERS)
    ]
    patched = not vars(wrapper).keys().isdisjoint(_STEPS)
    return bool(recorders), steppers + [object] * patched


def _observation_wrapper(wrapper: Any) -> list[Effect]:
    if _defined_by(wrapper, "observation") == "gymnasium.NormalizeObservation":
        return [Effect(EffectKind.OBSERVATION_SCALE, wrapper, partial(_gymnasium_scale, wrapper))]
    return [Effect(EffectKind.OBSERVATION, wrapper, wrapper.observation)]


def _vector_wrapper(change: EffectKind, method: str, wrapper: Any) -> list[Effect]:
    if _defined_by(wrapper, method).startswith("gymnasium.VectorizeTransform"):
        return [Effect(change, wrapper, wrapper.wrapper.func)]
    return [Effect(change, wrapper, getattr(wrapper, method), batched=True)]


def _vector_normalise(wrapper: Any) -> list[Effect] | None:
    if _defined_by(wrapper, "observations") != "gymnasium.NormalizeObservation":
        return None
    return [Effect(EffectKind.OBSERVATION_SCALE, wrapper, partial(_gymnasium_scale, wrapper))]


def _vec_normalize(wrapper: Any) -> list[Effect] | None:
    methods = "normalize_obs", "_normalize_obs"
    if any(_defined_by(wrapper, name) != "stable_baselines3.VecNormalize" for name in methods):
        return None
    observations = Effect(EffectKind.OBSERVATION_SCALE, wrapper, partial(_sb3_scale, wrapper))
    rewards = Effect(EffectKind.REWARD_SCALE, wrapper)
    return [observations] * bool(wrapper.norm_obs) + [rewards] * bool(wrapper.norm_reward)


def _vec_transpose(wrapper: Any) -> list[Effect]:
    return [Effect(EffectKind.OBSERVATION, wrapper, wrapper.transpose_observations)]


def _vec_extract(wrapper: Any) -> list[Effect]:
    return [Effect(EffectKind.OBSERVATION, wrapper, lambda seen, key=wrapper.key: seen[key])]


def _vec_frame_stack(wrapper: Any) -> list[Effect]:
    stacked = wrapper.stacked_obs
    each = getattr(stacked, "sub_stacked_observations", {None: stacked})
    axes = {key: 0 if part.channels_first else -1 for key, part in each.items()}
    single = partial(_FrameStack, space=wrapper.observation_space, n=stacked.n_stack, axes=axes)
    return [Effect(EffectKind.HISTORY, wrapper, single)]


class _FrameStack(gym.Wrapper[Any, Any, Any, Any]):
    """What ``VecFrameStack`` shows of one copy: n frames along an axis, with zeros at first.

    ``axes`` has that axis for each key of a ``Dict`` space, or else for the key None.
    """

    def __init__(self, env: Any, space: Any, n: int, axes: dict[Any, int]) -> None:
        super().__init__(env)
        self.observation_space, self._n, self._axes = space, n, axes
        self.frames: dict[Any, list[Any]] = {}

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        self.frames = {}
        return self._stacked(observation), info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(action)
        return self._stacked(observation), *rest

    def _stacked(self, observation: Any) -> Any:
        shown = {}
        for key, axis in self._axes.items():
            frame = np.array(observation if key is None else observation[key])
            frames = [*self.frames.get(key, [np.zeros_like(frame)] * (self._n - 1)), frame]
            shown[key], self.frames[key] = np.concatenate(frames, axis), frames[1:]
        return shown.get(None, shown)


def _gymnasium_scale(wrapper: Any) -> dict[tuple[Any, ...], Any]:
    return {(): _standardising(wrapper.obs_rms, wrapper.epsilon, np.inf)}


def _sb3_scale(wrapper: Any) -> dict[tuple[Any, ...], Any]:
    given = wrapper.obs_rms
    each = {(key,): given[key] for key in given} if isinstance(given, Mapping) else {(): given}
    return {
        path: _standardising(statistics, wrapper.epsilon, wrapper.clip_obs)
        for path, statistics in each.items()
    }


def _standardising(statistics: Any, epsilon: float, clip: float) -> Callable[..., Any]:
    """The libraries' own formula, entry by entry, so that sparse observations stay sparse."""
    mean, deviation = np.ravel(statistics.mean), np.ravel(np.sqrt(statistics.var + epsilon))
    return lambda x, at: np.clip((x - mean[at]) / deviation[at], -clip, clip).astype(np.float32)


def _gymnasium(*names: str) -> set[str]:
    return {f"gymnasium.{name}" for name in names}


# The classes that take part in a step, and the function that reads a wrapper with just those.
_KINDS: list[tuple[set[str], Callable[[Any], list[Effect] | None]]] = [
    (_gymnasium("ObservationWrapper"), _observation_wrapper),
    (_gymnasium("RewardWrapper"), lambda w: [Effect(EffectKind.REWARD, w, w.reward)]),
    (_gymnasium("ActionWrapper"), lambda w: [Effect(EffectKind.ACTION, w, w.action)]),
    (_gymnasium("NormalizeReward"), lambda w: [Effect(EffectKind.REWARD_SCALE, w)]),
    (_gymnasium("VectorRewardWrapper"), partial(_vector_wrapper, EffectKind.REWARD, "rewards")),
    (_gymnasium("VectorActionWrapper"), partial(_vector_wrapper, EffectKind.ACTION, "actions")),
    *(
        (
            _gymnasium("VectorObservationWrapper", *more),
            partial(_vector_wrapper, EffectKind.OBSERVATION, "observations"),
        )
        for more in ((), ("VectorizeTransformObservation",))
    ),
    (_gymnasium("VectorObservationWrapper", "NormalizeObservation"), _vector_normalise),
    ({"stable_baselines3.VecNormalize"}, _vec_normalize),
    ({"stable_baselines3.VecFrameStack"}, _vec_frame_stack),
    ({"stable_baselines3.VecTransposeImage"}, _vec_transpose),
    ({"stable_baselines3.VecExtractDictObs"}, _vec_extract),
]


def _unchanged(value: Any) -> Any:
    return value


def _defined_by(wrapper: Any, method: str) -> str:
    owners = (_name(cls) for cls in type(wrapper).__mro__ if method in vars(cls))
    return "" if method in vars(wrapper) else next(owners, "")


def _name(cls: type) -> str:
    return f"{_library(cls)}.{cls.__name__}"


def _library(cls: type) -> str:
    return cls.__module__.partition(".")[0]
