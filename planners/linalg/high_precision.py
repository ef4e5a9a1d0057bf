"""Elimination in decimal arithmetic of any precision, whose exponents do not overflow.

It is the method of `Factors` (Grassmann, Taksar and Heyman, 1985), as a Python loop. It is the last
resort, for chains whose expected number of steps is beyond the range or the precision of float64.
"""

import decimal
from collections import defaultdict
from contextlib import AbstractContextManager
from decimal import Decimal

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Array, Indices

Decimals = Array

_MOST_WORK = 2e7  # in operations on short numbers: about three seconds


class OverBudget(Exception):
    """The work that a last resort may take is used up."""


class Budget:
    """Counts operations and not seconds, so that the same input always gives the same output."""

    def __init__(self) -> None:
        self._left = _MOST_WORK

    def spend(self, operations: int) -> None:
        self._left -= operations * (1 + (decimal.getcontext().prec / 150) ** 1.6)
        if self._left < 0:
            raise OverBudget


def precision(digits: int) -> AbstractContextManager[decimal.Context]:
    """Within this context, each operation has a relative error below ``10 ** (1 - digits)``."""
    return decimal.localcontext(
        decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
    )


def decimals(numbers: Array) -> Decimals:
    """The same numbers, exactly."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array([Decimal(x) for x in distinct.tolist()], dtype=object)[places]


class DecimalFactors:
    """The factors of ``x = b + P x`` over the states in ``order``, with ``x = 0`` in the others.

    Each state also exits at the rate ``decay``. Raises ``ZeroDivisionError`` if some never exit.
    ``steps`` counts the products, each with the addition that follows it.
    """

    def __init__(
        self, P: sp.csr_array, order: Indices, budget: Budget, decay: Decimal = Decimal(0)
    ) -> None:
        budget.spend(10 * (P.nnz + len(order)))
        self._budget, self.steps = budget, P.nnz + len(order)
        data, columns, bounds = decimals(P.data).tolist(), P.indices.tolist(), P.indptr.tolist()
        rows: dict[int, dict[int, Decimal]] = {s: {-1: decay} for s in order.tolist()}  # -1: exit
        entering = defaultdict(list)
        for s, row in rows.items():
            for entry in range(bounds[s], bounds[s + 1]):
                if (t := columns[entry]) not in rows:
                    row[-1] += data[entry]
                elif t != s:
                    row[t] = data[entry]
                    entering[t].append(s)
        self._eliminated = []
        for k in order.tolist():
            row = rows.pop(k)
            scale = Decimal(1) / sum(row.values())
            onward = [(t, weight * scale) for t, weight in row.items()]
            sources = [(s, rows[s].pop(k)) for s in entering.pop(k, ()) if s in rows]
            self.steps += (work := (len(sources) + 1) * (len(onward) + 1))
            budget.spend(work + 10)
            for s, weight in sources:
                target = rows[s]
                for t, probability in onward:
                    if t in target:
                        target[t] += weight * probability
                    elif t != s:
                        target[t] = weight * probability
                        entering[t].append(s)
            self._eliminated.append((k, scale, sources, onward))

    def solve(self, b: Decimals) -> Decimals:
        self._budget.spend(10 * len(b))
        passed, x = b.tolist(), [Decimal(0)] * (len(b) + 1)
        for k, scale, sources, _ in self._eliminated:
            passed[k] *= scale
            for s, weight in sources:
                passed[s] += weight * passed[k]
        for k, _, _, onward in reversed(self._eliminated):
            x[k] = sum((probability * x[t] for t, probability in onward), passed[k])
        return np.array(x[:-1], dtype=object)
