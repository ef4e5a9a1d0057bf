"""Stable-Baselines3's ``VecFrameStack`` as a wrapper of one copy, which can be tabulated."""

from typing import Any

import gymnasium as gym
import numpy as np

from mdp_envs.internal.types import Array, Env, Space


class FrameStack(gym.Wrapper[Any, Any, Any, Any]):
    """One copy's observation under ``VecFrameStack``: n frames along an axis, zeros at first.

    ``axes`` has that axis for each key of a ``Dict`` space, or else for the key None.
    """

    def __init__(self, env: Env, space: Space, n: int, axes: dict[str | None, int]) -> None:
        super().__init__(env)
        self.observation_space, self._n, self._axes = space, n, axes
        self.frames: dict[str | None, list[Array]] = {}

    def reset(self, **keywords: Any) -> tuple[object, dict[str, object]]:
        observation, info = self.env.reset(**keywords)
        self.frames = {}
        return self._stacked(observation), info

    def step(self, action: object) -> Any:
        observation, *rest = self.env.step(action)
        return self._stacked(observation), *rest

    def _stacked(self, observation: Any) -> object:
        stacked = {}
        for key, axis in self._axes.items():
            frame = np.array(observation if key is None else observation[key])
            frames = [*self.frames.get(key, [np.zeros_like(frame)] * (self._n - 1)), frame]
            stacked[key], self.frames[key] = np.concatenate(frames, axis), frames[1:]
        return stacked.get(None, stacked)
