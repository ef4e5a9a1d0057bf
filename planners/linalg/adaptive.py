"""Solving a large chain's equations by the cheapest strategy that is seen to work.

A band is factorised as such. On trees and cycles too an exact factorisation is hardly larger than
the chain, so one is tried, and given up as soon as it grows. Next come incomplete factorisations
for BiCGSTAB, richer ones while that is slow. The last resort is elimination in a minimum degree
order, which always finishes.

A chain that takes very many steps to end defeats iteration. So once an iteration has failed, a
splitting of the rare moves and then elimination within a budget come before any richer one.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mdp_envs.internal.types import Floats, Mask
from planners.linalg.strategies import (
    Equations,
    KrylovLimits,
    Measurements,
    PreconditionedSolver,
    Solver,
    Status,
    Strategy,
    banded_lu,
    eliminate_at_any_cost,
    eliminate_if_undiscounted,
    eliminate_within_budget,
    sparse_lu,
    split_rare_moves,
)
from planners.linalg.system import FULL_ACCURACY, SparseChain, System

_LEVELS: tuple[Strategy, ...] = (
    partial(sparse_lu, drop=0.0, most_fill=3),
    partial(sparse_lu, drop=0.0, most_fill=3, by_components=True),
    partial(sparse_lu, drop=2.0, most_fill=np.inf),
    partial(sparse_lu, drop=0.05, most_fill=12),
    partial(sparse_lu, drop=0.005, most_fill=12),
    partial(sparse_lu, drop=0.0005, most_fill=25),
    eliminate_at_any_cost,
)
_NO_FILL = 2  # this level has no budget, and is used only when the next is over its own
_LAST = len(_LEVELS) - 1
_STEPS_A_DIGIT = 25  # when BiCGSTAB is given up, if a richer factorisation is within reach
_MOST_STEPS_A_DIGIT = 1000  # and if none is: elimination would then fill in without end
_MOST_TRANSPOSED_STEPS = 1e6  # no caller refines visits, whose error grows with the steps
_BARELY_CHANGED = 0.02  # of the states: the last chain's incomplete factors will still do


class _Findings(NamedTuple):
    """What is known so far about which strategies work on a chain."""

    level: int = 0  # the one of ``_LEVELS`` to try
    richest: int = _LAST  # the last level that may be within its budget
    likely_slow: bool = False  # whether the caller expects iteration to fail
    iteration_failed: bool = False
    failed: frozenset[Strategy] = frozenset()  # among the strategies that are not levels


def _select(found: _Findings) -> Strategy:
    """The first strategy that applies and has not failed."""
    for strategy, applies in (
        (split_rare_moves, found.iteration_failed),
        (eliminate_if_undiscounted, found.iteration_failed),
        (banded_lu, True),
        (eliminate_within_budget, found.likely_slow and _NO_FILL <= found.level < _LAST),
    ):
        if applies and strategy not in found.failed:
            return strategy
    return _LEVELS[found.level]


def _limits(found: _Findings) -> KrylovLimits:
    return KrylovLimits(
        _STEPS_A_DIGIT if found.level < found.richest else _MOST_STEPS_A_DIGIT,
        np.inf if found.iteration_failed else _MOST_TRANSPOSED_STEPS,
    )


def _after_failure(found: _Findings, status: Status) -> _Findings:
    """The findings once the selected strategy has returned ``status``."""
    level = found.level
    if status is Status.STALE_FACTORS:
        return found
    if status is Status.TOO_MANY_STEPS:
        return found._replace(iteration_failed=True)
    if (strategy := _select(found)) is not _LEVELS[level]:
        return found._replace(failed=found.failed | {strategy})
    if status is Status.NOT_CONVERGED:
        richer = level + 1 if level < found.richest else _LAST
        return found._replace(level=richer, iteration_failed=True)
    if status is Status.OVER_BUDGET and level > _NO_FILL:
        return found._replace(level=level - 1, richest=level - 1)
    if status is Status.OVER_BUDGET and level == _NO_FILL:
        return found._replace(level=_LAST)
    return found._replace(level=level + 2 if level + 1 == _NO_FILL else level + 1)


def _for_next_chain(found: _Findings, slow: bool) -> _Findings:
    """The findings that a similar chain starts with. ``slow`` asks for richer factors."""
    found = found._replace(failed=found.failed - {banded_lu})
    if found.level == _LAST:  # the last resort is so slow that its alternatives are tried again
        retried = {split_rare_moves, eliminate_if_undiscounted}
        found = found._replace(iteration_failed=True, failed=found.failed - retried)
    if found.richest == _NO_FILL:  # the first level with fill is cheap to try again
        found = found._replace(richest=_LAST)
    if slow and found.level < min(found.richest, _LAST - 1):
        found = found._replace(level=found.level + 1)
    return found


class AdaptiveSystem(System):
    """The equations of a compiled chain. Nothing is factorised before the first solve."""

    def __init__(self, chain: SparseChain, absorbing: Mask | None, direct: bool) -> None:
        super().__init__(chain.n_states)
        self._equations = Equations(chain, absorbing, direct, Measurements())
        self._found = _Findings()
        self._solver: Solver | None = None

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        while isinstance(result := self._attempt(b, accuracy, transposed), Status):
            self._found, self._solver = _after_failure(self._found, result), None
        return result

    def likely_slow(self) -> System:
        self._found = self._found._replace(likely_slow=True)
        return self

    def learn_from(self, other: System | None, changed: float) -> System:
        if not isinstance(other, AdaptiveSystem):
            return self
        measured, solver = other._equations.measured, other._solver
        stale = solver.stale if isinstance(solver, PreconditionedSolver) else 0.0
        self._equations = self._equations._replace(measured=replace(measured, slow=False))
        self._found = _for_next_chain(other._found, measured.slow and not stale)
        reusable = self._found.level == other._found.level and stale + changed < _BARELY_CHANGED
        if reusable and isinstance(solver, PreconditionedSolver):
            self._solver = PreconditionedSolver(self._equations, solver.factors, stale + changed)
            self.exact = False
        return self

    def _attempt(self, b: Floats, accuracy: float, transposed: bool) -> Floats | Status:
        if self._solver is None:
            if isinstance(solver := _select(self._found)(self._equations), Status):
                return solver
            self._solver, self.exact = solver, solver.exact
        return self._solver.solve(b, accuracy, transposed, _limits(self._found))
