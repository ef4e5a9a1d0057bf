"""How often a policy visits each state, and how that differs from the optimum's visits."""

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.types import Floats, Mask
from planners.bellman import graph
from planners.bellman.backends import operator_of, table_of, works_on_stages
from planners.bellman.visits import expected_visits, reached
from planners.exact.criteria import criterion_for
from planners.exact.criteria.scopes import read_discount
from planners.exact.solve import solve
from planners.objective import Objective, read_objective
from planners.policy import PolicyLike, read_policy
from planners.problem import ProblemLike, read_problem

_RESOLVED = 1e-4  # of the largest: an iterative solve has too few digits left for smaller visits


def occupancy(
    problem: ProblemLike,
    policy: PolicyLike,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    objective: Objective | None = None,
) -> Floats:
    """``(S,)`` expected discounted visits to each state before the end, from the start.

    Terminal states get 0. At ``gamma=1`` so do states in which every action stays for a reward of
    0, and any other state that the policy may visit for ever gets ``inf``. Under ``average`` the
    result is each state's long-run share of the time, ends included, and sums to 1.

    Parameters
    ----------
    problem : MDP, environment or id
    policy : policy
        In any form that `evaluate` takes.
    gamma, horizon, average, objective
        The objective, as in `solve`.
    """
    problem, objective = read_problem(problem), read_objective(gamma, horizon, average, objective)
    chosen = read_policy(policy, problem, objective.horizon)
    with np.errstate(all="ignore"):  # a linear solver that breaks down is replaced by another
        return criterion_for(problem.mdp, objective).occupancy(chosen)


def distribution_shift(
    problem: ProblemLike,
    policy: PolicyLike,
    *,
    gamma: float | None = None,
    objective: Objective | None = None,
) -> float:
    """The largest ``1 - occupancy(policy) / occupancy(optimal)`` where the optimum goes.

    The optimum is the policy of `solve`. The result is 0 for that policy, and 1 for one that never
    enters some state that it visits. After a round of policy iteration, the gap is at most the
    *new* policy's shift times the gap before.

    Parameters
    ----------
    problem : MDP, environment or id
    policy : policy
        In any form that `evaluate` takes.
    gamma : float
        The discount, below 1.
    objective : Objective, optional
        Stands for ``gamma``.
    """
    problem = read_problem(problem)
    mdp, objective = problem.mdp, read_discount(gamma, "distribution_shift", objective)
    operator = operator_of(mdp, objective._discount)
    ours = operator.induced_chain(read_policy(policy, problem).table)
    best = operator.induced_chain(solve(mdp, objective=objective).policy)
    goes = reached(best, mdp.initial) & ~mdp.terminal
    if not goes.any():
        return 0.0
    if (goes & ~reached(ours, mdp.initial)).any():
        return 1.0
    optimal = expected_visits(best, mdp.initial, mdp.terminal)
    direct = bool(optimal[goes].min() < _RESOLVED * optimal.max())
    if direct:
        optimal = expected_visits(best, mdp.initial, mdp.terminal, direct)
    goes &= optimal > 1e-290  # beyond that, underflow has taken the digits
    visits = expected_visits(ours, mdp.initial, mdp.terminal, direct)
    return float(np.max(1 - visits[goes] / optimal[goes]))


def idle_states(mdp: MDP) -> Mask:
    """The ends, marked terminal or not: states in which every action stays, for no reward."""
    if works_on_stages(mdp):
        return mdp.terminal.copy()  # on stages, only these end an episode
    return graph.idle_states(table_of(mdp, 1.0, "Finding the ends"))
