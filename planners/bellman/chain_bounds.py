"""A chain's total reward and gain, with proven errors, however slowly it ends or mixes.

A residual proves little once the chain takes about 1e14 steps. Elimination without subtraction has
a small relative error at any speed (O'Cinneide, Entrywise perturbation theory and error analysis
for Markov chains, 1993), so there it is its own proof. docs/bounds.md derives the constants.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman.collapse import has_underflowed
from planners.bellman.operator import BellmanOperator
from planners.bellman.supersolutions import by_padding, ceiling, shortfall
from planners.bellman.table import TableOperator
from planners.linalg.high_precision import Budget, DecimalFactors, OverBudget, decimals, precision
from planners.linalg.ordering import minimum_degree
from planners.linalg.rounding import EPS, TINY, size_of, up
from planners.linalg.system import System

_MOST_DECIMAL_ENTRIES = 3000  # a chain with no more is eliminated before Numba would have loaded
_MOST_FLOAT_STEPS = 2.0**400  # of a chain: with fewer, underflow adds less than _UNDERFLOW
_UNDERFLOW = 2.0**-200  # relative to the largest reward, or to 2**-400 if that is more
_MOST_FILL, _ALWAYS_AFFORDABLE = 60, 1e9  # in entries for each of the chain's, and in products
_WIDEST = 1500  # states in a separator
_DIGITS = 40
_ALIKE = 10  # a bound from above that is within this factor of the one from below is kept

Numbers = Array  # floats, or decimals where floats would overflow
Sums = tuple[list[Numbers], float]  # totals of rewards that are not negative, and a relative error


def total_reward(
    chain: TableOperator,
    ends: Mask,
    values: Floats,
    goal: float,
    system: System | None = None,
    excess: float = np.inf,
) -> tuple[Floats, float]:
    """The total reward until ``ends`` with a proven bound: ``values``, or better ones.

    The caller may have the chain's ``system``, and know that it earns at most ``values + excess``.
    """
    if has_no_rewards(chain, ends):
        return np.zeros(len(ends)), 0.0
    bound = shortfall(chain, ends, values, system) if np.isfinite(values).all() else np.inf
    if bound < np.inf and excess > _ALIKE * bound:
        no_choice = np.zeros(chain.n_states, dtype=np.intp)
        excess = min(excess, by_padding(chain, ends, values, no_choice, system))
    bound = max(bound, excess)
    if bound <= goal:
        return values, bound
    found = _eliminated(chain, ends, lambda total, error, time: (total, error))
    if found and (found[1] < bound or not np.isfinite(found[0]).all()):
        return found
    low, high = (
        -ceiling(chain.with_rewards(-chain.r, chain.reward_error), ends),
        ceiling(chain, ends),
    )
    if high - low < bound:
        values = np.where(ends, 0, np.clip(np.nan_to_num(values), low, high))
        bound = up(max(high - values.min(), values.max() - low))
    return values, bound


def has_no_rewards(operator: BellmanOperator, ends: Mask) -> bool:
    """Whether every reward outside ``ends`` is exactly 0."""
    live, error = ~ends[operator.owner], operator.reward_error
    return not (operator.r[live].any() or (error is not None and error[live].any()))


def class_gains(
    chain: TableOperator, anchors: Mask, transient: Mask
) -> tuple[Floats, float] | None:
    """The gain of each anchor's recurrent class with a proven bound, if elimination is affordable.

    It is the expected reward between two visits to the anchor over the expected time between them.
    """
    rows = chain.sparse[np.flatnonzero(anchors)]

    def per_step(total: Numbers, error: Numbers, time: Numbers) -> tuple[Numbers, Numbers]:
        P = decimals(rows.data) if time.dtype == object else rows.data

        def of_cycle(x: Numbers) -> Numbers:
            onward = P * np.where(anchors, 0, x)[rows.indices]
            return x[anchors] + np.add.reduceat(onward, rows.indptr[:-1])

        return of_cycle(total) / of_cycle(time), 4 * of_cycle(error) / of_cycle(time)

    return _eliminated(chain, anchors | transient, per_step, anchors)


def _eliminated(
    chain: TableOperator,
    ends: Mask,
    read: Callable[[Numbers, Numbers, Numbers], tuple[Numbers, Numbers]],
    anchors: Mask | None = None,
) -> tuple[Floats, float] | None:
    """``read(total, error, time)`` as floats with a bound. In ``anchors``, they are one step's."""
    if (order := minimum_degree(chain.sparse, ends, _WIDEST)) is None:
        return None
    doubt = np.zeros(chain.n_states) if chain.reward_error is None else chain.reward_error
    rewards = [np.maximum(chain.r, 0), np.maximum(-chain.r, 0), doubt, np.ones(chain.n_states)]
    with precision(_DIGITS):
        if not (sums := _in_floats(chain, order, rewards) or _in_decimals(chain, order, rewards)):
            return None
        gains, losses, doubts, time = totals = sums[0]
        numbers = decimals if time.dtype == object else np.asarray
        if anchors is not None:
            for total, reward in zip(totals, rewards, strict=True):
                total[anchors] = numbers(reward[anchors])
        relative = sums[1] + 2 * len(order) * chain.transition_error
        if time.dtype != object or anchors is not None or chain.transition_error:
            relative += 2 * chain.rounding  # for rows that do not sum to exactly 1
        if not relative < 0.01:  # beyond this, the errors' products would count
            return None
        error = numbers(np.array([1.02 * relative])) * (gains + losses) + 2 * doubts
        found, error = (x.astype(np.float64) for x in read(gains - losses, error, time))
    scale = max(size_of(chain.r) + size_of(doubt), 2.0**-400)
    underflow = TINY if time.dtype == object else _UNDERFLOW * scale
    return found, up(error.max() + EPS * size_of(found) + underflow)


def _in_floats(chain: TableOperator, order: Indices, rewards: list[Floats]) -> Sums | None:
    if (P := chain.sparse).nnz <= _MOST_DECIMAL_ENTRIES and not has_underflowed(chain):
        return None
    from planners.linalg.factors import Factors
    from planners.linalg.rare_moves import Matrix

    most_fill = max(_MOST_FILL, _ALWAYS_AFFORDABLE / (10 * P.nnz))
    factors = Factors(Matrix(P, 1.0, chain.n_states), order, 0.0, most_fill)
    if not factors.complete:
        return None
    totals = [factors.solve(reward) for reward in rewards]
    if not (totals[-1].max() < _MOST_FLOAT_STEPS and np.isfinite(totals).all()):
        return None
    return totals, EPS * (factors.steps + 8 * factors.entries + 8 * len(order))


def _in_decimals(chain: TableOperator, order: Indices, rewards: list[Floats]) -> Sums | None:
    if not has_underflowed(chain):
        with suppress(OverBudget):
            factors = DecimalFactors(chain.sparse, order, Budget())
            row_sums = np.add.reduceat(decimals(chain.sparse.data), chain.sparse.indptr[:-1])
            totals = [factors.solve(row_sums * decimals(reward)) for reward in rewards]
            return totals, 100 * factors.steps * 10.0**-_DIGITS
    return None
