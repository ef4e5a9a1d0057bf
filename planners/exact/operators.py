"""The Bellman operators themselves, for users' own algorithms."""

from numpy.typing import ArrayLike

from mdp_envs.internal.types import Array, Floats
from planners.bellman.backends import operator_of
from planners.exact.options import read_values
from planners.exact.results import played_actions, quietly
from planners.linalg.rounding import require_finite, size_of
from planners.model_order import in_model_order
from planners.objective import Objective, read_gamma, read_objective
from planners.policy import PolicyLike, read_policy
from planners.problem import ProblemLike, read_problem


@quietly
def bellman_backup(
    problem: ProblemLike,
    values: ArrayLike,
    *,
    gamma: float | None = None,
    objective: Objective | None = None,
    policy: PolicyLike | None = None,
) -> Floats:
    """``T v = max_a (r + gamma P v)``, or ``T_pi v`` if a ``policy`` is given.

    Parameters
    ----------
    problem : MDP, environment or id
    values : array ``(S,)``
    gamma : float
        The discount, from 0 to 1.
    objective : Objective, optional
        Stands for ``gamma``: its discount is used, which is 1 for the average reward.
    policy : policy, optional
        In any form that `evaluate` takes.
    """
    problem = read_problem(problem)
    mdp = problem.mdp
    operator = operator_of(mdp, _discount(gamma, objective))
    given = read_values(values, mdp, "values")
    if policy is not None:
        operator = operator.induced_chain(read_policy(policy, problem).table)
    backed_up = operator.backup(given)
    require_finite(size_of(backed_up))
    return backed_up


@quietly
def greedy_policy(
    problem: ProblemLike,
    values: ArrayLike,
    *,
    gamma: float | None = None,
    objective: Objective | None = None,
) -> Array:
    """For each state, the lowest feasible action that maximises ``r + gamma P v``.

    Actions that differ only by rounding tie. At ``gamma=1`` a greedy policy may never end, even
    for the optimal values. The policy of `solve` earns its values.

    Parameters
    ----------
    problem : MDP, environment or id
    values : array ``(S,)``
    gamma : float
        The discount, from 0 to 1.
    objective : Objective, optional
        Stands for ``gamma``, as in `bellman_backup`.
    """
    problem = read_problem(problem)
    mdp = problem.mdp
    operator = operator_of(mdp, _discount(gamma, objective))
    given = read_values(values, mdp, "values")
    step = operator.improve(given)
    require_finite(step.residual)
    return in_model_order(played_actions(mdp, step.policy), mdp)


def _discount(gamma: object, objective: object) -> float:
    if objective is None:
        return read_gamma(gamma)
    return read_objective(gamma, objective=objective)._discount
