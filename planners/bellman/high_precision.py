"""Policy iteration in decimal arithmetic: the last resort where float64 cannot prove an optimum.

Each reward is raised by its error and by a small margin, and the iteration stops as soon as its
values u satisfy ``T u <= u`` on the true model. The margin adds up over the steps of the slowest
policy that is nearly optimal, so the number of digits is doubled until that sum is small. The
``size`` of the values or of the bias so far tells how many digits to start with.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import count

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman.collapse import has_underflowed
from planners.bellman.graph import state_graph
from planners.bellman.table import TableOperator
from planners.linalg.high_precision import (
    Budget,
    DecimalFactors,
    Decimals,
    OverBudget,
    decimals,
    precision,
)
from planners.linalg.ordering import minimum_degree
from planners.linalg.rounding import size_of

_FEWEST_DIGITS = 60
_MOST_TRIES = 4  # of one policy: with too few digits, its margin and its values raise each other
_MOST_ENTRIES, _WIDEST = 150_000, 70  # a larger model would use up the budget in a few rounds


def upper_values(
    operator: TableOperator, ends: Mask, policy: Indices, size: float = 0.0
) -> Iterator[tuple[Floats, Indices]]:
    """Ever closer upper bounds on the total reward, each with a proper policy that is near it."""
    return _sharpened(operator, ends, policy, size, discounted=False)


def upper_gains(
    operator: TableOperator, policy: Indices, size: float
) -> Iterator[tuple[Floats, Indices]]:
    """Ever closer upper bounds on ``r + P h - h`` in each state for some h, each with a policy.

    h is the optimal values under a discount that tends to 1 as the digits grow.
    """
    return _sharpened(
        operator, np.zeros(operator.n_states, dtype=bool), policy, size, discounted=True
    )


def _sharpened(
    operator: TableOperator, ends: Mask, policy: Indices, size: float, discounted: bool
) -> Iterator[tuple[Floats, Indices]]:
    if operator.sparse.nnz > _MOST_ENTRIES or has_underflowed(operator):
        return
    if (order := minimum_degree(state_graph(operator), ends, _WIDEST)) is None:
        return
    model = _Model(operator, ends, order)
    steps = np.nan_to_num(size / (size_of(operator.r) or 1), nan=1e308)
    fewest = _FEWEST_DIGITS + 2 * int(np.log10(max(steps, 1)))
    with suppress(OverBudget):
        for doublings in count():
            digits, upper = fewest << doublings, None
            with precision(digits), suppress(ArithmeticError):  # there are too few digits
                decay = Decimal(10) ** -(digits // 2 - 10) if discounted else Decimal(0)
                values, policy = model.supersolution(policy, digits, decay)
                upper = (decay * values if discounted else values).astype(np.float64)
            if upper is not None:
                if discounted:  # the inequality holds for rows that sum to nearly 1
                    upper += operator.rounding * np.abs(upper)
                yield np.where(ends, 0, np.nextafter(upper, np.inf)), policy


class _Model:
    """An operator's numbers as decimals. Each row's reward is scaled by the row's exact sum."""

    def __init__(self, operator: TableOperator, ends: Mask, order: Indices) -> None:
        self._operator, self._budget = operator, Budget()
        self._live = ~ends[operator.owner]
        self._order = order
        self._probabilities, self._r = decimals(operator.sparse.data), decimals(operator.r)
        error = operator.reward_error
        self._reward_error = decimals(np.zeros(len(operator.r)) if error is None else 2 * error)

    def supersolution(
        self, policy: Indices, digits: int, decay: Decimal
    ) -> tuple[Decimals, Indices]:
        """Values with ``r + P u - u <= decay u`` in every row, and their policy.

        Raises ``ArithmeticError`` if the margin outweighs the cost of a loop, or does not settle.
        """
        operator, P = self._operator, self._operator.sparse
        unit = Decimal(10) ** (2 - digits) * P.nnz  # above the rounding of any sum here
        sums = np.add.reduceat(self._probabilities, P.indptr[:-1])
        r, error = self._r * sums, self._reward_error
        padding = 2 * error + unit * Decimal(size_of(operator.r)) * 1000
        tries: Counter[bytes] = Counter()
        while (count := tries[key := policy.tobytes()]) < _MOST_TRIES:
            tries[key] = count + 1
            rows = operator.rows(policy)
            factors = DecimalFactors(P[rows], self._order, self._budget, decay)
            values = factors.solve((r + padding)[rows])
            self._budget.spend(4 * P.nnz + 10 * len(r))
            here = values[operator.owner]
            terms = self._probabilities * (values[P.indices] - here.repeat(np.diff(P.indptr)))
            size = np.abs(r) + np.add.reduceat(np.abs(terms), P.indptr[:-1]) + np.abs(decay * here)
            advantage = r + np.add.reduceat(terms, P.indptr[:-1]) - decay * here
            doubt = error + (2 * Decimal(operator.transition_error) + unit) * size
            if not ((advantage + doubt)[self._live] > 0).any():
                return values, policy
            margin = 1000 * unit * (np.abs(values).max() + Decimal(size_of(operator.r)))
            padding = 2 * doubt + margin
            scores = np.where(self._live, advantage + padding, 0)
            policy = operator.first(
                scores + margin / 4 >= operator.best(scores)[operator.owner], policy
            )
        raise FloatingPointError
