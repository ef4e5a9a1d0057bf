"""Merging sets of states into single nodes, each of which may use the actions of all its states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman.table import TableOperator
from planners.linalg.rounding import TINY


class Collapsed(NamedTuple):
    """An operator on nodes, and where its nodes and rows came from."""

    operator: TableOperator
    node: Indices  # of each original state
    origin: Indices  # the original row of each row, or -1 for one that was added


def has_underflowed(operator: TableOperator) -> bool:
    """Whether mixing or merging rows may have left a probability with no correct digit."""
    return operator.transition_error > 0 and operator.sparse.data.min() < 2.0**40 * TINY


def nodes_of(labels: Indices) -> Indices:
    """One node for the states that share a label, and one for each state whose label is -1.

    The nodes keep the order of their first states, so a band stays a band.
    """
    leader, members = np.arange(len(labels)), np.flatnonzero(labels >= 0)
    _, firsts, sets = np.unique(labels[members], return_index=True, return_inverse=True)
    leader[members] = members[firsts][sets]
    return (np.cumsum(leader == np.arange(len(labels))) - 1)[leader]


def collapse(
    operator: TableOperator, components: Indices, inside: Mask, stop_rewards: Floats
) -> Collapsed:
    """Make each end component a node, at which a policy may stop for its ``stop_rewards``.

    The rows ``inside`` the components are left out. Stopping leads to an added last node.
    """
    node = nodes_of(components)
    sink, kept = node.max() + 1, np.flatnonzero(~inside)
    stoppers = np.full(len(stop_rewards) + 1, sink)
    stoppers[components[components >= 0]] = node[components >= 0]
    moves, n_added = operator.sparse[kept], len(stoppers)
    data = np.concatenate([moves.data, np.ones(n_added)])
    columns = np.concatenate([node[moves.indices], np.full(n_added, sink)])
    bounds = np.concatenate([moves.indptr, moves.nnz + np.arange(1, n_added + 1)])
    r = np.concatenate([operator.r[kept], stop_rewards, [0]])
    error = operator.reward_error
    error = None if error is None else np.append(error[kept], np.zeros(n_added))
    owner = np.concatenate([node[operator.owner[kept]], stoppers])
    merged, order = _assembled(operator, (data, columns, bounds), owner, r, error)
    return Collapsed(merged, node, np.append(kept, np.full(n_added, -1))[order])


def merge(operator: TableOperator, ends: Mask, node: Indices) -> Collapsed | None:
    """The undiscounted model in which moving between the states of a node is free.

    Each row is conditioned on leaving its node, as if it were repeated until it does. Rows that
    cannot leave are left out, except in ``ends``. None if one of those has a reward above 0.
    """
    P, owner = operator.sparse, node[operator.owner]
    columns, lengths = node[P.indices], np.diff(P.indptr)
    leaves = (columns != owner.repeat(lengths)) | ends[operator.owner].repeat(lengths)
    leaving = np.add.reduceat(P.data * leaves, P.indptr[:-1])
    error = np.zeros(len(owner)) if operator.reward_error is None else operator.reward_error
    if has_underflowed(operator) or ((leaving == 0) & (operator.r > -error)).any():
        return None
    kept = np.flatnonzero(leaving)
    counts, leaving = np.add.reduceat(leaves, P.indptr[:-1], dtype=np.intp)[kept], leaving[kept]
    moves = P.data[leaves] / leaving.repeat(counts), columns[leaves], np.append(0, counts.cumsum())
    r, rounding = operator.r[kept] / leaving, 2 * operator.rounding
    error = (error[kept] / leaving) * (1 + rounding) + rounding * np.abs(r) + TINY * (r != 0)
    source = replace(operator, transition_error=rounding)
    merged, order = _assembled(source, moves, owner[kept], r, error)
    return Collapsed(merged, node, kept[order])


def _assembled(
    source: TableOperator,
    moves: tuple[Floats, Indices, Indices],
    owner: Indices,
    r: Floats,
    reward_error: Floats | None,
) -> tuple[TableOperator, Indices]:
    """The operator of these rows, sorted by their ``owner``, and that order."""
    (data, columns, bounds), index = moves, source.sparse.indices.dtype
    order, n_nodes = np.argsort(owner, kind="stable"), owner.max() + 1
    parts = data, columns.astype(index), bounds.astype(index)
    P = sp.csr_array(parts, shape=(len(owner), n_nodes))[order]
    P.sum_duplicates()
    merged = source.with_transitions(
        P,
        r=r[order],
        starts=np.searchsorted(owner[order], np.arange(n_nodes + 1)),
        # Adding up columns rounds, and makes a row shorter than the one that was normalised.
        transition_error=source.rounding if P.nnz < len(data) else source.transition_error,
        reward_error=None if reward_error is None else reward_error[order],
    )
    return merged, order
