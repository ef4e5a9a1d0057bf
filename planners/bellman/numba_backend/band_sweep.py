"""Policy improvement during Gaussian elimination, for a model whose moves stay in a narrow band.

Once the states beyond s are eliminated, an action at s is judged with their new actions and their
exact response to s. So an improvement travels the whole band in one pass, where policy iteration
may move it by one state per round. Brennan and Schwartz ("The valuation of American put options",
1977) choose between stopping and going on in a like way, during the back substitution.
"""

import numpy as np

from mdp_envs.internal.jit import Csr, int64, kernel, uint64
from mdp_envs.internal.types import Array


@kernel
def eliminate(
    P: Csr,
    r: Array,
    starts: Array,
    gamma: float,
    values: Array,
    sign: int,
    behind: int,
    band: Array,
    exits: Array,
    work: Array,
    out: Array,
) -> None:
    """Write to ``out`` the exact values of the policy that is chosen on the way.

    States are eliminated from the last if ``sign`` is 1, and from the first if it is -1. A move
    reaches at most ``band.shape[1]`` states onwards in that order, and ``behind`` states back.
    The correction to the value of s is ``out[s] + band[s] @`` the corrections that are still open.
    """
    data, columns, bounds = P
    n, onward = band.shape
    one, middle = uint64(1), uint64(onward)
    for step in range(n):
        s = uint64(n - 1 - step if sign > 0 else step)
        here, best = values[s], -np.inf
        for row in range(starts[s], starts[s + one]):
            for place in range(uint64(len(work))):
                work[place] = 0
            gain, exit_probability = r[row] - (1 - gamma) * here, 1 - gamma
            for entry in range(bounds[row], bounds[row + one]):
                t, weight = columns[entry], gamma * data[entry]
                gain += weight * (values[t] - here)
                work[uint64(onward + sign * (int64(t) - int64(s)))] = weight
            for move in range(min(behind, step), 0, -1):
                t, weight = uint64(int64(s) + sign * move), work[uint64(onward + move)]
                gain += weight * out[t]
                exit_probability += weight * exits[t]
                for place in range(middle):
                    work[uint64(move) + place] += weight * band[t, place]
            pivot = exit_probability
            for place in range(middle):
                pivot += work[place]
            scale = 1 / pivot
            if not gain * scale <= best:
                out[s] = best = gain * scale
                exits[s] = exit_probability * scale
                for place in range(middle):
                    band[s, place] = work[place] * scale
    for step in range(n):
        s = uint64(step if sign > 0 else n - 1 - step)
        total = out[s]
        for move in range(min(onward, step), 0, -1):
            total += band[s, uint64(onward - move)] * out[uint64(int64(s) - sign * move)]
        out[s] = total
    for s in range(uint64(n)):
        out[s] += values[s]


@kernel
def bandwidths(P: Csr, starts: Array, widest: int) -> tuple[int, int]:
    """The longest moves down and up. It stops once they add up to more than ``widest``."""
    _, columns, bounds = P
    down = up = 0
    for s in range(len(starts) - 1):
        for entry in range(bounds[starts[uint64(s)]], bounds[starts[uint64(s + 1)]]):
            move = int64(columns[entry]) - s
            down, up = max(down, -move), max(up, move)
        if down + up > widest:
            break
    return down, up
