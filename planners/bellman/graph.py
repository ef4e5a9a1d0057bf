"""What can be reached from where. These answers are exact: they depend on no probability's size."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Indices, Mask
from planners.bellman.backends import loop
from planners.bellman.operator import BellmanOperator
from planners.bellman.table import TableOperator
from planners.linalg.digraph import distances, numbered, reachable, strong_components
from planners.linalg.digraph import recurrent_classes as recurrent_classes


def state_graph(operator: TableOperator, allowed: Mask | None = None) -> sp.csr_array:
    """``(S, S)``, with an entry wherever an allowed row can move."""
    P, starts = operator.sparse, operator.starts
    if allowed is not None:
        rows = np.flatnonzero(allowed)
        P, starts = P[rows], np.searchsorted(rows, starts)
    shape = (operator.n_states, operator.n_states)
    graph = sp.csr_array((P.data, P.indices, P.indptr[starts]), shape=shape, copy=True)
    graph.sum_duplicates()
    return graph


def can_enter(operator: BellmanOperator, states: Mask) -> Mask:
    """The rows that may move into ``states``."""
    return operator.expect(states.astype(np.float64)) > 0


def has_free_steps(operator: BellmanOperator, ends: Mask) -> bool:
    """Whether some row with a reward of 0 may lead from outside ``ends`` to outside them."""
    going_on = ~ends[operator.owner] & can_enter(operator, ~ends)
    return bool((operator.r[going_on] == 0).any())


def end_components(operator: TableOperator, allowed: Mask) -> tuple[Indices, Mask]:
    """The largest sets of states within which the allowed rows can stay, and roam, for ever.

    Returns their numbers from 0, with -1 for a state in none, and the rows that stay in them.
    """
    P = operator.sparse
    while True:
        labels = strong_components(state_graph(operator, allowed))
        leaves = labels[P.indices] != labels[operator.owner].repeat(np.diff(P.indptr))
        inside = allowed & ~np.logical_or.reduceat(leaves, P.indptr[:-1])
        if np.array_equal(inside, allowed):
            return numbered(labels, operator.best(inside)), inside
        allowed = _without_traps(operator, inside, np.zeros(operator.n_states, dtype=bool))


def almost_surely(operator: TableOperator, targets: Mask) -> tuple[Mask, Mask]:
    """The states from which some policy is sure to reach ``targets``, and the rows it may use."""
    allowed = np.ones(len(operator.r), dtype=bool)
    while True:
        almost_sure = reachable(state_graph(operator, allowed).T, targets)
        safe = allowed & almost_sure[operator.owner] & ~can_enter(operator, ~almost_sure)
        if np.array_equal(safe, allowed):
            return almost_sure, allowed
        allowed = _without_traps(operator, safe, targets)


def toward(operator: TableOperator, targets: Mask, allowed: Mask | None = None) -> Indices:
    """A policy that can always get a step nearer to ``targets``, and does best at it on average."""
    P = operator.sparse
    steps = np.minimum(distances(state_graph(operator, allowed).T, targets), operator.n_states)
    nearer = np.minimum.reduceat(steps[P.indices], P.indptr[:-1]) < steps[operator.owner]
    scores = np.where(
        nearer if allowed is None else nearer & allowed, -operator.expect(steps), -np.inf
    )
    return operator.first(operator.ties(scores, operator.rounding * operator.n_states))


def _without_traps(operator: TableOperator, allowed: Mask, spared: Mask) -> Mask:
    """Disallow the rows that may enter a state which cannot be left, and so on backwards.

    Without this, a long corridor would lose one state to each search for strong components.
    """
    P = operator.sparse
    stays = _self_loops(operator)
    exits = np.bincount(operator.owner[allowed & ~stays], minlength=operator.n_states) + spared
    entering, allowed = P.tocsc(), allowed.copy()
    loop(_close_traps, P.nnz)(entering.indptr, entering.indices, operator.owner, exits, allowed)
    return allowed


def _close_traps(
    starts: Indices, entering: Indices, owner: Indices, exits: Indices, allowed: Mask
) -> None:
    traps = [s for s in range(len(exits)) if exits[s] == 0]
    while traps:
        trap = traps.pop()
        for row in entering[starts[trap] : starts[trap + 1]]:
            s = owner[row]
            if allowed[row] and s != trap:
                allowed[row] = False
                exits[s] -= 1
                if exits[s] == 0:
                    traps.append(s)


def idle_states(operator: TableOperator) -> Mask:
    """The states in which every action stays and has a reward of 0."""
    return ~operator.best(~_self_loops(operator) | (operator.r != 0))


def _self_loops(operator: TableOperator) -> Mask:
    P = operator.sparse
    return (np.diff(P.indptr) == 1) & (P.indices[P.indptr[:-1]] == operator.owner)
