"""Solving a chain whose likely moves form few cycles, however rare the moves out of those are.

With ``I - gamma P = M - N``, where N holds the rare moves, the solution satisfies
``x = M^-1 b + M^-1 N x``. M is factorised exactly, and ``M^-1 N`` is the chain that is seen only
after each rare move. That embedded chain takes few steps where the original takes very many. This
is a regular splitting (Varga, Matrix Iterative Analysis, 1962).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Floats, Mask
from planners.linalg import ordering
from planners.linalg.factors import Factors
from planners.linalg.krylov import bicgstab
from planners.linalg.system import FULL_ACCURACY, SparseChain

_RARE = 0.02  # of the likeliest move to another state; ILU is enough for moves that are less rare
MOST_STEPS = 1e10  # of a chain: with more, BiCGSTAB's residual cannot be told from its rounding
_MOST_FILL = 4
_MOST_ITERATIONS = 60


class Matrix(NamedTuple):
    """A `SparseChain` made of a plain matrix."""

    P: sp.csr_array
    gamma: float
    n_states: int

    def expect(self, values: Floats) -> Floats:
        return self.P @ values

    def arrivals(self, weights: Floats) -> Floats:
        return weights @ self.P


def one_per_step(n_states: int, absorbing: Mask | None) -> Floats:
    """The right-hand side whose solution is the expected number of steps."""
    return np.ones(n_states) if absorbing is None else np.where(absorbing, 0.0, 1.0)


class _Unchanged(Factors):
    """The preconditioner that does nothing."""

    def __init__(self) -> None:
        pass

    def solve_into(self, out: Floats, b: Floats, transposed: bool) -> Floats:
        out[:] = b
        return out


class RareMoves:
    """The splitting of one chain. ``complete`` says whether its likely moves were factorised.

    As a `MarkovChain` it is the embedded chain, whose products include the discount.
    """

    gamma = 1.0

    def __init__(self, chain: SparseChain, absorbing: Mask | None) -> None:
        P, n = chain.P, chain.n_states
        self.n_states, self._absorbing, self.complete = n, absorbing, False
        sources = np.arange(n).repeat(np.diff(P.indptr))
        leaving = np.where(P.indices == sources, 0, P.data)
        rare = (leaving > 0) & (
            leaving < _RARE * np.maximum.reduceat(leaving, P.indptr[:-1])[sources]
        )
        if not rare.any():
            return
        self._rare = sp.csr_array((chain.gamma * P.data * rare, P.indices, P.indptr), shape=P.shape)
        # Among the likely moves, a rare one leads to an added absorbing state.
        parts = P.data.copy(), np.where(rare, n, P.indices), np.append(P.indptr, P.indptr[-1])
        likely = sp.csr_array(parts, shape=(n + 1, n + 1))
        likely.sum_duplicates()
        ends = np.append(np.zeros(n, dtype=bool) if absorbing is None else absorbing, True)
        if (order := ordering.by_components(likely, ends)) is None:
            order = ordering.backwards(n + 1, ends)
        self._likely = Factors(Matrix(likely, chain.gamma, n + 1), order, 0.0, _MOST_FILL)
        self.complete = self._likely.complete

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats | None:
        """As `System.solve`, or None if the iteration on the embedded chain fails."""
        if not transposed:
            return self._embedded(self._substitute(b), accuracy, False)
        arrivals = self._embedded(b, accuracy, True)
        return None if arrivals is None else self._substitute(arrivals, True)

    def is_well_conditioned(self) -> bool:
        """Whether the embedded chain is seen to end soon enough for iteration to be accurate."""
        ones = one_per_step(self.n_states, self._absorbing)
        steps = self._embedded(ones, 0.1 / np.sqrt(len(ones)), False)
        if steps is None or not steps.max() < MOST_STEPS:
            return False
        return bool(np.abs(steps - self.expect(steps) - ones).max() < 0.5)

    def expect(self, values: Floats) -> Floats:
        return self._substitute(self._rare @ values)

    def arrivals(self, weights: Floats) -> Floats:
        return self._substitute(weights, True) @ self._rare

    def _embedded(self, b: Floats, accuracy: float, transposed: bool) -> Floats | None:
        return bicgstab(
            self, self._absorbing, _Unchanged(), b, accuracy, transposed, _MOST_ITERATIONS
        )[0]

    def _substitute(self, b: Floats, transposed: bool = False) -> Floats:
        return self._likely.solve(np.append(b, 0), transposed=transposed)[:-1]
