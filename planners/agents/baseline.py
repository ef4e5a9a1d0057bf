"""What every agent in one problem is measured against. It is computed once and then reused."""

from dataclasses import replace
from functools import cached_property

from planners.agents.gaps import Regrets, regrets_against
from planners.exact.criteria import criterion_class, criterion_for
from planners.exact.evaluate import evaluate
from planners.exact.solve import solve
from planners.objective import Objective, read_objective
from planners.problem import Problem, ProblemLike, read_problem
from planners.solution import Evaluation
from planners.tabular_policy import TabularPolicy


class Baseline:
    """The optimum and the random policy of a ``problem`` under an ``objective``."""

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self.problem, self.mdp, self.objective = problem, problem.mdp, objective
        self.solution = solve(problem, objective=objective)
        self._others: dict[Objective, Baseline] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"problem": state.pop("setting", None)}, **state)  # its name in 0.1.0

    def move_to(self, problem: Problem) -> None:
        """Take the observations of ``problem``, which has the same model."""
        if problem is not self.problem:
            self.problem = problem
            self.solution = replace(self.solution, _observations=problem.observations)

    def under(self, objective: Objective) -> "Baseline":
        """The same problem's baseline under another objective."""
        if objective == self.objective:
            return self
        if objective not in self._others:
            self._others[objective] = Baseline(self.problem, objective)
        return self._others[objective]

    @cached_property
    def random(self) -> Evaluation | None:
        """The random policy's values, if it has any."""
        return evaluate_random(self.mdp, self.objective)

    @cached_property
    def regrets(self) -> Regrets:
        """What each action costs."""
        return regrets_against(self.solution)

    @cached_property
    def best_episode_return(self) -> float:
        """The most reward that can be expected before the time limit."""
        episode = read_objective(horizon=self.problem.time_limit)
        if episode == self.objective:
            return self.solution.start_value
        return criterion_for(self.mdp, episode, brief=True).start_value()


def evaluate_random(problem: ProblemLike, objective: Objective) -> Evaluation | None:
    """Uniform choice among feasible actions, or None where that policy has no values."""
    mdp = read_problem(problem).mdp
    uniform = TabularPolicy(mdp.feasible / mdp.feasible.sum(axis=1, keepdims=True))
    try:
        return evaluate(mdp, uniform, objective=objective)
    except ValueError:
        if criterion_class(objective).values_always_exist:
            raise
        return None
