"""Regrets that are smaller than the error of the optimal values.

With events of probability 1e-9 a state may be visited 1e18 times, so a regret below the last digit
of V* can make up the whole gap. One step of iterative refinement recovers it. With the advantages
under the stored values V as rewards, the model has the same regrets and the optimal values V* - V
(Ng, Harada and Russell, "Policy Invariance Under Reward Transformations", 1999). Those are near 0,
so policy iteration in it gives more digits.
"""

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.arrays import EPS
from mdp_envs.internal.types import Floats, Integers, Mask
from planners.errors import ConvergenceError
from planners.exact.criteria import criterion_for
from planners.exact.evaluate import evaluate
from planners.objective import Objective
from planners.solution import Evaluation, Solution
from planners.tabular_policy import TabularPolicy

_TOLERANCE = 1e-300  # as close as float64 can prove
_DIGITS_LOST = 2**12  # units in the last place, allowed for a linear solve; tried on double wells
_MOST_ROUNDS = 5  # of policy iteration, from a policy that is optimal within its bound already


def refined_regrets(best: Solution, usable: Mask) -> tuple[Floats, Integers]:
    """The ``(S, A)`` regrets of the ``usable`` actions, with 0 for ties, and an optimal policy."""
    mdp, policy = best.mdp, best.policy
    rewards, first_rounding = advantages, rounding = _advantages(best)
    ends = mdp.terminal | ~usable.any(axis=1)
    usable = usable & ~ends[:, None]
    shaped = MDP(mdp.transitions, np.where(usable, rewards, 0), terminal=ends)
    for _ in range(_MOST_ROUNDS):
        if (correction := _evaluation(shaped, policy, best.objective)) is None:
            break
        advantages, more = _advantages(correction)
        rounding = first_rounding + more + 4 * EPS * np.abs(correction.values).max()
        gains = np.where(usable & (advantages > rounding), advantages, 0)
        if not gains.any():
            break
        policy = np.where(gains.any(axis=1), gains.argmax(axis=1), policy)
    wrong = (-advantages > rounding) & (np.arange(mdp.n_actions) != policy[:, None])
    return np.where(wrong, -advantages, 0), policy


def anchored_regrets(best: Solution, anchor: int) -> Floats | None:
    """The regrets near ``anchor``, or None if ``best`` may never come there.

    It is for a relative potential, such as the bias. A deep trap elsewhere can add 1e30 to all of
    it, which leaves no digit for differences. Less its value at the anchor, the bias is the sum of
    reward less gain on the way to the anchor.
    """
    mdp, ends = best.mdp, np.arange(best.mdp.n_states) == anchor
    rate = criterion_for(mdp, best.objective, brief=True).reward_rate(best)
    rewards = np.where(ends[:, None], 0, mdp.r - rate[:, None])
    found = _evaluation(MDP(mdp.transitions, rewards, terminal=ends), best.policy, Objective(1.0))
    if found is None or not np.isfinite(found.values).all():
        return None
    advantages, rounding = _advantages(best, found.values)
    rounding += _DIGITS_LOST * EPS * np.abs(found.values)[:, None]
    wrong = (-advantages > rounding) & (np.arange(mdp.n_actions) != best.policy[:, None])
    return np.where(wrong, -advantages, 0)


def _evaluation(mdp: MDP, policy: Integers, objective: Objective) -> Evaluation | None:
    """The values as close as they can be found, or None where a loop's sum has no limit."""
    try:
        return evaluate(mdp, TabularPolicy(policy), objective=objective, tol=_TOLERANCE)
    except ConvergenceError as error:
        return error.solution
    except ValueError:
        return None


def _advantages(result: Evaluation, potential: Floats | None = None) -> tuple[Floats, Floats]:
    """Q - V, with the size of its rounding error. ``potential`` replaces the result's own as V.

    Values are subtracted before they are weighted, so the error is relative to the differences
    between neighbours, and not to the values themselves.
    """
    mdp, P = result.mdp, result.mdp.transitions
    criterion = criterion_for(mdp, result.objective, brief=True)
    if potential is None:
        potential = criterion.potential(result)
    values = np.nan_to_num(potential, neginf=0)
    rate = criterion.reward_rate(result)[:, None]
    own = np.repeat(values, np.diff(P.indptr[:: mdp.n_actions]))
    changes = criterion.operator.gamma * P.data * (values[P.indices] - own)
    change, size = (
        np.add.reduceat(each, P.indptr[:-1]).reshape(mdp.r.shape)
        for each in (changes, abs(changes))
    )
    return mdp.r - rate + change, 4 * EPS * (abs(mdp.r) + abs(rate) + size)
