"""Multiplying out a chain of stages: where it ends, from each of some starting points."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Array, Mask

_BACKWARD_ROUNDS = 12  # a longer chain is also shortened in its middle
# A weight of p + i * REWARD_SCALE * p * r carries a reward r. Products of weights then add their
# rewards, as the square of this scale is lost in rounding.
REWARD_SCALE = 2.0**-300


def absorbed(inner: sp.csr_array, exits: sp.csr_array, wanted: Array) -> sp.csr_array:
    """The rows ``wanted`` of ``inverse(I - inner) @ exits``, for rows that sum to 1.

    Points are eliminated from the last to the first. In a circle they are eliminated with no
    subtraction, so small probabilities keep their digits (Grassmann, Taksar and Heyman,
    "Regenerative Analysis and Steady State Distributions for Markov Chains", 1985).
    """
    n = inner.shape[0]
    kept, ties = np.zeros(n, bool), np.random.default_rng(0).random(n)
    kept[wanted] = True
    rounds = 0
    while inner.nnz:
        sources = np.repeat(np.arange(n), np.diff(inner.indptr))
        if (looping := sources == inner.indices).any():
            inner = _only(inner, ~looping)
            leaving = inner.real.sum(axis=1) + exits.real.sum(axis=1)
            scale = np.ones(n)
            scale[sources[looping]] = 1 / np.maximum(leaving[sources[looping]], 1e-300)
            inner, exits = _scaled(inner, scale), _scaled(exits, scale)
            continue
        entering, onward = np.bincount(inner.indices, minlength=n), np.diff(inner.indptr)
        chosen = onward == 0
        if rounds >= _BACKWARD_ROUNDS or not chosen[inner.indices].any():
            cost = np.where(entering * onward > 0, entering * onward + ties, np.inf)
            beaten = np.where(cost[sources] < cost[inner.indices], inner.indices, sources)
            chosen |= np.bincount(beaten, minlength=n) == 0
        used = (kept | (entering > 0))[sources]
        into = _only(inner, chosen[inner.indices] & used)
        inner = _only(inner, ~chosen[inner.indices] & used) + into @ inner
        needed = kept | (np.bincount(inner.indices, minlength=n) > 0)
        exits = _scaled(exits, needed) + _scaled(into, needed) @ exits
        rounds += 1
    return exits[wanted]


def _only(matrix: sp.csr_array, chosen: Mask) -> sp.csr_array:
    pointers = np.append(0, np.cumsum(chosen))[matrix.indptr]
    return sp.csr_array((matrix.data[chosen], matrix.indices[chosen], pointers), matrix.shape)


def _scaled(matrix: sp.csr_array, factors: Array) -> sp.csr_array:
    each = np.repeat(factors, np.diff(matrix.indptr))
    if each.dtype == bool:
        return _only(matrix, each)
    return sp.csr_array((matrix.data * each, matrix.indices, matrix.indptr), matrix.shape)
