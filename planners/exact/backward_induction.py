"""Backward induction: the optimum over a finite horizon, from the last step to the first.

See Puterman, "Markov Decision Processes" (1994).
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs import MDP
from mdp_envs.internal.scalars import read_count
from mdp_envs.internal.types import Floats
from planners.bellman.backends import operator_of
from planners.exact import results
from planners.exact.criteria.horizon import Horizon
from planners.exact.options import Options, read_values
from planners.objective import Objective, read_objective
from planners.problem import ProblemLike, read_problem
from planners.solution import Solution


@results.quietly
def backward_induction(
    problem: ProblemLike,
    *,
    horizon: int | None = None,
    gamma: float | None = 1,
    objective: Objective | None = None,
    terminal_reward: ArrayLike | None = None,
) -> Solution:
    """The optimal values at the first of ``horizon`` steps, and the ``(H, S)`` optimal policy.

    Parameters
    ----------
    problem : MDP, environment or id
    horizon : int
        The number of steps that count.
    gamma : float
        The discount, from 0 to 1.
    objective : Objective, optional
        Stands for those two. It must have a horizon.
    terminal_reward : array ``(S,)``, optional
        Received in the state where the last step ends, and discounted like a further step.
        Terminal states absorb, so episodes that ended early receive theirs too.
    """
    problem = read_problem(problem)
    if objective is None:
        objective = read_objective(gamma, read_count(horizon, "horizon"))
    else:
        objective = read_objective(None if gamma == 1 else gamma, horizon, False, objective)
    if objective.horizon is None:
        raise ValueError(
            f"The objective is {objective}, but backward_induction needs a horizon. "
            "planners.solve handles the other objectives."
        )
    mdp = problem.mdp
    final = (
        None if terminal_reward is None else read_values(terminal_reward, mdp, "terminal_reward")
    )
    operator = operator_of(mdp, objective._discount, passes=objective.horizon)
    criterion = Horizon(mdp, objective, operator, final)
    return results.solution(problem, objective, criterion.optimise(None), Options())


def optimal_stages(mdp: MDP, objective: Objective) -> Iterator[tuple[int, Floats, Floats]]:
    """Each step, last first, with its optimal ``(S, A)`` action values and ``(S,)`` values.

    An infeasible action has the value of the one that it is played as.
    """
    operator = operator_of(mdp, objective._discount, passes=objective.horizon or 1)
    values = np.zeros(mdp.n_states)
    for t in reversed(range(objective.horizon or 0)):
        q = operator.q(values).reshape(mdp.n_states, mdp.n_actions)
        # NumPy reduces short rows slowly, so a few long columns are compared instead.
        tall = mdp.n_actions <= min(16, mdp.n_states / 16)
        values = reduce(np.maximum, q.T) if tall else q.max(axis=1)
        yield t, q, values
