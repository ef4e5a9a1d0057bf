"""A shop whose goods expire."""

import numpy as np
from scipy.special import gammaincc

from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.demand import TAIL, Shop, digits

LARGEST_ORDER, DEMAND_SHAPE = 10, 4
UNIT_COST, SHORTAGE_COST, WASTE_COST, HOLDING_COST = 3, 5, 7, 1
_BYTES = 140  # at the peak, for each state and each day of life


def perishable(*, life: int = 2) -> MDP:
    """The perishable inventory of De Moor, Gijsbrechts and Boute (2022), which starts empty.

    A state's name is the stock of each age, the freshest first. Action a orders a units, up to 10,
    for 3 each, and they are on the shelf the next day. The day's demand is a gamma variable of
    shape 4 and scale 1, rounded, and is served from the oldest stock first. Each unit short is lost
    and costs 5. Each unit left at the end of its life is thrown away and costs 7, and each other
    unit left costs 1.

    The best order depends on the age of the stock, and there are ``11 ** life`` states.

    Parameters
    ----------
    life : int
        The days on which a unit can be sold.
    """
    life, A = read_count(life, "life"), LARGEST_ORDER + 1
    size = _BYTES * life * A ** min(life, 1000)
    require_memory(size, f"A model with life={life}", "Choose a smaller life.")

    demand = np.arange(LARGEST_ORDER * life + TAIL)
    at_least = gammaincc(DEMAND_SHAPE, np.maximum(demand - 0.5, 0))
    probability = at_least - np.append(at_least[1:], 0)

    # Costs depend only on how many units are on their last day, and how many are younger.
    totals = np.arange(LARGEST_ORDER * (life - 1) + 1)
    younger, oldest = totals.repeat(A)[:, None], np.tile(np.arange(A), len(totals))[:, None]
    sold = np.clip(demand - oldest, 0, younger)
    cost = (
        SHORTAGE_COST * np.maximum(demand - oldest - younger, 0)
        + WASTE_COST * np.maximum(oldest - demand, 0)
        + HOLDING_COST * (younger - sold)
    )

    # Of the younger stock, the freshest units are those that are left.
    kept = digits(A, life - 1)
    total, fresher = kept.sum(axis=1)[:, None], kept.cumsum(axis=1) - kept
    left = np.zeros((len(kept), len(totals)), np.int32)
    for age in range(life - 1):
        left = A * left + np.clip(total - totals - fresher[:, [age]], 0, kept[:, [age]])

    order = np.arange(A)
    return Shop(
        names=digits(A, life),
        shelf=np.arange(A**life),
        orders=order,
        order_cost=UNIT_COST * order,
        probability=probability,
        kind=(A * total + np.arange(A)).ravel(),
        sold=sold,
        cost=cost,
        remainder=left.astype(np.int32).repeat(A, axis=0),
        next_state=np.arange(A**life).reshape(A, -1).T,  # the order is the freshest stock
    ).model()
