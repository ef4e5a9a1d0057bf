"""The vector environment that an agent trains in: its copies, normalisation and reward scale."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any

from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecNormalize,
    unwrap_vec_normalize,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from mdp_envs.internal.messages import Message, unknown_keyword
from mdp_envs.internal.scalars import read_count, read_real
from mdp_envs.internal.types import Env, Space


class ScaledRewards(VecEnvWrapper):
    """Multiplies the rewards that an agent trains on. The problem keeps the raw ones."""

    _keeps_problem = True

    def __init__(self, venv: VecEnv, scale: float) -> None:
        super().__init__(venv)
        self.scale = scale

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards * self.scale, dones, infos


@dataclass(frozen=True)
class Vectorisation:
    """The settings of `make_agent` that concern the environment. The defaults leave it as it is."""

    n_envs: int = 1
    vec_normalize: bool | str = False
    reward_scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_envs", read_count(self.n_envs, "n_envs"))
        way_out = "Give a positive number, such as 0.01."
        scale = read_real(self.reward_scale, "reward_scale", way_out)
        if not 0 < scale < math.inf:
            raise ValueError(f"reward_scale is {scale}. {way_out}")
        object.__setattr__(self, "reward_scale", scale)
        if self.vec_normalize not in (True, False, "observations", "rewards"):
            raise ValueError(
                f"vec_normalize is {self.vec_normalize!r}. "
                "Give True, False, 'observations' or 'rewards'."
            )

    @property
    def changes(self) -> dict[str, object]:
        """The settings that differ from the defaults."""
        default = asdict(Vectorisation())
        return {name: value for name, value in asdict(self).items() if value != default[name]}

    def split(
        self, algorithm: type, keywords: Mapping[str, Any]
    ) -> tuple["Vectorisation", dict[str, object]]:
        """These settings as ``keywords`` change them, and the keywords left for ``algorithm``.

        A keyword that neither takes is an error.
        """
        known = inspect.signature(algorithm).parameters
        ours = [each.name for each in fields(self) if each.name not in known]
        if not any(each.kind is each.VAR_KEYWORD for each in known.values()):
            offered = [x for x in (*known, *ours) if x not in ("env", "seed") and x[0] != "_"]
            for keyword in sorted(keywords.keys() - {*known, *ours}):
                raise unknown_keyword(algorithm.__name__, keyword, offered)
        changed = asdict(self) | {name: keywords[name] for name in ours if name in keywords}
        return Vectorisation(**changed), {x: keywords[x] for x in keywords if x not in ours}

    def normalised_parts(self, space: Space) -> dict[str, Any]:
        """The keywords of ``VecNormalize`` for observations from ``space``."""
        keys = None
        if isinstance(space, spaces.Dict):
            keys = [key for key, part in space.items() if isinstance(part, spaces.Box)]
        possible = bool(keys) or isinstance(space, spaces.Box)
        if self.vec_normalize == "observations" and not possible:
            raise ValueError(
                Message(
                    f"vec_normalize='observations' needs a Box, and the observations are {space}. "
                    "Give observation='coordinates', or vec_normalize='rewards'.",
                    "vec_normalize",
                    "observation",
                )
            )
        return {
            "norm_obs": possible and self.vec_normalize != "rewards",
            "norm_obs_keys": keys,
            "norm_reward": self.vec_normalize != "observations",
        }

    def build(
        self,
        make_model: Callable[[Env | VecEnv], BaseAlgorithm],
        env: Env | VecEnv,
        another: Callable[[], Env],
    ) -> BaseAlgorithm:
        """``make_model`` of the environment to train in. ``another`` makes a copy of ``env``."""
        if not self.changes:
            return make_model(env)
        if not isinstance(env, VecEnv):
            copies = [env, *(another() for _ in range(self.n_envs - 1))]
            env = DummyVecEnv([partial(Monitor, each) for each in copies])
        elif self.n_envs not in (1, env.num_envs):
            raise ValueError(
                f"n_envs is {self.n_envs}, but this {type(env).__name__} has {env.num_envs} "
                "copies. Leave n_envs out, or pass one environment."
            )
        if self.vec_normalize and unwrap_vec_normalize(env) is not None:
            raise ValueError(
                "The environment has a VecNormalize already, and a model is saved with the "
                "statistics of only one. Give vec_normalize=False."
            )
        if self.reward_scale != 1:
            env = ScaledRewards(env, self.reward_scale)
        if self.vec_normalize:
            env = normaliser = VecNormalize(env, **self.normalised_parts(env.observation_space))
        model: Any = make_model(env)  # it gains an attribute below
        # The model is saved with this, so that its Q-values can be turned into true units.
        if self.vec_normalize in (True, "rewards"):
            normaliser.gamma, model.reward_scale = model.gamma, math.nan
        elif self.reward_scale != 1:
            model.reward_scale = self.reward_scale
        return model
