"""The ways to solve a large chain's equations. ``adaptive`` chooses among them.

A strategy takes the `Equations` and returns a `Solver`, or the `Status` that says why it has none.
A solver returns the solution, or a `Status` too. Neither decides what is tried next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.linalg import ordering
from planners.linalg.band import BandFactors, narrow_band
from planners.linalg.factors import Factors
from planners.linalg.krylov import bicgstab
from planners.linalg.rare_moves import MOST_STEPS, RareMoves, one_per_step
from planners.linalg.system import SparseChain, System

_SLOW_STEPS_A_DIGIT = 5  # BiCGSTAB is slow beyond this, if a richer factorisation can pay
_RICHER = 12  # what that costs for each step of the present one, in BiCGSTAB's passes over an entry
_NEARLY_UNDISCOUNTED = 1 - 1e-7
_AFFORDABLE_FILL = 60  # enough to eliminate a plane grid of a million states


class Status(Enum):
    """Why a strategy gave no solver, or a solver no solution."""

    UNSUITED = auto()  # the chain lacks the structure, or iteration is ruled out
    OVER_BUDGET = auto()  # the factors filled in too much
    NOT_CONVERGED = auto()
    STALE_FACTORS = auto()  # iteration failed, but on the factors of an earlier chain
    TOO_MANY_STEPS = auto()  # the chain takes too long to end for an accurate transposed solution


@dataclass
class Measurements:
    """What the solvers have measured that is of use on a similar chain."""

    pace: float = 0.0  # BiCGSTAB's steps a digit, when it last had a chain's own factors
    slow: bool = False  # whether its last solve took more steps than richer factors would cost
    order: Indices | None = None  # the last minimum degree order
    order_steps: int = 0  # the steps that elimination first took in that order


class Equations(NamedTuple):
    """What a strategy works on. ``direct`` rules out iteration."""

    chain: SparseChain
    absorbing: Mask | None
    direct: bool
    measured: Measurements


class KrylovLimits(NamedTuple):
    """When preconditioned BiCGSTAB gives up."""

    steps_a_digit: float
    transposed_steps: float  # the longest expected time to an absorbing state


class Solver(ABC):
    """A strategy, set up for one chain."""

    exact = False  # whether it is a complete factorisation

    @abstractmethod
    def solve(
        self, b: Floats, accuracy: float, transposed: bool, limits: KrylovLimits
    ) -> Floats | Status: ...


Strategy: TypeAlias = Callable[[Equations], Solver | Status]


def banded_lu(equations: Equations) -> Solver | Status:
    if not (band := narrow_band(equations.chain)):
        return Status.UNSUITED
    return _Substitution(BandFactors(equations.chain, equations.absorbing, *band))


def sparse_lu(
    equations: Equations, *, drop: float, most_fill: float, by_components: bool = False
) -> Solver | Status:
    """`Factors` in an order that is quick to find. Incomplete ones precondition BiCGSTAB."""
    chain, absorbing = equations.chain, equations.absorbing
    if equations.direct and drop:
        return Status.UNSUITED
    order: Indices | None = ordering.backwards(chain.n_states, absorbing)
    if by_components:
        order = ordering.by_components(chain.P, absorbing)
    if order is None:
        return Status.UNSUITED
    if not (factors := Factors(chain, order, drop, most_fill)).complete:
        return Status.OVER_BUDGET
    return _Substitution(factors) if factors.exact else PreconditionedSolver(equations, factors)


def split_rare_moves(equations: Equations) -> Solver | Status:
    if equations.direct or not (moves := RareMoves(equations.chain, equations.absorbing)).complete:
        return Status.UNSUITED
    return _Splitting(moves, trusted=equations.chain.gamma < 1)


def eliminate_within_budget(equations: Equations) -> Solver | Status:
    """A complete factorisation, if the chain is as easy to cut in two as a plane grid."""
    chain, measured = equations.chain, equations.measured
    if measured.order is not None:
        factors = Factors(chain, measured.order, 0.0, _AFFORDABLE_FILL)
        if factors.steps > 2 * measured.order_steps:
            measured.order = None
        if factors.complete:
            return _Substitution(factors)
    widest = 100 + 3 * np.sqrt(chain.n_states)
    if (order := ordering.minimum_degree(chain.P, equations.absorbing, widest)) is None:
        return Status.UNSUITED
    factors = Factors(chain, order, 0.0, _AFFORDABLE_FILL)
    measured.order, measured.order_steps = order, factors.steps
    return _Substitution(factors) if factors.complete else Status.OVER_BUDGET


def eliminate_if_undiscounted(equations: Equations) -> Solver | Status:
    """As `eliminate_within_budget`, where no discount keeps the chain's episodes short."""
    if equations.chain.gamma > _NEARLY_UNDISCOUNTED:
        return eliminate_within_budget(equations)
    return Status.UNSUITED


def eliminate_at_any_cost(equations: Equations) -> Solver:
    order = ordering.minimum_degree(equations.chain.P, equations.absorbing)
    assert order is not None
    return _Substitution(Factors(equations.chain, order, 0.0, np.inf))


class PreconditionedSolver(Solver):
    """BiCGSTAB on incomplete factors, of a chain that differs in a ``stale`` share of states.

    Without a discount, a small residual can hide a large error. So there it is trusted only once it
    has found the expected number of steps.
    """

    def __init__(self, equations: Equations, factors: Factors, stale: float = 0.0) -> None:
        self._equations, self.factors, self.stale = equations, factors, stale
        self._trusted = equations.chain.gamma < 1
        self._steps = 0.0  # the longest expected time to an absorbing state, once it is known

    def solve(
        self, b: Floats, accuracy: float, transposed: bool, limits: KrylovLimits
    ) -> Floats | Status:
        self._trusted = self._trusted or self._counts_steps(limits)
        if transposed and self._steps > limits.transposed_steps:
            return Status.TOO_MANY_STEPS
        if self._trusted and (x := self._iterate(b, accuracy, transposed, limits)) is not None:
            return x
        return Status.STALE_FACTORS if self.stale else Status.NOT_CONVERGED

    def _counts_steps(self, limits: KrylovLimits) -> bool:
        """Whether iteration finds steps T with ``T - P T`` near 1, and so near the true ones."""
        chain = self._equations.chain
        ones = one_per_step(chain.n_states, self._equations.absorbing)
        steps = self._iterate(ones, 0.3 / np.sqrt(chain.n_states), False, limits)
        if steps is None or not steps.max() < MOST_STEPS:
            return False
        self._steps = steps.max()
        return bool(np.abs(ones * (steps - chain.expect(steps) - 1)).max() < 0.5)

    def _iterate(
        self, b: Floats, accuracy: float, transposed: bool, limits: KrylovLimits
    ) -> Floats | None:
        chain, absorbing, _, measured = self._equations
        factors, digits = self.factors, 1 - np.log10(accuracy)
        worth_richer = _RICHER * factors.steps / (factors.entries + chain.P.nnz)
        if self.stale:
            most = digits * (2 + 2 * measured.pace)
        else:
            most = max(digits * limits.steps_a_digit, worth_richer)
        x, steps = bicgstab(chain, absorbing, factors, b, accuracy, transposed, int(most))
        if x is not None:
            measured.slow = steps > max(_SLOW_STEPS_A_DIGIT * digits, worth_richer)
            if not self.stale:
                measured.pace = steps / digits
        return x


class _Substitution(Solver):
    exact = True

    def __init__(self, factors: System) -> None:
        self.factors = factors

    def solve(self, b: Floats, accuracy: float, transposed: bool, limits: KrylovLimits) -> Floats:
        return self.factors.solve(b, accuracy, transposed=transposed)


class _Splitting(Solver):
    """BiCGSTAB on the chain of rare moves. Unless ``trusted``, its conditioning is tested first."""

    def __init__(self, moves: RareMoves, trusted: bool) -> None:
        self._moves, self._trusted = moves, trusted

    def solve(
        self, b: Floats, accuracy: float, transposed: bool, limits: KrylovLimits
    ) -> Floats | Status:
        self._trusted = self._trusted or self._moves.is_well_conditioned()
        x = self._moves.solve(b, accuracy, transposed=transposed) if self._trusted else None
        return Status.NOT_CONVERGED if x is None else x
