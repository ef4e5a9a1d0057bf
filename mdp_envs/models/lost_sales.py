"""A shop whose orders take time to come, and whose customers do not wait."""

from bisect import bisect_left

import numpy as np
from scipy.special import pdtrc

from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.demand import TAIL, Shop, digits, poisson
from mdp_envs.models.keywords import read_number

MEAN_DEMAND, HOLDING_COST = 5, 1
_BYTES = 48  # at the peak, for each stock with each list of orders, and with each demand
_TOO_LONG = 10**6  # no such lead time fits in memory, and the size of a longer one may overflow


def lost_sales(*, lead_time: int = 2, penalty: float = 4) -> MDP:
    """The lost-sales inventory of Zipkin (2008), which starts with nothing held or ordered.

    A state's name is the stock on hand, and then the orders that are due in 1 to ``lead_time - 1``
    days. Action a orders a units. Then the day's demand is drawn, Poisson with mean 5. Each unit
    left over costs 1, and each unit short is lost and costs ``penalty``.

    With q = penalty / (penalty + 1), an order is at most the q-quantile of one day's demand. It is
    cut so that the stock position, all that is on hand or on order, is at most the q-quantile of
    the demand of ``lead_time + 1`` days.

    The best order depends on the whole pipeline and not only on its sum, so base-stock rules do
    poorly, and the states multiply with each day of lead time.

    Source: "Old and New Methods for Lost-Sales Inventory Systems".

    Parameters
    ----------
    lead_time : int
        The days from an order until it can be sold.
    penalty : float
        The cost of a lost sale.
    """
    lead_time, penalty = read_count(lead_time, "lead_time"), read_number(penalty, "penalty")
    if not 0 < penalty <= 1e15:
        raise ValueError(f"penalty is {penalty:g}. Give a cost above 0, and at most 1e15.")
    days = min(lead_time, _TOO_LONG)
    A, most = _quantile(1, penalty) + 1, _quantile(days + 1, penalty)
    require_memory(
        _BYTES * (most + 1) * (A ** min(days, 1000) + most + TAIL),
        f"A model with lead_time={lead_time}, penalty={penalty:g}",
        "Choose a smaller lead_time or penalty.",
    )

    pipelines = digits(A, lead_time - 1)
    position = np.arange(most + A)[:, None] + pipelines.sum(axis=1)  # by stock and pipeline
    on_hand, pipeline = np.nonzero(position <= most)
    state = np.full(position.shape, -1, np.int32)
    state[on_hand, pipeline] = np.arange(len(on_hand))
    order = np.minimum(np.arange(A), most - position[on_hand, pipeline, None])

    probability = np.trim_zeros(poisson(np.arange(most + TAIL), MEAN_DEMAND))
    stock, demand = np.arange(most + 1)[:, None], np.arange(len(probability))
    sold = np.minimum(stock, demand)
    return Shop(
        names=np.column_stack([on_hand.astype(np.int32), pipelines[pipeline]]),
        shelf=on_hand,
        orders=A * pipeline[:, None] + order,
        probability=probability,
        kind=np.arange(most + 1),
        sold=sold,
        cost=HOLDING_COST * (stock - sold) + penalty * (demand - sold),
        remainder=stock - sold[:, : most + 1],
        # The first of the orders joins what is left, and the others are the next pipeline.
        next_state=state[stock + np.arange(A)].reshape(most + 1, -1),
    ).model()


def _quantile(days: int, penalty: float) -> int:
    """The least stock that some days' demand exceeds with at most 1 - q."""
    risk = HOLDING_COST / (penalty + HOLDING_COST)
    return bisect_left(range(2**30), True, key=lambda n: pdtrc(n, MEAN_DEMAND * days) <= risk)
