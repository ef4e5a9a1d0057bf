"""The running statistics that an agent's observations and rewards were normalised with."""

import os
import pickle
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path

import gymnasium as gym
from gymnasium.wrappers.utils import RunningMeanStd
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from planners.problem import Problem

# What follows the model's name, for a VecNormalize and for a NormalizeObservation's obs_rms.
VEC_NORMALIZE, OBS_RMS = "_vecnormalize.pkl", "_obs_rms.pkl"


def pickled_statistics(model: BaseAlgorithm) -> dict[str, bytes]:
    """The statistics of the environment that ``model`` trains in, by their files' endings."""
    found = {VEC_NORMALIZE: model.get_vec_normalize_env(), OBS_RMS: _training_obs_rms(model)}
    return {ending: pickle.dumps(each) for ending, each in found.items() if each is not None}


def statistics_beside(agent: Path) -> list[Path]:
    """The files of statistics that were saved with the model in the file ``agent``."""
    name = agent.name.removesuffix(".zip")
    files = [agent.with_name(name + ending) for ending in (VEC_NORMALIZE, OBS_RMS) if name]
    return [file for file in files if file.is_file()]


def copy_obs_rms(model: BaseAlgorithm, env: object) -> None:
    """Give a ``NormalizeObservation`` in ``env`` the statistics that ``model`` trains with."""
    wrappers = list(_normalising_wrappers(env))
    obs_rms = _training_obs_rms(model) if wrappers else None
    for wrapper in wrappers:
        if obs_rms is not None and wrapper.obs_rms is not obs_rms:
            wrapper.obs_rms = deepcopy(obs_rms)


def with_saved_statistics(problem: Problem, env: object, path: str | os.PathLike[str]) -> Problem:
    """``problem``, which was read from ``env``, as an agent saw it under saved statistics.

    The file is a pickle, and loading it runs its code.
    """
    content = Path(path).read_bytes()
    try:
        saved = pickle.loads(content)
    except Exception:  # unpickling other data can raise anything
        saved = None
    if isinstance(saved, VecNormalize):
        return problem.normalised_by(saved)
    if not isinstance(saved, RunningMeanStd):
        raise ValueError(
            f"{path} holds no statistics, or is damaged. Give what VecNormalize.save wrote."
        )
    wrapper = next(_normalising_wrappers(env), None)
    if wrapper is None or wrapper.obs_rms.mean.shape != saved.mean.shape:
        raise ValueError(
            f"{path} holds the statistics of a NormalizeObservation that this model lacks. "
            "Name the environment that the agent was trained in."
        )
    wrapper.obs_rms = saved
    return problem.refreshed()


def _training_obs_rms(model: BaseAlgorithm) -> RunningMeanStd | None:
    """The ``obs_rms`` of the first copy's ``NormalizeObservation``, if there is one."""
    env = model.get_env()
    assert env is not None
    try:
        wrapped = env.env_is_wrapped(gym.wrappers.NormalizeObservation, 0)
    except NotImplementedError:  # a VecEnv with no Gymnasium environments inside
        return None
    return env.get_attr("obs_rms", 0)[0] if wrapped and wrapped[0] else None


def _normalising_wrappers(
    env: object,
) -> Iterator["gym.wrappers.NormalizeObservation[object, object]"]:
    """The outermost ``NormalizeObservation`` of ``env``, or of each of its local copies."""
    for layer in getattr(env, "envs", [env]):
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.NormalizeObservation):
                yield layer
                break
            layer = layer.env
