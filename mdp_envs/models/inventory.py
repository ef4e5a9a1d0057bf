"""A shop that orders stock before it knows the demand."""

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_distribution
from mdp_envs.models.moves import require_room, table

ORDER_COST, UNIT_COST, HOLDING_COST, PRICE = 4, 2, 1, 8


def inventory(*, capacity: int = 3, demand: ArrayLike = (0.25, 0.5, 0.25)) -> MDP:
    """The stochastic inventory of Puterman (1994). The state is the stock, at first 0.

    Action a orders a units, if they fit, for 4 + 2a, and they come at once. Each unit then held
    costs 1. Each unit sold earns 8, and demand that is not met is lost. The fixed cost of an order
    makes it best to wait until the stock is low, and then to order several.

    Source: "Markov Decision Processes: Discrete Stochastic Dynamic Programming".

    Parameters
    ----------
    capacity : int
        The most units that can be held.
    demand : sequence of float
        The probabilities of a demand for 0, 1, 2, ... units.
    """
    capacity = read_count(capacity, "capacity")
    demand = read_distribution(demand, "demand", "size of demand, from 0 up")
    n = capacity + 1
    sold = np.arange(min(len(demand), n))
    require_room(n, n, 2 * len(sold), capacity=capacity)  # a probability and a reward for each sale

    stock, order = np.arange(n)[:, None, None], np.arange(n)[None, :, None]
    held = stock + order
    at_least = np.cumsum(demand[::-1])[::-1]
    probabilities = np.select([sold < held, sold == held], [demand[sold], at_least[sold]])
    cost = ORDER_COST * (order > 0) + UNIT_COST * order + HOLDING_COST * held
    profit = np.where(sold <= held, PRICE * sold - cost, 0)
    return MDP(
        table(n, n, held - sold, probabilities),
        table(n, n, held - sold, profit),
        initial=0,
        feasible=held[:, :, 0] <= capacity,
        action_names=[f"order {a}" for a in range(n)],
    )
