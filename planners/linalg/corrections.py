"""The solver for the rounds of discounted policy iteration on a large chain.

Each chain is solved once and roughly, so a method's set-up counts as much as its convergence. The
methods with almost none come first, and ``adaptive`` takes over where they are slow.
"""

import numpy as np

from mdp_envs.internal.types import Floats
from planners.linalg.adaptive import AdaptiveSystem
from planners.linalg.band import BandFactors, narrow_band
from planners.linalg.deterministic import solve_deterministic
from planners.linalg.diagonal_ilu import solve_by_sweeps
from planners.linalg.factors import Factors
from planners.linalg.ordering import backwards
from planners.linalg.system import FULL_ACCURACY, SparseChain, System

_MOST_FILL = 3  # entries of an exact factorisation per entry of the chain: trees and resets
_PRODUCTS_PER_DIGIT = 25  # where a factorisation with fill-in gets faster, on the benchmark's grids


class CorrectionSystem(System):
    """The equations of a discounted chain, with no absorbing states."""

    def __init__(self, chain: SparseChain) -> None:
        super().__init__(chain.n_states)
        self._chain, self._fills_in = chain, False
        self._adaptive: System | None = None

    def learn_from(self, other: System | None, changed: float) -> System:
        if isinstance(other, CorrectionSystem):
            self._fills_in = other._fills_in
            if other._adaptive is not None:
                self._adaptive = self._new_adaptive().learn_from(other._adaptive, changed)
        return self

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        chain, self.exact = self._chain, True
        if not transposed and self.n_states == chain.P.nnz:
            return solve_deterministic(chain, b)
        if not transposed and self._adaptive is None:
            if factors := self._complete_factors():
                return factors.solve(b)
            self.exact = False
            most = int(_PRODUCTS_PER_DIGIT * (1 - np.log10(accuracy)))
            if (x := solve_by_sweeps(chain, b, accuracy, most)) is not None:
                return x
        self._adaptive = self._adaptive or self._new_adaptive()
        x = self._adaptive.solve(b, accuracy, transposed=transposed)
        self.exact = self._adaptive.exact
        return x

    def _new_adaptive(self) -> System:
        return AdaptiveSystem(self._chain, None, False)

    def _complete_factors(self) -> System | None:
        if band := narrow_band(self._chain):
            return BandFactors(self._chain, None, *band)
        if not self._fills_in:
            factors = Factors(self._chain, backwards(self.n_states, None), 0.0, _MOST_FILL)
            if factors.complete:
                return factors
        self._fills_in = True
        return None
