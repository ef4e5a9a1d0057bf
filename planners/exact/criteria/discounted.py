"""Discounted reward. Values with a residual ``e`` are within ``e / (1 - gamma)`` of the truth."""

from dataclasses import replace

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman import linear_programs, supersolutions, visits
from planners.bellman.evaluation import chain_values, noise_in
from planners.bellman.operator import BellmanOperator
from planners.bellman.table import TableOperator, require_table
from planners.exact.criteria.answer import Answer
from planners.exact.criteria.base import Criterion
from planners.exact.criteria.inexact_policy_iteration import inexact_policy_iteration
from planners.exact.criteria.monitor import SLOW, ConvergenceMonitor
from planners.exact.options import Options, tolerance
from planners.linalg.rounding import EPS, require_finite, size_of, up
from planners.objective import Objective
from planners.tabular_policy import TabularPolicy


class _Monitor(ConvergenceMonitor):
    """A sweep that changes the values by c leaves them within ``c gamma / (1 - gamma)``."""

    def _proof(self, values: Floats, change: float, tol: float, stalled: bool) -> Answer | None:
        gamma = self.operator.gamma
        if stalled or gamma * change <= (1 - gamma) * tol:
            answer = self._with_bound(values)
            if answer.bound <= tol:
                return answer
        beyond_float64 = self._count >= SLOW and tol < EPS / 2 * size_of(values)
        if stalled or (beyond_float64 and self._count == SLOW):
            return self._finish_by_solving(values)
        return None


class Discounted(Criterion):
    """``0 <= gamma < 1``, for ever."""

    monitor_class = _Monitor

    @classmethod
    def applies_to(cls, objective: Objective) -> bool:
        return objective.kind == "discounted"

    def optimise(
        self, tol: float | None, start: Answer | None = None, *, direct: bool = False
    ) -> Answer:
        values, keep = (None, None) if start is None else (start.values, start.actions)
        operator, rows = self.operator, None
        prunable = start is None and not operator.is_chain
        if prunable and isinstance(operator, TableOperator) and self._mostly_infeasible():
            operator, rows = operator.keep(self.mdp.feasible.ravel())
        answer = inexact_policy_iteration(operator, tol, values, keep, direct=direct)
        goal, ends = tolerance(tol, answer.values), self.mdp.terminal
        answer.values[ends] = 0  # their true value, so the bound still holds
        if not np.count_nonzero(answer.values) and self.operator.has_no_rewards:
            answer.bound = 0.0
        if answer.bound > goal:
            answer = _refined(operator, answer, goal, ends, keep, direct)
        if rows is not None:
            answer.policy = rows[operator.rows(answer.policy)] - self.operator.starts[:-1]
        return answer

    def policy_values(self, policy: Array, *, direct: bool = False) -> Answer:
        chain = self.operator.induced_chain(policy)
        system = chain.system(direct=direct)
        values = chain_values(chain, system)
        require_finite(size_of(values))
        return Answer(values, policy, noise=noise_in(values, system))

    def improve(self, answer: Answer) -> Indices:
        return self.operator.improve(answer.values, answer.actions, answer.noise).policy

    def action_values(self, answer: Answer) -> tuple[Floats, Mask]:
        advantage, error = self.operator.advantages(answer.values)
        ties = self.operator.ties(advantage, error + self.operator.gamma * answer.bound)
        return self.operator.q(answer.values), ties

    def bound_values(self, rough: Answer) -> Answer:
        step = self.operator.improve(rough.values)
        require_finite(step.residual)
        exact = not rough.values.any() and self.operator.has_no_rewards
        bound = 0.0 if exact else up(step.residual / (1 - self.operator.gamma))
        return Answer(rough.values, step.policy, bound)

    def finalise(self, stable: Answer, tol: float | None) -> Answer:
        return self.optimise(tol, stable)

    def sweep_noise(self, answer: Answer, options: Options) -> float:
        proven = options.stop == "bound"
        return 2 * (1 - self.operator.gamma) * answer.bound if proven else answer.noise

    def linear_program(self) -> tuple[Floats, int]:
        return linear_programs.least_values(require_table(self.operator, "A linear program"))

    def occupancy(self, policy: TabularPolicy) -> Floats:
        chain = self.operator.induced_chain(policy.table)
        return visits.expected_visits(chain, self.mdp.initial, self.mdp.terminal)

    def _mostly_infeasible(self) -> bool:
        """Whether leaving out the infeasible rows saves more than copying the others costs."""
        n_rows = len(self.operator.r)
        return n_rows > 10_000 and int(np.count_nonzero(self.mdp.feasible)) < 0.6 * n_rows


def _refined(
    operator: BellmanOperator,
    rough: Answer,
    goal: float,
    ends: Mask,
    keep: Indices | None,
    direct: bool,
) -> Answer:
    """A step of iterative refinement, for values whose residual is mostly their own rounding."""
    absorbing = ends if ends.any() else None
    shaped = operator.shaped(rough.values)
    rest = inexact_policy_iteration(shaped, goal / 2, None, keep, direct=direct, ends=absorbing)
    values = np.where(ends, 0, rough.values + rest.values)
    bound = up(rest.bound + EPS / 2 * size_of(values))
    if bound > goal >= EPS * size_of(values):
        # Where episodes are short, rounding adds up over far fewer than 1 / (1 - gamma) steps.
        bound = min(bound, supersolutions.distance(operator, ends, values, rest.policy))
    if not bound < rough.bound:
        return rough
    return replace(rough, values=values, policy=rest.policy, bound=bound)
