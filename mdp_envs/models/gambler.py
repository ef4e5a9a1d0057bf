"""A gambler who stakes on a coin until the goal is reached or all is lost."""

import numpy as np

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_probability
from mdp_envs.models.moves import require_room, table


def gambler(*, goal: int = 100, heads: float = 0.4) -> MDP:
    """The gambler's problem. The state is the capital, at first half the goal, rounded down.

    Action a stakes a + 1, at most the capital and at most what is still missing. Reaching the goal
    earns 1, so a total value is a probability of success. Many stakes tie for the best.

    Source: Sutton and Barto, "Reinforcement Learning: An Introduction" (2018), example 4.3.

    Parameters
    ----------
    goal : int
        The capital that ends the game, as 0 does.
    heads : float
        The probability of winning a stake.
    """
    goal = read_count(goal, "goal", least=2)
    heads = read_probability(heads, "heads")
    S, A = goal + 1, goal // 2
    require_room(S, A, 3, goal=goal)  # two moves, and their rewards

    capital, stake = np.arange(S)[:, None], np.arange(1, A + 1)
    lost_or_won = np.stack([capital - stake, capital + stake], axis=2)
    return MDP(
        table(S, A, lost_or_won, [1 - heads, heads]),
        table(S, A, lost_or_won, lost_or_won == goal),
        initial=goal // 2,
        terminal=[0, goal],
        feasible=stake <= np.minimum(capital, goal - capital),
        action_names=[f"stake {amount}" for amount in stake],
    )
