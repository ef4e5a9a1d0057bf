"""The discounted optimum by Newton's method, with each step only as exact as it needs to be.

A round improves the policy in one pass over the rows, and then solves roughly for the correction
that this policy makes to the values. See Gargiani, Sieber, Balta, Liao-McPherson and Lygeros,
"Inexact policy iteration methods for large-scale Markov decision processes" (2024).
docs/solving.md says which linear solver is used when.
"""

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import mixing
from planners.bellman.operator import BellmanOperator, GreedyStep
from planners.bellman.progress import report
from planners.bellman.shortcuts import Shortcuts, WarmStart, shortcuts_of
from planners.exact.criteria.answer import Answer
from planners.exact.options import tolerance
from planners.linalg.rounding import EPS, require_finite, size_of, up
from planners.linalg.system import System

# These decide the speed alone. They were tuned on the tuning cases of benchmarks/families.py.
_LOOSEST, _TIGHTEST = 0.03, 1e-7  # the share of its residual that an evaluation may leave
_SETTLING = 10  # nor more than this many times the share of states that last changed their action
_QUICK = 0.2  # a round that cuts the residual to this share needs no Gauss–Seidel sweeps
_FAR = 1e6  # unless the residual is still this many times its goal
_MEAN_SQUARE = 0.7  # a linear solver's norm is the mean square, which the worst state exceeds
_FEW_ACTIONS = 8  # with more, the sweeps cost several rounds
_CREEPING = 0.05  # if fewer states change and the residual stays, an improvement is creeping
_GRACE = 12  # rounds without progress before evaluations tighten, towards exact policy iteration
_PATIENCE = 32  # rounds without progress before a recurring policy is put down to rounding
_PLAIN_ERRORS = 32  # a residual below this many errors of a row is computed with its proof
_TIGHT = 1e-11  # relative to the values: a warm start with a looser bound gets the usual proof

_EXACT, _INEXACT = "policy iteration", "inexact policy iteration"


def inexact_policy_iteration(
    operator: BellmanOperator,
    tol: float | None,
    values: Floats | None = None,
    keep: Indices | None = None,
    *,
    direct: bool = False,
    ends: Mask | None = None,
) -> Answer:
    """Go on until ``tol`` is proven or rounding stops progress. Ties prefer the actions to keep.

    ``ends`` marks absorbing states whose values are 0, and are to stay exactly so.
    """
    shortcuts = shortcuts_of(operator)
    start = shortcuts.warm_start() if values is None else WarmStart(values.copy())
    if start.policy is not None and keep is None:
        bound = up(start.residual / (1 - operator.gamma))
        if bound <= _TIGHT * size_of(start.values) and (tol is None or bound <= tol):
            return Answer(start.values, start.policy, bound, None, start.rounds, _EXACT)
    run = _Run(shortcuts, tol, start.values, keep, ends)
    if not direct:
        run.extrapolate()
    run.solve(direct)
    if not run.finished:
        run.fall_back()
        run.solve(direct)
    return run.answer(start.rounds)


class _Run:
    """The values so far, their greedy policy, and the rate of progress."""

    def __init__(
        self,
        shortcuts: Shortcuts,
        tol: float | None,
        values: Floats,
        keep: Indices | None,
        ends: Mask | None,
    ) -> None:
        self._shortcuts, self.operator = shortcuts, shortcuts.operator
        self._tol, self._keep, self._ends = tol, keep, ends
        self.step = self._improved(values, None)
        self.rounds = self._stale = 0
        self.changed = 0.0 if self.operator.is_chain else 1.0  # share of states, in the last round
        self._least = self._previous = np.inf  # residuals
        self._method = _EXACT
        self._chain: BellmanOperator | None = None
        self._order: Indices | None = None
        self._visits: dict[int, int] = {}
        self._judge()

    def extrapolate(self) -> None:
        """Evaluate by products with the policy's chain, for as long as that mixes rapidly."""
        while not self.finished:
            correction = mixing.discounted_sum(self.chain, self.step.advantage, *self._effort)
            if correction is None:
                return
            method = "modified policy iteration with extrapolation"
            self.advance(self.step.values + correction, method)

    def solve(self, direct: bool) -> None:
        """Evaluate by a linear solver, until the end or until that solver is exhausted."""
        if not self.finished:
            self._renumber()
        system: System | None = None
        backward = True
        while not (self.finished or (system and system.exhausted)):
            if self._ends is None and 0 < self.changed < _CREEPING and 2 <= self._stale <= _GRACE:
                values = self._shortcuts.eliminate(self.step.values, backward)
                backward = not backward
                if values is not None:
                    self.advance(values, _EXACT)
                    system = None
                    continue
            if system is None or self.changed:
                system = self._new_system(direct).learn_from(system, self.changed)
            correction = system.solve(self.step.advantage, _MEAN_SQUARE * self._accuracy)
            values = self.step.values + correction
            values = self._shortcuts.relax(values) if self._needs_sweeps else values
            self.advance(values, _EXACT if system.exact else _INEXACT)

    def fall_back(self) -> None:
        """Go on with the operator that takes over from an exhausted solver."""
        self._switch_to(self._shortcuts.fallback())
        self.changed, self._stale = 0.0 if self.operator.is_chain else 1.0, 0

    def advance(self, values: Floats, method: str) -> None:
        """End a round at these values, and improve the policy."""
        step = self._improved(values, self.step)
        self.changed = np.count_nonzero(step.policy != self.step.policy) / len(values)
        if self.changed:
            self._chain = None
        self.step, self._previous, self._method = step, self.step.residual, method
        self.rounds += 1
        report(step.residual)
        self._judge()

    def answer(self, earlier_rounds: int) -> Answer:
        step = self.step
        if step.clear is not None:
            step = self.operator.improve(step.values, self._keep, after=step)
        values, policy = step.values, step.policy
        if self._order is not None:
            values, policy = np.empty_like(values), np.empty_like(policy)
            values[self._order], policy[self._order] = step.values, step.policy
        bound = up(step.residual / (1 - self.operator.gamma))
        rounds = max(earlier_rounds + self.rounds, 1)
        return Answer(values, policy, bound, iterations=rounds, method=self._method)

    @property
    def chain(self) -> BellmanOperator:
        """The chain of the current policy."""
        if self._chain is None:
            self._chain = self.operator.induced_chain(self.step.policy)
        return self._chain

    @property
    def _needs_sweeps(self) -> bool:
        """Whether improvements spread slowly, so that Gauss–Seidel sweeps repay their cost."""
        enough = min(_QUICK * self._previous, _FAR * self._goal) if self.rounds else np.inf
        slow = self.changed > 0 and self.step.residual > enough
        few_actions = self.operator.n_rows <= _FEW_ACTIONS * self.operator.n_states
        return slow and (few_actions or self.rounds > _PATIENCE)

    @property
    def _unsettled(self) -> float:
        """``changed``, or less if the residual fell so far that the changes were among ties."""
        if not self.rounds:
            return self.changed
        return min(self.changed, min(self.step.residual / self._previous, 1) ** 2)

    @property
    def _accuracy(self) -> float:
        """The forcing term: loose while the policy changes, and no tighter than the goal asks."""
        wanted = min(_LOOSEST, max(_SETTLING * self._unsettled, self._enough))
        return max(wanted * 0.5 ** max(self._stale - _GRACE, 0), _TIGHTEST)

    @property
    def _effort(self) -> tuple[float, float]:
        """Accuracy and patience for extrapolation. A round of many actions justifies more."""
        n_actions = self.operator.n_rows / self.operator.n_states
        hurried = self._unsettled > _LOOSEST and self._stale <= _GRACE
        accuracy = max(self._accuracy / n_actions, min(self._accuracy, self._enough))
        return accuracy, 4 + 2 * n_actions if hurried else np.inf

    @property
    def _enough(self) -> float:
        """The accuracy that would end the search if the policy stayed."""
        return 0.2 * self._goal / self.step.residual

    def _new_system(self, direct: bool) -> System:
        if self._ends is None and not direct:
            return shortcuts_of(self.chain).correction_system()
        return self.chain.system(self._ends, direct=direct)

    def _switch_to(self, operator: BellmanOperator) -> None:
        self.operator, self._shortcuts, self._chain = operator, shortcuts_of(operator), None

    def _renumber(self) -> None:
        if renumbered := self._shortcuts.renumbered():
            operator, order = renumbered
            self._switch_to(operator)
            self._order, step = order, self.step
            self._keep = None if self._keep is None else self._keep[order]
            self._ends = None if self._ends is None else self._ends[order]
            self.step = GreedyStep(
                step.policy[order], step.advantage[order], step.residual, 0.0, step.values[order]
            )

    def _improved(self, values: Floats, after: GreedyStep | None) -> GreedyStep:
        """The greedy policy. Its residual is proven whenever it is small enough to stop at."""
        operator = self.operator
        if self._keep is None and operator.reward_error is None:
            after = self._shortcuts.choose(values, after)
            if after.clear is None:
                return after
            noise = _PLAIN_ERRORS * operator.rounding * size_of(values)
            if after.residual > max(noise, (1 - operator.gamma) * tolerance(self._tol, values)):
                return after
        return operator.improve(values, self._keep, after=after)

    def _judge(self) -> None:
        residual, values = self.step.residual, self.step.values
        size = size_of(values)
        require_finite(residual + size)
        floor = 4 * self.step.noise + 8 * EPS * size
        wanted = (1 - self.operator.gamma) * tolerance(self._tol, values) * (1 - 8 * EPS)
        self._goal = max(wanted, floor)
        self._stale += 1
        if residual < self._least / 2:
            self._least, self._stale = residual, 0
        # The default tolerance is relative to the largest value. While evaluations are exact, going
        # on to a stable policy makes it optimal in states of far smaller value too.
        exact = self.rounds > 0 and self._method == _EXACT
        polishing = self._tol is None and exact and self.changed > 0
        self.finished = residual <= self._goal and not polishing
        # Where rounding decides among many actions, the policy can wander and never recur.
        self.finished |= self._stale > _PATIENCE and self._goal < residual <= 2 * floor
        if not self.finished and (residual <= self._goal or self._stale > _PATIENCE):
            key = hash(self.step.policy.tobytes())
            self._visits[key] = self._visits.get(key, 0) + 1
            self.finished = self._visits[key] > 2
