"""Total reward on stages. Where some policy may never end, the table takes over."""

from functools import cached_property

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman.evaluation import chain_values, noise_in
from planners.bellman.staged import ending
from planners.errors import ConvergenceError
from planners.exact.criteria.answer import Answer
from planners.exact.criteria.base import Criterion
from planners.exact.criteria.closed_classes import NO_LOSSES, ClassLosses
from planners.exact.criteria.monitor import ConvergenceMonitor
from planners.exact.criteria.staged.base import StagedCriterion
from planners.exact.criteria.total import Total
from planners.exact.options import Options, tolerance
from planners.linalg.rounding import require_finite, size_of
from planners.solution import Evaluation, Solution
from planners.tabular_policy import TabularPolicy

_LOOSE = 1e-6  # of the largest value: the table may prove a smaller bound than this


class _Monitor(ConvergenceMonitor):
    def _prepare(self) -> None:
        self.start[self.operator.space.ends] = 0  # type: ignore[attr-defined]


class StagedTotal(StagedCriterion, Total):  # type: ignore[misc]
    """Values with a residual ``e`` are within ``e`` times the most steps that a policy takes."""

    def optimise(
        self, tol: float | None, start: Answer | None = None, *, direct: bool = False
    ) -> Answer:
        if table := self.on_table("A factorisation") if direct else self._endless:
            return table.optimise(tol, start, direct=direct)
        try:
            steps = ending.most_steps(self.operator)
            answer = self._until_the_end(tol, start, steps) if steps < np.inf else None
        except ConvergenceError:
            answer = None
        if answer and answer.bound <= max(tol or 0, tolerance(None, answer.values, _LOOSE)):
            return answer
        return self._too_slow(tol, answer)

    def policy_values(self, policy: Array, *, direct: bool = False) -> Answer:
        if self._endless:
            return self._endless.policy_values(policy, direct=direct)
        chain = self.operator.induced_chain(policy)
        system = chain.system(self.mdp.terminal, direct=direct)
        values = chain_values(chain, system)
        require_finite(size_of(values))
        return Answer(values, policy, noise=noise_in(values, system))

    def improve(self, answer: Answer) -> Indices:
        if self._endless:
            return self._endless.improve(answer)
        return self.operator.improve(answer.values, answer.actions, answer.noise).policy

    def action_values(self, answer: Answer) -> tuple[Floats, Mask]:
        if np.isinf(answer.values).any():
            return self.on_table("An endless loss").action_values(answer)
        return self.operator.action_values(answer.values, 2 * answer.bound)

    def monitor(self, options: Options, method: str, sweep: str = "jacobi") -> ConvergenceMonitor:
        if self._endless:
            return self._endless.monitor(options, method, sweep)
        return _Monitor(self, options, method, sweep)

    def occupancy(self, policy: TabularPolicy) -> Floats:
        if not self.operator.induced_chain(policy.table).always_ends:
            return self.on_table(_endless("The policy")).occupancy(policy)
        return super().occupancy(policy)

    def class_losses(
        self, best: Solution, agent: Evaluation, weights: Floats, occupancy: Floats
    ) -> ClassLosses:
        if not np.isinf(occupancy).any():
            return NO_LOSSES
        return self.on_table(_endless("The policy")).class_losses(best, agent, weights, occupancy)

    @cached_property
    def _endless(self) -> Criterion | None:
        """The criterion on the table, unless every policy ends."""
        if self.operator.always_ends:
            return None
        return self.on_table(_endless("The policy" if self.operator.is_chain else "Some policy"))


def _endless(who: str) -> str:
    return (
        f"{who} may never reach a terminal state. A discount, a horizon or the average reward "
        "would work on this model as it is, but its total reward"
    )
