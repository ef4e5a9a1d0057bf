"""Solving a large chain's equations by the cheapest method that is seen to work.

A band is factorised as such. On trees and cycles too an exact factorisation is hardly larger than
the chain, so one is tried, and given up as soon as it grows. Next come incomplete factorisations
for BiCGSTAB, richer ones while that is slow. The last resort is elimination in a minimum degree
order, which always finishes.

A chain that takes very many steps to end defeats them, at times with a small residual. So without
a discount an iterative method must first get the expected number of steps right. Where one fails,
a splitting of the rare moves and then elimination within a budget come before any richer one.
"""

from typing import NamedTuple

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.linalg import ordering
from planners.linalg.band import BandFactors, narrow_band
from planners.linalg.factors import Factors
from planners.linalg.krylov import bicgstab
from planners.linalg.rare_moves import MOST_STEPS, RareMoves, one_per_step
from planners.linalg.system import FULL_ACCURACY, MarkovChain, System


class _Tactic(NamedTuple):
    drop: float
    most_fill: float
    by_components: bool = False


_TACTICS = (
    _Tactic(0.0, 3),
    _Tactic(0.0, 3, by_components=True),
    _Tactic(2.0, np.inf),
    _Tactic(0.05, 12),
    _Tactic(0.005, 12),
    _Tactic(0.0005, 25),
)
_NO_FILL = 2  # that tactic is never over budget, and is only fallen back on
_STEPS_A_DIGIT = 25  # when BiCGSTAB is given up, if a richer factorisation is within reach
_MOST_STEPS_A_DIGIT = 1000  # and if none is: elimination would then fill in without end
_SLOW_STEPS_A_DIGIT = 5  # when the next chain gets a richer factorisation, if that can pay
_RICHER = 12  # what it costs for each step of the present one, in BiCGSTAB's passes over an entry
_BARELY_CHANGED = 0.02  # of the states: the last chain's incomplete factors will still do
_MOST_TRANSPOSED_STEPS = 1e6  # no caller refines visits, whose error grows with the steps
_NEARLY_UNDISCOUNTED = 1 - 1e-7
_AFFORDABLE_FILL = 60  # enough to eliminate a plane grid of a million states


class AdaptiveSystem(System):
    """The equations of a compiled chain. Nothing is factorised before the first solve."""

    def __init__(self, chain: MarkovChain, absorbing: Mask | None, direct: bool) -> None:
        super().__init__(chain.n_states)
        self._chain, self._absorbing, self._direct = chain, absorbing, direct
        self._tactic, self._slow = 0, False
        self._richest = len(_TACTICS)  # the last tactic that may be within its budget, or beyond
        self._pace = 0.0  # BiCGSTAB's steps a digit, when it last had a chain's own factors
        self._factors: System | None = None
        self._borrowed = 0.0  # the share of states in which the factors are another chain's
        self._eliminate_early = False
        self._order: Indices | None = None  # of an earlier elimination, with the steps that it took
        self._order_steps = 0
        self._steps = 0.0  # the longest expected time to an absorbing state, once it is known
        self._splitting: RareMoves | None = None
        self._trusted = chain.gamma < 1  # whether the present iterative method needs no more test
        self._fallback = 0  # since iteration failed: 1 to split, 2 to eliminate, 3 if neither works

    def likely_slow(self) -> System:
        self._eliminate_early = True
        return self

    def learn_from(self, other: System | None, changed: float) -> System:
        if isinstance(other, AdaptiveSystem):
            self._tactic, self._pace = other._tactic, other._pace
            self._fallback, self._eliminate_early = other._fallback, other._eliminate_early
            self._order, self._order_steps = other._order, other._order_steps
            if other._tactic == len(_TACTICS):  # the last resort is too slow to become a habit
                self._fallback = 1
            if other._richest > _NO_FILL:  # the first fill is cheap to try again
                self._richest = other._richest
            can_rise = other._tactic < min(self._richest, len(_TACTICS) - 1)
            if other._slow and not other._borrowed and can_rise:
                self._tactic += 1
            elif other._factors and not other.exact and other._borrowed + changed < _BARELY_CHANGED:
                self._factors, self._borrowed = other._factors, other._borrowed + changed
                self.exact = False
        return self

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        while True:
            if not (self._factors or self._splitting):
                self._prepare()
            if self.exact and self._factors:
                return self._factors.solve(b, accuracy, transposed=transposed)
            self._trusted = self._trusted or self._counts_steps()
            if transposed and self._steps > _MOST_TRANSPOSED_STEPS and not self._fallback:
                self._fallback, self._factors, self._trusted = 1, None, False
                continue
            if self._trusted and (x := self._iterate(b, accuracy, transposed)) is not None:
                return x
            self._give_up()

    def _prepare(self) -> None:
        chain, absorbing = self._chain, self._absorbing
        if self._fallback == 1:
            if not self._direct and (splitting := RareMoves(chain, absorbing)).complete:
                self._splitting, self.exact = splitting, False
                return
            self._fallback = 2
        if self._fallback == 2:
            if chain.gamma > _NEARLY_UNDISCOUNTED and (factors := self._affordable()):
                self._factors, self.exact = factors, True
                return
            self._fallback = 3
        self._factors = self._factorised()

    def _give_up(self) -> None:
        if self._splitting:
            self._fallback = 2
        elif not self._borrowed:
            self._tactic = self._tactic + 1 if self._tactic < self._richest else len(_TACTICS)
            self._fallback = self._fallback or 1
        self._factors = self._splitting = None
        self._borrowed, self._trusted = 0.0, self._chain.gamma < 1

    def _counts_steps(self) -> bool:
        """Whether iteration finds steps T with ``T - P T`` near 1, and so near the true ones."""
        if self._splitting:
            return self._splitting.is_well_conditioned()
        ones = one_per_step(self.n_states, self._absorbing)
        steps = self._iterate(ones, 0.3 / np.sqrt(self.n_states), False)
        if steps is None or not steps.max() < MOST_STEPS:
            return False
        self._steps = steps.max()
        return bool(np.abs(ones * (steps - self._chain.expect(steps) - 1)).max() < 0.5)

    def _iterate(self, b: Floats, accuracy: float, transposed: bool) -> Floats | None:
        if self._splitting:
            return self._splitting.solve(b, accuracy, transposed=transposed)
        factors, digits = self._factors, 1 - np.log10(accuracy)
        assert isinstance(factors, Factors)
        worth_richer = _RICHER * factors.steps / (factors.entries + self._chain.P.nnz)
        most = int(max(digits * self._patience, 0 if self._borrowed else worth_richer))
        x, steps = bicgstab(self._chain, self._absorbing, factors, b, accuracy, transposed, most)
        if x is not None:
            self._slow = steps > max(_SLOW_STEPS_A_DIGIT * digits, worth_richer)
            self._pace = self._pace if self._borrowed else steps / digits
        return x

    @property
    def _patience(self) -> float:
        if self._borrowed:
            return 2 + 2 * self._pace
        return _STEPS_A_DIGIT if self._tactic < self._richest else _MOST_STEPS_A_DIGIT

    def _factorised(self) -> System:
        chain = self._chain
        if band := narrow_band(chain):
            self.exact = True
            return BandFactors(chain, self._absorbing, *band)
        failed = set()
        while self._tactic < len(_TACTICS):
            if self._eliminate_early and self._tactic >= _NO_FILL:
                self._eliminate_early = (factors := self._affordable()) is not None
                if factors:
                    self.exact = True
                    return factors
            factors = self._attempt(_TACTICS[self._tactic])
            if factors is not None and factors.complete:
                self.exact = factors.exact
                return factors
            failed.add(self._tactic)
            poorer = self._tactic - 1
            untried = poorer >= 0 and poorer not in failed
            if factors is not None and untried and _TACTICS[poorer].drop:
                self._tactic = self._richest = poorer
            else:
                self._tactic = max(failed) + 1
                self._tactic += self._tactic == _NO_FILL
        self.exact = True
        order = ordering.minimum_degree(chain.P, self._absorbing)
        assert order is not None
        return Factors(chain, order, 0.0, np.inf)

    def _affordable(self) -> Factors | None:
        """A complete factorisation, if the chain is as easy to cut in two as a plane grid."""
        if self._order is not None:
            factors = Factors(self._chain, self._order, 0.0, _AFFORDABLE_FILL)
            if factors.steps > 2 * self._order_steps:
                self._order = None
            if factors.complete:
                return factors
        widest = 100 + 3 * np.sqrt(self.n_states)
        if (order := ordering.minimum_degree(self._chain.P, self._absorbing, widest)) is None:
            return None
        factors = Factors(self._chain, order, 0.0, _AFFORDABLE_FILL)
        self._order, self._order_steps = order, factors.steps
        return factors if factors.complete else None

    def _attempt(self, tactic: _Tactic) -> Factors | None:
        if self._direct and tactic.drop:
            return None
        order: Indices | None = ordering.backwards(self.n_states, self._absorbing)
        if tactic.by_components:
            order = ordering.by_components(self._chain.P, self._absorbing)
        return None if order is None else Factors(self._chain, order, tactic.drop, tactic.most_fill)
