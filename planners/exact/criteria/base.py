"""What an algorithm may ask of an objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman.operator import BellmanOperator
from planners.exact.criteria.answer import Answer
from planners.exact.criteria.monitor import ConvergenceMonitor
from planners.exact.options import Options, tolerance
from planners.linalg.rounding import up
from planners.objective import Objective
from planners.tabular_policy import TabularPolicy

_ALIKE = 100  # bounds within this factor of each other are both just rounding


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """An objective, applied to the table of a model or of one of its policies."""

    mdp: MDP
    objective: Objective
    operator: BellmanOperator

    monitor_class: ClassVar[type[ConvergenceMonitor]]
    evaluates_by_sweeps: ClassVar[bool] = True  # whether sweeps are a way to evaluate a policy

    @abstractmethod
    def optimise(
        self, tol: float | None, start: Answer | None = None, *, direct: bool = False
    ) -> Answer:
        """The optimum, proven to ``tol`` or as far as can be, by the fastest sound method."""

    @abstractmethod
    def policy_values(self, policy: Array, *, direct: bool = False) -> Answer:
        """The values of a policy, as exact as a linear solve makes them, without proof."""

    @abstractmethod
    def improve(self, answer: Answer) -> Indices:
        """The policy that an improvement step makes of ``answer``. Ties keep its actions."""

    @abstractmethod
    def action_values(self, answer: Answer) -> tuple[Floats, Mask]:
        """The value of each row, and the rows that may be optimal."""

    @abstractmethod
    def linear_program(self) -> tuple[Floats, int]:
        """The optimal values as HiGHS finds them, without proof, and its count of iterations."""

    @abstractmethod
    def occupancy(self, policy: TabularPolicy) -> Floats:
        """The expected visits to each state from the start, weighted as rewards are."""

    def monitor(self, options: Options, method: str, sweep: str = "jacobi") -> ConvergenceMonitor:
        """This objective's way to sweep, and its rule for when to stop."""
        return self.monitor_class(self, options, method, sweep)

    def sweep_noise(self, answer: Answer, options: Options) -> float:
        """The differences between actions that an evaluation by sweeps cannot resolve."""
        return answer.noise

    def following(self, policy: Array) -> Self:
        """The same objective, where there is no choice but ``policy``."""
        return replace(self, operator=self.operator.induced_chain(policy))

    def evaluate(self, policy: Array, tol: float | None, *, direct: bool = False) -> Answer:
        """The values of a policy, with proof."""
        answer = self.following(policy).optimise(tol, direct=direct)
        return replace(answer, policy=policy, iterations=0, method="a linear solve")

    def bound_values(self, rough: Answer) -> Answer:
        """``rough``'s values as they are, with their true bound and a policy that it covers."""
        exact = self.optimise(None)
        return replace(exact, values=rough.values, bound=_bound_through(exact, rough.values))

    def bound_policy(self, rough: Answer) -> Answer:
        """``rough``'s values and policy as they are, with their true bound."""
        own = _bound_through(self.evaluate(rough.policy, None), rough.values)
        return replace(rough, bound=max(own, self.bound_values(rough).bound))

    def finalise(self, stable: Answer, tol: float | None) -> Answer:
        """Prove a policy that cannot be improved. Replace it only if rounding has misled it."""
        answer = self.bound_policy(stable)
        if answer.bound <= tolerance(tol, answer.values):
            return answer
        best = self.optimise(tol)
        # Values of 0 meet no relative tolerance, so only a much smaller bound replaces the policy.
        return best if best.bound * (_ALIKE if tol is None else 1) < answer.bound else answer


def _bound_through(exact: Answer, values: Floats) -> float:
    differ = values != exact.values  # so that -inf is no distance from -inf
    return up(np.abs(values[differ] - exact.values[differ]).max(initial=0) + exact.bound)
