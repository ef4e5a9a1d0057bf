"""An environment that plays outcomes which an `MDP` merges."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import gymnasium as gym
import numpy as np

from mdp_envs.env import TabularEnv
from mdp_envs.internal.types import Floats, Integers, Mask
from mdp_envs.mdp import MDP
from mdp_envs.observations import Observations


@dataclass(frozen=True)
class Variants:
    """For each stored transition of a model, the outcomes that it stands for.

    Attributes
    ----------
    starts : array
        Where each transition's variants begin, and the total after the last.
    thresholds : array
        The cumulative probability of each variant, given its transition.
    rewards, truncated, seen : arrays
        ``seen`` is a position in ``observations``.
    """

    starts: Integers
    thresholds: Floats
    rewards: Floats
    truncated: Mask
    seen: Integers
    observations: Observations

    def __deepcopy__(self, memo: Any) -> "Variants":
        return self


class TabulatedEnv(TabularEnv):
    """A `TabularEnv` whose ``step`` has the law of the original, where its model has the means.

    An MDP has one reward for each next state, and one kind of ending. This environment gives each
    outcome's own reward, shows its own last observation, and truncates where the original does.
    """

    def __init__(self, mdp: MDP, variants: Variants, **keywords: Any) -> None:
        super().__init__(mdp, **keywords)
        self._variants = variants

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        left = self._state
        if left is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        observation, reward, ended, _, info = super().step(action)
        rows, targets, starts, thresholds, rewards, truncations, seen = self._columns
        index = action if self.actions.are_indices else self.actions.indices_of([action])[0]
        row = left * self._mdp.n_actions + int(index)
        entry = bisect_right(targets, cast(int, self._state), rows[row], rows[row + 1]) - 1
        variant, end = starts[entry], starts[entry + 1]
        if variant == end:  # a step from a terminal state
            return observation, reward, ended, False, info
        if end - variant > 1:
            variant = bisect_right(thresholds, self.np_random.random(), variant, end - 1)
        if ended:
            observation = self._variants.observations.one(seen[variant])
        truncated = truncations[variant]
        return observation, rewards[variant], ended and not truncated, truncated, info

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_columns"}

    @cached_property
    def _columns(self) -> tuple[Any, ...]:
        P, v = self._mdp.transitions, self._variants
        arrays = P.indptr, P.indices, v.starts, v.thresholds, v.rewards, v.truncated, v.seen
        return tuple(np.require(array, requirements=["C", "A"]).data for array in arrays)
