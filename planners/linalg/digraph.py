"""What can be reached from where in a directed graph, which is given as a square matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from mdp_envs.internal.types import Floats, Indices, Mask


def strong_components(graph: sp.csr_array) -> Indices:
    """A label for each state, shared by the states that can reach each other."""
    return csgraph.connected_components(_narrow(graph), connection="strong")[1].astype(np.intp)


def recurrent_classes(chain: sp.csr_array) -> Indices:
    """Number the closed classes of an ``(S, S)`` chain from 0. A transient state gets -1."""
    labels = strong_components(chain)
    sources = labels.repeat(np.diff(chain.indptr))
    is_open = np.zeros(len(labels), dtype=bool)
    is_open[sources[sources != labels[chain.indices]]] = True
    return numbered(labels, ~is_open[labels])


def reachable(graph: sp.csr_array, sources: Mask) -> Mask:
    """The states that some path from ``sources`` enters, with the sources themselves."""
    return np.isfinite(distances(graph, sources))


def distances(graph: sp.csr_array, sources: Mask) -> Floats:
    if not sources.any():
        return np.full(len(sources), np.inf)
    indices = np.flatnonzero(sources)
    return csgraph.dijkstra(_narrow(graph), indices=indices, unweighted=True, min_only=True)


def _narrow(graph: sp.csr_array) -> sp.csr_array:
    """A writable copy with 32-bit indices, which is all that ``csgraph`` takes."""
    graph = graph.tocsr()
    parts = np.ones(graph.nnz), graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return sp.csr_array(parts, shape=graph.shape)


def numbered(labels: Indices, members: Mask) -> Indices:
    numbers = np.full(len(labels), -1)
    numbers[members] = np.unique(labels[members], return_inverse=True)[1]
    return numbers
