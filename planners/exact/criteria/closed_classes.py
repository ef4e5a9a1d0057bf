"""Closed classes: the sets of states that a policy never leaves. They matter with no discount."""

from typing import NamedTuple

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices
from planners.bellman import graph, visits
from planners.bellman.table import TableOperator


class ClassLosses(NamedTuple):
    """The classes in which an agent settles at a loss, each given by one of its ``states``.

    ``wrong_turn`` is the state and action that give up the most gain on the way, if any do.
    """

    states: Indices
    probabilities: Floats
    losses: Floats
    wrong_turn: tuple[int, int] | None = None


NO_LOSSES = ClassLosses(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0))


def total_visits(operator: TableOperator, policy: Array, initial: Floats) -> Floats:
    """Undiscounted visits. They are infinite in a closed class, but 0 in an absorbing end."""
    chain = operator.induced_chain(policy)
    recurrent = graph.recurrent_classes(chain.sparse) >= 0
    endless = recurrent & visits.reached(chain, initial) & ~graph.idle_states(operator)
    return np.where(endless, np.inf, visits.expected_visits(chain, initial, recurrent))


def by_class(labels: Array, weights: Floats) -> Floats:
    """The sum of ``weights`` over each closed class, in the order of the labels."""
    closed = labels >= 0
    classes = np.unique(labels[closed], return_inverse=True)[1]
    return np.bincount(classes, weights[closed]).astype(np.float64)


def representatives(labels: Array, weights: Floats, best: Array) -> Indices:
    """For each class in order, the state where the agent is least likely to follow ``best``."""
    states = np.flatnonzero(labels >= 0)
    states = states[np.argsort(weights[states, best[states]], kind="stable")]
    return states[np.unique(labels[states], return_index=True)[1]]
