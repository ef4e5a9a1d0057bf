"""The exact solution for a discounted chain in which each state has one successor."""

import numpy as np

from mdp_envs.internal.jit import given, kernel, uint64
from mdp_envs.internal.types import Array, Floats
from planners.linalg.system import SparseChain


def solve_deterministic(chain: SparseChain, b: Floats) -> Floats:
    """``x = b + gamma x[successor]``, in time proportional to the number of states."""
    n, successors = len(b), given(chain.P.indices)
    x, path = np.empty(n), np.empty(n, dtype=successors.dtype)
    _follow(successors, chain.gamma, given(b), x, path, np.zeros(n, dtype=np.uint8))
    return x


@kernel
def _follow(successors: Array, gamma: float, b: Array, x: Array, path: Array, marks: Array) -> None:
    """Walk from each state to a solved one, or round a cycle, and then substitute backwards.

    A mark is 1 on the present path, and 2 once its state is solved.
    """
    for start in range(uint64(len(x))):
        s, length = start, 0
        while not marks[s]:
            marks[s], path[uint64(length)] = 1, s
            s, length = uint64(successors[s]), length + 1
        if marks[s] == 1:
            total = steps = 0.0  # discounted sums over one turn, so that 1 - gamma**k is not formed
            for place in range(length - 1, -1, -1):
                total, steps = b[path[place]] + gamma * total, 1 + gamma * steps
                if path[place] == s:
                    break
            x[s] = total / ((1 - gamma) * steps)
        value = x[s]
        for place in range(length - 1, -1, -1):
            t = path[uint64(place)]
            x[t] = value = b[t] + gamma * value
            marks[t] = 2
