"""LU factorisations by LAPACK and SuperLU, each checked for pivots that have cancelled."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import bandwidth, lapack, solve_triangular

from mdp_envs.internal.types import Floats, Mask
from planners.linalg.system import FULL_ACCURACY, SMALLEST_PIVOT, System

_SUPERLU_SLACK = 1e-9  # a smaller error is left to iterative refinement, which is cheaper
# Up to here a block or a band takes less time than BLAS needs to start its threads.
_SMALL_BLOCK = 64


class _Factorised(System):
    """A library's factorisation over the states that are not absorbing. Its pivots may cancel."""

    def __init__(self, P: Floats | sp.csr_array, gamma: float, absorbing: Mask | None) -> None:
        super().__init__(P.shape[0])
        self._free = slice(None) if absorbing is None else np.flatnonzero(~absorbing)
        self._exits = np.full(self.n_states, 1 - gamma)
        if absorbing is not None:
            self._exits = (self._exits + gamma * (P @ absorbing.astype(np.float64)))[self._free]
            P = P[self._free][:, self._free]
        self._error = 0.0
        if len(self._exits) and not self._factorise(-gamma * P):
            self._error = np.inf
        elif len(self._exits):  # the chain exits with probability 1, so this solution must be 1
            self._error = np.abs(self._substitute(self._exits, False) - 1).max()

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        x = np.zeros(self.n_states)
        if len(self._exits):
            x[self._free] = self._substitute(b[self._free], transposed)
        return x

    @abstractmethod
    def _factorise(self, moves: Floats | sp.csr_array) -> bool: ...

    @abstractmethod
    def _substitute(self, b: Floats, transposed: bool) -> Floats: ...


class DenseLU(_Factorised):
    """LAPACK's factorisation, or one without subtractions where that has lost too many digits."""

    _matrix: Floats

    def __init__(
        self, P: Floats, gamma: float, absorbing: Mask | None, careful: bool = False
    ) -> None:
        self._careful = careful  # whether a library's factorisation has failed already
        super().__init__(P, gamma, absorbing)

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        if not self._error <= accuracy:
            _eliminate(self._matrix, self._exits)
            self._lu, self._flipped, self._error = np.asfortranarray(self._matrix), False, 0.0
            self._pivots = np.arange(len(self._exits), dtype=np.int32)
        return super().solve(b, transposed=transposed)

    def _factorise(self, moves: Floats) -> bool:
        np.fill_diagonal(moves, 0)
        np.fill_diagonal(moves, self._exits - moves.sum(axis=1))
        self._matrix, self._flipped = moves, True
        if self._careful:
            return False
        # The transpose dominates by columns, so LAPACK exchanges no rows.
        self._lu, self._pivots, zero_pivot = lapack.dgetrf(moves.T)
        return not zero_pivot

    def _substitute(self, b: Floats, transposed: bool) -> Floats:
        return lapack.dgetrs(self._lu, self._pivots, b, trans=int(transposed != self._flipped))[0]


class SparseLU(_Factorised):
    """SuperLU's factorisation, or the ``careful`` one where that has lost too many digits.

    The call cannot be interrupted, so it is for chains that take well under a second. SciPy frees
    the factors only in the thread that made them, so they must not be handed to another.
    """

    def __init__(
        self,
        P: sp.csr_array,
        gamma: float,
        absorbing: Mask | None,
        careful: Callable[[], System],
    ) -> None:
        super().__init__(P.sorted_indices(), gamma, absorbing)
        self._careful = cache(careful)

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        if not self._error <= max(accuracy, _SUPERLU_SLACK):
            return self._careful().solve(b, transposed=transposed)
        return super().solve(b, transposed=transposed)

    def _factorise(self, moves: sp.csr_array) -> bool:
        from scipy.sparse.linalg import splu

        moves = moves - sp.diags_array(moves.diagonal())
        matrix = sp.csc_array(moves + sp.diags_array(self._exits - moves.sum(axis=1)))
        matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
        options = {"SymmetricMode": True}
        try:
            self._lu = splu(matrix, diag_pivot_thresh=0, options=options)
        except RuntimeError:  # a pivot cancelled to 0
            return False
        return True

    def _substitute(self, b: Floats, transposed: bool) -> Floats:
        return self._lu.solve(b, "T" if transposed else "N")


def _eliminate(matrix: Floats, exits: Floats) -> None:
    """LU in place, with each pivot summed from the probabilities of leaving its state.

    Only numbers of one sign are added, so every entry keeps its relative accuracy. See Grassmann,
    Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov chains"
    (1985).
    """
    if (width := max(bandwidth(matrix))) < _SMALL_BLOCK:  # no entry fills in outside the band
        exits = exits.copy()
        for s in range(len(exits)):
            near = slice(s + 1, s + 1 + width)
            right, below = matrix[s, near], matrix[near, s]
            matrix[s, s] = max(exits[s] - right.sum(), SMALLEST_PIVOT)
            below /= matrix[s, s]
            matrix[near, near] -= np.outer(below, right)
            exits[near] -= below * exits[s]
        return
    half = len(exits) // 2
    first, right, below = matrix[:half, :half], matrix[:half, half:], matrix[half:, :half]
    _eliminate(first, exits[:half] - right.sum(axis=1))
    lower = {"lower": True, "unit_diagonal": True, "check_finite": False}
    right[:] = solve_triangular(first, right, **lower)
    below[:] = solve_triangular(first, below.T, trans="T", check_finite=False).T
    matrix[half:, half:] -= below @ right
    passed_on = below @ solve_triangular(first, exits[:half], **lower)
    _eliminate(matrix[half:, half:], exits[half:] - passed_on)
