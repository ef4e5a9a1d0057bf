"""The optimum as a linear program: a second opinion that shares no search with the others."""

from dataclasses import replace

import numpy as np

from planners.errors import ConvergenceError
from planners.exact import results
from planners.exact.criteria import criterion_for
from planners.exact.criteria.answer import Answer
from planners.exact.criteria.scopes import LINEAR_PROGRAMS
from planners.exact.options import Options, read_tol, tolerance
from planners.linalg.rounding import size_of
from planners.objective import Objective, read_objective
from planners.problem import ProblemLike, read_problem
from planners.solution import Solution


@results.quietly
def linear_program(
    problem: ProblemLike,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    objective: Objective | None = None,
    tol: float | None = None,
) -> Solution:
    """Find the least values with ``v >= r + gamma P v``, by SciPy's HiGHS.

    Under ``average`` it finds the least gains with ``g >= P g`` and ``g + h >= r + P h``, which
    covers multichain models. HiGHS proves nothing, so its values are checked like any others. If
    they miss ``tol``, or HiGHS fails, policy iteration gives the answer, and ``method`` says so.

    Parameters
    ----------
    problem : MDP, environment or id
    gamma, horizon, average, objective, tol
        As in `solve`, but a ``horizon`` is refused.
    """
    problem, objective = read_problem(problem), read_objective(gamma, horizon, average, objective)
    mdp = problem.mdp
    options = Options(read_tol(tol))
    criterion = criterion_for(mdp, LINEAR_PROGRAMS.require(objective, "linear_program"))
    method = "linear programming"
    try:
        values, iterations = criterion.linear_program()
    except ConvergenceError:
        answer = criterion.optimise(options.tol)
        method, iterations = "policy iteration, as HiGHS failed on this model", answer.iterations
    else:
        answer = criterion.bound_values(Answer(values, np.zeros(mdp.n_states, dtype=np.intp)))
        # Values that are all but 0 have no size for the default tol to be a share of.
        floor = 1e-12 * (size_of(mdp.r[np.arange(mdp.n_states), answer.policy]) or 1)
        if answer.bound > (options.tol or max(tolerance(None, values), floor)):
            answer, method = (
                criterion.optimise(options.tol),
                f"{method}, corrected by policy iteration",
            )
    return results.solution(
        problem, objective, replace(answer, method=method, iterations=iterations), options
    )
