"""Hashes of states that do not depend on how the states are numbered."""

from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from mdp_envs import MDP
from mdp_envs.internal.rows import hashed_rows, rounded
from mdp_envs.internal.types import Array, Indices, Integers, Mask
from mdp_envs.observations import Observations
from planners.policy.spaces import encodes_index

Hashes = NDArray[np.uint64]

_BATCH_ENTRIES = 2**22
_PLAIN_ROUNDS = 4  # it is part of the digests in folders, so it must not change


def colours(mdp: MDP, labels: Hashes, probabilities: Array) -> Hashes:
    """A hash of each state, of all that follows it and of all that leads to it.

    ``labels`` tell the states apart to begin with, and ``probabilities`` has an integer for each
    stored transition. This is colour refinement: states with one colour behave alike. It takes
    one round where the labels are distinct. Folders store a digest of the result.
    """
    P, (S, A) = mdp.transitions, mdp.r.shape
    sources, actions = np.divmod(np.repeat(np.arange(S * A), np.diff(P.indptr)), A)
    edge_labels = hashed_rows(actions, probabilities)
    edges = np.ones(len(sources)), (sources.astype(np.int32), P.indices.astype(np.int32))
    graph = sp.csr_matrix(edges, shape=(S, S))
    depths = _distances(graph, mdp.initial > 0, directed=True)
    colour = hashed_rows(labels, mdp.terminal, hashed_table(mdp.feasible), depths)
    sizes, rounds = _class_sizes(colour), 0
    while True:
        successors, predecessors = np.zeros((2, S), np.uint64)
        np.add.at(successors, sources, hashed_rows(edge_labels ^ colour[P.indices]))
        np.add.at(predecessors, P.indices, hashed_rows(edge_labels ^ colour[sources]))
        colour, rounds = hashed_rows(colour, successors, predecessors), rounds + 1
        sizes, previous = _class_sizes(colour), sizes
        if not (split := sizes < previous).any():
            return colour
        if rounds % _PLAIN_ROUNDS == 0:
            # A difference spreads one step a round. The distance to a class that has just split
            # carries it down a long corridor at once.
            landmarks = colour == colour[split].min()
            colour = hashed_rows(colour, _distances(graph, landmarks, directed=False))
            sizes = _class_sizes(colour)


def hashed_table(table: Array) -> Hashes:
    """A hash of each row of a table of integers."""
    places = hashed_rows(np.arange(table.shape[1]))
    hashes: Hashes = hashed_rows(table.astype(np.uint64) ^ places).sum(axis=1, dtype=np.uint64)
    return hashes


def hashed_observations(observations: Observations, n_states: int) -> Hashes:
    """A hash of each state's observation, and 0 for an added end state."""
    found, n = np.zeros(n_states, np.uint64), len(observations)
    if encodes_index(observations):
        found[:n] = hashed_rows(np.arange(n))
        return found
    first = observations.batch(np.arange(1))
    width = sum(part.size for part in _parts(first, observations.space))
    size = max(1, _BATCH_ENTRIES // max(1, width))
    for start in range(0, n, size):
        states = np.arange(start, min(start + size, n))
        parts = _parts(observations.batch(states), observations.space)
        found[states] = hashed_rows(*map(hashed_table, parts))
    return found


def _parts(batch: Any, space: Any) -> Iterator[Array]:
    """Each part of a batch of observations, as a table of integers with a row for each."""
    inner = getattr(space, "spaces", None)
    if isinstance(batch, Mapping) and inner:
        for key in sorted(batch, key=str):
            yield from _parts(batch[key], space[key])
    elif isinstance(batch, tuple) and inner and hasattr(space, "__len__"):
        for part, its_space in zip(batch, inner, strict=True):
            yield from _parts(part, its_space)
    elif isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf":
        rows = batch.reshape(len(batch), -1)
        yield rounded(rows.astype(np.float64)) if rows.dtype.kind == "f" else rows
    else:  # such as text
        digests = b"".join(sha256(repr(each).encode()).digest()[:8] for each in batch)
        yield np.frombuffer(digests, "<u8")[:, None]


def _class_sizes(colour: Hashes) -> Indices:
    """The number of states that have each state's colour."""
    _, classes, counts = np.unique(colour, return_inverse=True, return_counts=True)
    return counts[classes]


def _distances(graph: sp.csr_matrix, starts: Mask, directed: bool) -> Integers:
    """The fewest steps from one of the ``starts`` to each state, or -1."""
    steps = dijkstra(graph, directed, np.flatnonzero(starts), unweighted=True, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(np.int64)
