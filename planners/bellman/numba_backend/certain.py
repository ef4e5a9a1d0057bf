"""The passes of the discounted search where each action has one successor.

They read neither probabilities nor row bounds, which halves their memory traffic.
"""

import numpy as np

from mdp_envs.internal.jit import kernel, uint64
from mdp_envs.internal.types import Array
from planners.bellman.numba_backend.improvement import ranked
from planners.linalg.rounding import EPS

_MANY_ACTIONS = 24  # from here a branch on a new leader is predicted well, with random rewards


@kernel
def choose(
    first: int,
    last: int,
    targets: Array,
    r: Array,
    starts: Array,
    gamma: float,
    relative: float,
    absolute: float,
    values: Array,
    policy: Array,
    advantages: Array,
    clear: Array,
) -> None:
    """As ``improvement.choose``."""
    for s in range(uint64(first), uint64(last)):
        begin, end, tie = starts[s], starts[s + uint64(1)], 8 * EPS * abs(values[s])
        chosen, best, second = begin, -np.inf, -np.inf
        branching = end - begin >= uint64(_MANY_ACTIONS)
        for row in range(begin, end):
            q = r[row] + gamma * values[targets[row]]
            if branching and q <= second:
                continue
            chosen, best, second = ranked(row, q, tie, chosen, best, second)
        policy[s], advantages[s] = chosen - begin, best - values[s]
        clear[s] = second < best - (relative * abs(best) + absolute)


@kernel
def relax(
    targets: Array, r: Array, starts: Array, gamma: float, backward: bool, values: Array
) -> None:
    """As ``backups.relax``, under a discount."""
    n_states, for_ever = len(values), 1 / (1 - gamma)
    for step in range(n_states):
        s, best = uint64(n_states - 1 - step if backward else step), -np.inf
        for row in range(starts[s], starts[s + uint64(1)]):
            moving = r[row] + gamma * values[targets[row]]
            best = max(best, r[row] * for_ever if targets[row] == s else moving)
        values[s] = best
