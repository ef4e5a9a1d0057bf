"""The two kernels of policy improvement: a quick choice of actions, and its proof.

The choice sums plain action values, and skips the rows that an upper bound rules out. The proof
needs an advantage with its error only for the chosen row, unless that has a close rival.
docs/bounds.md derives the margins.
"""

from dataclasses import dataclass, field

import numpy as np

from mdp_envs.internal.jit import Csr, inline, kernel, uint64
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman.numba_backend.backups import row_drift, row_expected
from planners.bellman.numba_backend.prefetch import AHEAD, prefetch_row
from planners.linalg.rounding import EPS, TINY, largest, relative_error, size_of

_SAMPLED, _GOLDEN = 256, 2654435761  # a prime stride meets every action alike
_MOST = 0.7  # a listed row costs three of a plain pass, on Garnets and on savings models
_BLOCK, _LISTED = 256, 1024  # states and rows: their lists stay in the first-level cache
_relative_error = inline(relative_error)


@dataclass
class Elimination:
    """What successive choices know. Up to rounding, no action value exceeds its ceiling + ``rise``.

    A row is skipped until the values have risen enough to close its gap to a rival: Hastings and
    van Nunen, "The action elimination algorithm for Markov decision processes" (1976).
    """

    ceilings: Floats  # empty if no row is to be skipped
    values: Floats = field(default_factory=lambda: np.zeros(1))  # the last ones, at first all 0
    rise: float = 0.0
    scale: float = 0.0  # the largest ``|v| + |rise|`` so far

    def rules_out_most(self, starts: Indices) -> bool:
        """Whether a sample of the rows says that skipping will be faster than a plain pass."""
        rows = np.arange(_SAMPLED) * _GOLDEN % len(self.ceilings)
        rivals = self.values[starts.searchsorted(rows, side="right") - 1]
        return bool(np.mean(self.ceilings[rows] + self.rise < rivals) > _MOST)

    def move_to(self, values: Floats, gamma: float) -> None:
        """A change d in the values raises an action value by at most ``gamma max(d)``."""
        if len(self.ceilings):
            most = largest(values - self.values)
            self.rise += gamma * most + (4 * EPS * (abs(self.rise) + abs(most)) + TINY)
            self.values = values.copy()
        scale = size_of(values) + abs(self.rise)
        self.scale = max(self.scale, scale) if scale == scale else np.inf


@kernel
def choose(
    first: int,
    last: int,
    P: Csr,
    r: Array,
    starts: Array,
    gamma: float,
    relative: float,
    absolute: float,
    values: Array,
    policy: Array,
    advantages: Array,
    clear: Mask,
    ceilings: Array,
    rise: float,
) -> None:
    """Greedy actions. A ``clear`` one leads by ``relative`` of its value, plus ``absolute``."""
    for s in range(uint64(first), uint64(last)):
        chosen = begin = starts[s]
        best, second = r[begin] + gamma * row_expected(P, begin, values), -np.inf
        tie = 8 * EPS * abs(values[s])
        if len(ceilings):
            ceilings[begin] = best - rise
        for row in range(begin + uint64(1), starts[s + uint64(1)]):
            q = r[row] + gamma * row_expected(P, row, values)
            if len(ceilings):
                ceilings[row] = q - rise
            chosen, best, second = ranked(row, q, tie, chosen, best, second)
        policy[s], advantages[s] = chosen - begin, best - values[s]
        clear[s] = second < best - (relative * abs(best) + absolute)


@kernel
def choose_skipping(
    first: int,
    last: int,
    P: Csr,
    r: Array,
    starts: Array,
    gamma: float,
    relative: float,
    absolute: float,
    values: Array,
    policy: Array,
    advantages: Array,
    clear: Mask,
    ceilings: Array,
    rise: float,
    widest: int,
) -> None:
    """As ``choose``, without the rows whose ceilings are clearly below the action in ``policy``.

    That action keeps its ties. Which rows remain cannot be predicted, so those of a block of states
    are first listed without a branch, and then summed in one loop that prefetches them.
    """
    listed = np.empty(_LISTED + widest + AHEAD, uint64)  # a row, and its state within the block
    seconds, one, top = np.empty(_BLOCK), uint64(1), uint64(first)
    while top < uint64(last):
        s, count = top, uint64(0)
        while s < min(top + uint64(_BLOCK), uint64(last)) and count < uint64(_LISTED):
            coming = s + uint64(AHEAD)
            if coming < uint64(last):
                prefetch_row(P, starts[coming] + uint64(policy[coming]))
            former, place = starts[s] + uint64(policy[s]), s - top
            best = r[former] + gamma * row_expected(P, former, values)
            advantages[s], seconds[place] = best, -np.inf
            floor = best - (relative * abs(best) + absolute) - rise
            for row in range(starts[s], starts[s + one]):
                listed[count] = row * uint64(_BLOCK) + place
                count += uint64((not ceilings[row] < floor) & (row != former))
            ceilings[former] = best - rise
            s += one
        for k in range(count):
            if k + uint64(AHEAD) < count:
                prefetch_row(P, listed[k + uint64(AHEAD)] // uint64(_BLOCK))
            row, place = listed[k] // uint64(_BLOCK), listed[k] % uint64(_BLOCK)
            t, q = top + place, r[row] + gamma * row_expected(P, row, values)
            ceilings[row], tie = q - rise, 8 * EPS * abs(values[t])
            policy[t], advantages[t], seconds[place] = ranked(
                row - starts[t], q, tie, uint64(policy[t]), advantages[t], seconds[place]
            )
        for t in range(top, s):
            best = advantages[t]
            clear[t] = seconds[t - top] < best - (relative * abs(best) + absolute)
            advantages[t] = best - values[t]
        top = s


@inline
def ranked(
    row: int, q: float, tie: float, chosen: int, best: float, second: float
) -> tuple[int, float, float]:
    """The best row, its value and the runner-up's, with one more row. It needs no branch."""
    chosen += (row - chosen) * uint64(q - tie > best)
    return chosen, max(best, q), max(second, min(best, q))


@kernel
def prove(
    first: int,
    last: int,
    P: Csr,
    r: Array,
    starts: Array,
    gamma: float,
    reward_error: Array,
    transition_error: float,
    slack: float,
    values: Array,
    leaders: Array,
    clear: Mask,
    policy: Array,
    advantages: Array,
) -> tuple[float, float]:
    """``BellmanOperator.improve``, on ``policy`` in place. A clear leader bounds its rivals."""
    residual = noise = 0.0
    for s in range(uint64(first), uint64(last)):
        coming = s + uint64(AHEAD)
        if coming < uint64(last):
            prefetch_row(P, starts[coming] + leaders[coming])
        here, begin, end = values[s], starts[s], starts[s + uint64(1)]
        decay, tie_tolerance = (1 - gamma) * here, 4 * EPS * abs(here) + slack
        chosen = begin + (leaders[s] if clear[s] else uint64(policy[s]))
        row, opening, following = chosen, chosen, begin
        held, held_error = -np.inf, 0.0
        while row < end:  # the opening row, and then the others in order
            change, spread = row_drift(P, row, values, here)
            advantage = r[row] - decay + gamma * change
            size, length = abs(r[row]) + abs(decay) + spread, P[2][row + uint64(1)] - P[2][row]
            error = (_relative_error(length) + transition_error) * size + TINY
            error += reward_error[row] * (1 + 4 * EPS) if len(reward_error) else 0.0
            residual = max(residual, advantage + error if error < np.inf else np.inf)
            if advantage - error > held + held_error + tie_tolerance:
                chosen, held, held_error = row, advantage, error
            if clear[s]:
                break
            row = following + uint64(following == opening)
            following = row + uint64(1)
        policy[s], advantages[s] = chosen - begin, held
        noise = max(noise, held_error)
        residual = max(residual, held_error - held)
    return residual, noise
