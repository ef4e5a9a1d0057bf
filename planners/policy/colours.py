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
from planners.policy.spaces import shows_index

Hashes = NDArray[np.uint64]

_BATCH_ENTRIES = 2**22
_PLAIN_ROUNDS = 4  # it is part of the digests in folders, so it must not change


def colours(mdp: MDP, own: Hashes, chances: Array) -> Hashes:
    """A hash of each state, of all that follows it and of all that leads to it.

    ``own`` is what tells the states apart to begin with, and ``chances`` has an integer for each
    stored transition. This is colour refinement: states with one colour behave alike. It takes
    one round where ``own`` tells all states apart. Folders store a digest of the result.
    """
    P, (S, A) = mdp.transitions, mdp.r.shape
    sources, actions = np.divmod(np.repeat(np.arange(S * A), np.diff(P.indptr)), A)
    labels = hashed_rows(actions, chances)
    edges = np.ones(len(sources)), (sources.astype(np.int32), P.indices.astype(np.int32))
    graph = sp.csr_matrix(edges, shape=(S, S))
    depths = _steps(graph, mdp.initial > 0, directed=True)
    found = hashed_rows(own, mdp.terminal, hashed_table(mdp.feasible), depths)
    sizes, rounds = _sizes(found), 0
    while True:
        after, before = np.zeros((2, S), np.uint64)
        np.add.at(after, sources, hashed_rows(labels ^ found[P.indices]))
        np.add.at(before, P.indices, hashed_rows(labels ^ found[sources]))
        found, rounds = hashed_rows(found, after, before), rounds + 1
        sizes, last = _sizes(found), sizes
        if not (parted := sizes < last).any():
            return found
        if rounds % _PLAIN_ROUNDS == 0:  # down a long corridor a difference moves a step a round
            found = hashed_rows(found, _steps(graph, found == found[parted].min(), directed=False))
            sizes = _sizes(found)


def hashed_table(table: Array) -> Hashes:
    """A hash of each row of a table of integers."""
    places = hashed_rows(np.arange(table.shape[1]))
    hashes: Hashes = hashed_rows(table.astype(np.uint64) ^ places).sum(axis=1, dtype=np.uint64)
    return hashes


def looks(seen: Observations, n_states: int) -> Hashes:
    """A hash of each state's observation, and 0 for an added end state."""
    found, n = np.zeros(n_states, np.uint64), len(seen)
    if shows_index(seen):
        found[:n] = hashed_rows(np.arange(n))
        return found
    width = sum(part.size for part in _parts(seen.batch(np.arange(1)), seen.space))
    size = max(1, _BATCH_ENTRIES // max(1, width))
    for start in range(0, n, size):
        states = np.arange(start, min(start + size, n))
        found[states] = hashed_rows(*map(hashed_table, _parts(seen.batch(states), seen.space)))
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


def _sizes(found: Hashes) -> Indices:
    """The number of states that have each state's colour."""
    _, kinds, counts = np.unique(found, return_inverse=True, return_counts=True)
    return counts[kinds]


def _steps(graph: Any, starts: Mask, directed: bool) -> Integers:
    """The fewest steps from one of the ``starts`` to each state, or -1."""
    steps = dijkstra(graph, directed, np.flatnonzero(starts), unweighted=True, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(np.int64)
