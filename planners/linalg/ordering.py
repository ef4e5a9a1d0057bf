"""Orders of elimination that keep the factors of a chain sparse."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from mdp_envs.internal.types import Indices, Mask
from planners.linalg.digraph import distances, strong_components
from planners.linalg.interrupts import interruptible

# A state with more neighbours than this times the root of the number of states goes last, as in
# AMD (Amestoy, Davis and Duff). Minimum degree would spend quadratic time on it.
_DENSE = 10
_HUB = 4  # times the mean number of neighbours


def backwards(n_states: int, absorbing: Mask | None) -> Indices:
    """The usual order. A reset leads to a low state, which is best left to last."""
    return (np.arange(n_states) if absorbing is None else np.flatnonzero(~absorbing))[::-1]


def by_components(P: sp.csr_array, absorbing: Mask | None) -> Indices | None:
    """Each strong component after those that it leads to, so that only cycles cause fill.

    None if one component holds most of the states.
    """
    labels, order = strong_components(P), backwards(P.shape[0], absorbing)
    if np.bincount(labels).max() > len(labels) / 2:
        return None
    # SciPy labels the components in that order. Any other would be as correct, but slower.
    return order[np.argsort(labels[order], kind="stable")]


def minimum_degree(
    P: sp.csr_array, absorbing: Mask | None, widest: float = np.inf
) -> Indices | None:
    """SuperLU's multiple minimum degree order for the pattern of ``P + P.T``.

    Elimination takes about the cube of the largest separator. None if that seems to be more than
    ``widest`` states, which is far quicker to see than the order is to find.
    """
    from scipy.sparse.linalg import spilu

    states = backwards(P.shape[0], absorbing)
    moves = P[states][:, states]
    degrees = np.diff(moves.indptr) + np.bincount(moves.indices, minlength=len(states))
    sparse = degrees <= _DENSE * np.sqrt(len(states))
    if not sparse.any():
        return states
    moves = moves if sparse.all() else moves[sparse][:, sparse]
    # SciPy gives the order only with a factorisation, so it gets a matrix that is all but diagonal.
    matrix = sp.csc_array(1e-9 * (moves != 0) + sp.eye_array(moves.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    if widest < moves.shape[0] and _separator(matrix) > widest:
        return None
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    order = interruptible(
        lambda: np.argsort(spilu(matrix, 1.0, 1, diag_pivot_thresh=0, **settings).perm_c)
    )
    return np.concatenate([states[sparse][order], states[~sparse]])


def _separator(matrix: sp.csc_array) -> int:
    """The hubs and the widest level of a breadth-first search, or the cycles if those are fewer."""
    graph = sp.csr_array(matrix + matrix.T)
    if (hubs := np.diff(graph.indptr) > _HUB * graph.nnz / graph.shape[0]).any():
        graph = graph[~hubs][:, ~hubs]
    count, labels = csgraph.connected_components(graph, directed=False)
    roots = np.zeros(len(labels), dtype=bool)
    roots[np.unique(labels, return_index=True)[1]] = True
    levels = distances(graph, roots).astype(np.int64) * count + labels
    cycles = (graph.nnz - len(labels)) // 2 - len(labels) + count
    return int(hubs.sum() + min(np.unique(levels, return_counts=True)[1].max(), cycles))
