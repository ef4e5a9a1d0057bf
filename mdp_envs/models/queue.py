"""A single queue whose server can pay to work faster."""

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import (
    read_number,
    read_numbers,
    read_probabilities,
    read_probability,
)
from mdp_envs.models.moves import require_room, walk


def queue(
    *,
    capacity: int = 20,
    arrival: float = 0.6,
    service: ArrayLike = (0.5, 0.8),
    service_cost: ArrayLike = (0, 30),
    holding_cost: float = 1,
    loss_penalty: float = 1000,
) -> MDP:
    """A queue with slow and fast service, after B. Van Roy's notes on policy iteration (2025).

    The state is the number of customers waiting, at first none, and the action a mode of service.
    In a step an arrival and a departure are drawn independently and netted. Fast service costs
    now and saves later, so the best policy turns to it at a threshold. The notes, of which no
    public copy was found, give the capacity. The default rates and costs are our own.

    Parameters
    ----------
    capacity : int
        The most customers that can wait.
    arrival : float
        The probability that a customer arrives in a step.
    service, service_cost : sequence of float
        For each mode, the probability of a departure and the cost of a step.
    holding_cost : float
        The cost of a waiting customer per step.
    loss_penalty : float
        The cost of a customer turned away from a full queue. A step costs its expectation.
    """
    capacity = read_count(capacity, "capacity")
    arrival = read_probability(arrival, "arrival")
    service = read_probabilities(service, "service", "mode")
    service_cost = read_numbers(service_cost, "service_cost", "mode of service", len(service))
    holding_cost = read_number(holding_cost, "holding_cost")
    loss_penalty = read_number(loss_penalty, "loss_penalty")
    require_room(capacity + 1, len(service), 3, capacity=capacity)

    up, down = arrival * (1 - service), service * (1 - arrival)
    stay = arrival * service + (1 - arrival) * (1 - service)
    P = walk(capacity + 1, np.stack([down, stay, up], axis=1))
    cost = holding_cost * np.arange(capacity + 1)[:, None] + service_cost
    cost[capacity] += loss_penalty * up

    modes = [f"mode {a}" for a in range(len(service))]
    if len(service) == 2 and service[0] < service[1]:
        modes = ["slow", "fast"]
    return MDP(P, 0 - cost, initial=0, action_names=modes)
