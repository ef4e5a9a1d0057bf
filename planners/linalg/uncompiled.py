"""The solver for the rounds of discounted policy iteration on a chain of medium size.

It needs only SciPy, so it does not wait for Numba. It is several times slower than ``corrections``,
so it counts its work, and gives up at about a fifth of the time that Numba takes to load. The count
depends on the model alone, and so does the result.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from mdp_envs.internal.types import Floats, Indices
from planners.linalg.matrix_free import PolynomialIteration
from planners.linalg.rounding import EPS, size_of
from planners.linalg.system import FULL_ACCURACY, SparseChain, System

# Work is counted in entries of a sparse product. The costs were measured on the benchmark's models.
_BUDGET = 150_000_000
_PER_ROUND, _PER_ENTRY = 500_000, 60  # improvement and backups, by the entries of the chain
_PER_CALL, _PER_STATE = 10_000, 8  # a product's overhead, and the vector arithmetic of BiCGSTAB
_POWER = 8
_PER_SUPERLU_STATE = 500
_WIDEST_BAND = 24
_MOST_ENVELOPE = 24  # places per state: resets and other moves to a few states fill in no more
_CREEPING = 3  # rounds in a row that change about as few states as the one before


class UncompiledSystem(System):
    """The equations of a discounted chain. Once it is ``exhausted``, its solutions are rough."""

    def __init__(self, chain: SparseChain) -> None:
        super().__init__(chain.n_states)
        self._chain, self._left, self._changed, self._creeping = chain, _BUDGET, 0.0, 0
        self._fills_in, self._round_cost = False, _PER_ROUND + _PER_ENTRY * chain.P.nnz

    def learn_from(self, other: System | None, changed: float) -> System:
        if isinstance(other, UncompiledSystem):
            self._left, self._changed, self._fills_in = other._left, changed, other._fills_in
            # An improvement that creeps through all the states at this pace will exceed the budget.
            if 0.8 * other._changed <= changed < self._round_cost / max(self._left, 1):
                self._creeping = other._creeping + 1
        return self

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        assert not transposed
        P, gamma, n = self._chain.P, self._chain.gamma, self.n_states
        self._left -= self._round_cost
        x = None if self._fills_in else self._factorised(P, gamma, b)
        if x is None:
            x, self.exact, self._fills_in = self._iterated(b, accuracy), False, True
        failed = not size_of(x) < np.inf
        self.exhausted = failed or self._left < 0 or self._creeping >= _CREEPING
        return np.zeros(n) if failed else x

    def _factorised(self, P: sp.csr_array, gamma: float, b: Floats) -> Floats | None:
        """The exact solution, if the chain's structure makes that cheap."""
        if P.nnz == (n := len(b)):
            return _by_doubling(P.indices.astype(np.intp), gamma, b)
        sources = np.arange(n).repeat(np.diff(P.indptr))
        moves = P.indices - sources
        down, up = max(-int(moves.min()), 0), max(int(moves.max()), 0)
        if down + up <= _WIDEST_BAND:
            band = np.zeros((2 * down + up + 1, n), order="F")
            band[down + up - moves, P.indices] = -gamma * P.data
            band[down + up] += 1
            return lapack.dgbsv(down, up, band, b, overwrite_ab=True)[2]
        if (order := _narrow_order(P, sources)) is None:
            return None
        self._left -= _PER_SUPERLU_STATE * n
        return _by_superlu(P, gamma, b, order)

    def _iterated(self, b: Floats, accuracy: float) -> Floats:
        cost = _POWER * (self._chain.P.nnz + _PER_CALL) + _PER_STATE * len(b)
        scale = size_of(b) or 1.0
        discounted = self._chain.gamma * self._chain.P
        iteration = PolynomialIteration(discounted.__matmul__, b / scale, _POWER)
        converged = iteration.run(accuracy, self._left // cost)
        self._left = self._left - cost * iteration.products if converged else -1
        return iteration.x * scale if converged else np.zeros(len(b))


def _by_doubling(successors: Indices, gamma: float, b: Floats) -> Floats:
    """The sum over the first 2k certain moves is the sum over k of them, and over the next k."""
    x = b.copy()
    while gamma > EPS:
        x += gamma * x[successors]
        successors, gamma = successors[successors], gamma * gamma
    return x


def _narrow_order(P: sp.csr_array, sources: Indices) -> slice | None:
    """Ascending or descending, if the factors in that order have a small envelope."""
    n = P.shape[0]
    for order in (slice(None, None, -1), slice(None)):
        rank = np.arange(n)[order]
        rows, columns = rank[sources], rank[P.indices]
        first_column, first_row = np.arange(n), np.arange(n)
        np.minimum.at(first_column, rows, columns)
        np.minimum.at(first_row, columns, rows)
        if n * (n - 1) - first_column.sum() - first_row.sum() <= _MOST_ENVELOPE * n:
            return order
    return None


def _by_superlu(P: sp.csr_array, gamma: float, b: Floats, order: slice) -> Floats:
    from scipy.sparse.linalg import splu

    matrix = sp.csc_array((sp.eye_array(len(b), format="csr") - gamma * P)[order][:, order])
    try:
        return splu(matrix, "NATURAL", diag_pivot_thresh=0).solve(b[order])[order]
    except RuntimeError:  # a pivot cancelled to 0
        return np.full(len(b), np.nan)
