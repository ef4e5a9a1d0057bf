"""Deep sea: one path in 2**size leads to the treasure, and every step along it costs."""

import numpy as np

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_instance_seed
from mdp_envs.models.moves import require_room, table


def deep_sea(*, size: int = 10, instance_seed: int = 0) -> MDP:
    """The test of deep exploration of Osband and others (2020).

    A diver starts at the top left of a grid, and sinks one row per step, to the left or the right.
    Right costs ``0.01 / size``, and in the last column also earns 1. The state is
    ``row * size + column``, and the last row leads to a terminal state, ``size**2``.

    Source: "Behaviour Suite for Reinforcement Learning".

    Parameters
    ----------
    size : int
        The number of rows and of columns.
    instance_seed : int
        Decides which action is right in each cell, so that no constant action succeeds.
    """
    size = read_count(size, "size")
    rng = read_instance_seed(instance_seed)
    end = size * size
    require_room(end + 1, 2, 2, size=size)

    row, column = np.divmod(np.arange(end + 1)[:, None], size)
    right = rng.binomial(1, 0.5, size=(end + 1, 1)) == [0, 1]
    below = (row + 1) * size + np.clip(column + np.where(right, 1, -1), 0, size - 1)
    return MDP(
        table(end + 1, 2, np.minimum(below, end)[:, :, None], 1.0),
        np.where(right, (column == size - 1) - 0.01 / size, 0.0),
        initial=0,
        terminal=[end],
        state_names=np.hstack([row, column]),
    )
