"""Whether an agent's spaces are those of a problem."""

import numpy as np
from gymnasium import spaces

from mdp_envs.internal import wrappers
from mdp_envs.internal.types import Space
from mdp_envs.observations import IndexObservations, Observations, OneHotObservations


def same_space(one: Space, other: Space) -> bool:
    """Equality but for the type of the numbers, and for the place of an image's channels."""
    if isinstance(one, spaces.Dict) and isinstance(other, spaces.Dict):
        return set(one) == set(other) and all(same_space(one[key], other[key]) for key in one)
    if isinstance(one, spaces.Tuple) and isinstance(other, spaces.Tuple):
        return len(one) == len(other) and all(map(same_space, one, other))
    if isinstance(one, spaces.MultiDiscrete) and isinstance(other, spaces.MultiDiscrete):
        return np.array_equal(one.nvec, other.nvec) and np.array_equal(one.start, other.start)
    if isinstance(one, spaces.Box) and isinstance(other, spaces.Box):
        ours, theirs = (np.array([each.low, each.high], dtype=float) for each in (one, other))
        if ours.shape != theirs.shape and other.dtype == np.uint8 and len(other.shape) == 3:
            theirs = np.moveaxis(theirs, -1, 1)  # Stable-Baselines3 puts the channels first
        return ours.shape == theirs.shape and np.allclose(ours, theirs)
    return wrappers.same_space(one, other)


def encodes_index(observations: Observations) -> bool:
    """Whether each observation is the state's index, as a number or as a one-hot vector."""
    return isinstance(observations, IndexObservations | OneHotObservations)
