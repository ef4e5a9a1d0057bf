"""Modified policy iteration: improve, and then evaluate by a fixed number of sweeps."""

from typing import Literal

from numpy.typing import ArrayLike

from mdp_envs.internal.scalars import read_count
from mdp_envs.internal.types import Floats
from planners.exact import results
from planners.exact.criteria import criterion_for
from planners.exact.criteria.scopes import read_discount
from planners.exact.options import read_options
from planners.objective import Objective
from planners.problem import ProblemLike, read_problem
from planners.solution import Solution


@results.quietly
def modified_policy_iteration(
    problem: ProblemLike,
    *,
    gamma: float | None = None,
    objective: Objective | None = None,
    sweeps: int = 20,
    tol: float | None = None,
    max_iterations: int | None = None,
    initial_values: ArrayLike | None = None,
    record: bool = False,
    progress: bool = False,
    stop: Literal["bound", "change"] = "bound",
) -> Solution:
    """Find the discounted optimum by repeating ``v <- T_pi^sweeps v``, with ``pi`` greedy for v.

    Parameters
    ----------
    problem : MDP, environment or id
    gamma : float
        The discount, below 1.
    objective : Objective, optional
        Stands for ``gamma``.
    sweeps : int
        Sweeps in each round. One gives value iteration, and very many give policy iteration.
    tol, max_iterations, initial_values, record, progress, stop
        As in `value_iteration`. An iteration is one round.
    """
    problem, objective = (
        read_problem(problem),
        read_discount(gamma, "modified_policy_iteration", objective),
    )
    mdp = problem.mdp
    sweeps = read_count(sweeps, "sweeps")
    options = read_options(mdp, tol, max_iterations, initial_values, record, progress, stop)
    criterion = criterion_for(mdp, objective)

    def improve_and_evaluate(values: Floats) -> Floats:
        values, policy = criterion.operator.greedy(values)
        chain = criterion.operator.induced_chain(policy)
        for _ in range(sweeps - 1):
            values = chain.q(values)
        return values

    answer = criterion.monitor(options, "modified policy iteration").run(improve_and_evaluate)
    return results.solution(problem, objective, answer, options)
