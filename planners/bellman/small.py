"""Policy iteration on a small dense model, in as few calls of NumPy as it takes.

Posterior sampling and UCRL solve such a model in every episode, and there the time is the overhead
of each call, not its arithmetic.
"""

from functools import lru_cache
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dgesv

from mdp_envs.internal.types import Floats, Indices
from planners.bellman.iteration import iterate_policies
from planners.bellman.shortcuts import WarmStart
from planners.linalg.rounding import TINY, relative_error, size_of


def policy_iteration(P: Floats, r: Floats, gamma: float) -> WarmStart:
    """The optimum of ``(S * A, S)`` transitions, with a proven residual unless actions tie.

    The proof is that of ``BellmanOperator.advantages``, with one error for all rows: each term is
    replaced by the largest of its kind.
    """
    S = P.shape[1]
    shape, discounted = (S, len(r) // S), gamma * P
    firsts, identity = _layout(*shape)

    def evaluate(rows: Indices) -> tuple[Indices, Floats, Floats, Floats]:
        values = dgesv(identity - discounted.take(rows, 0), r[rows])[2]
        centred = values - values[0]
        return rows, values, centred, r + discounted.dot(centred)

    def greedy(scores: Floats) -> Indices:
        return scores.reshape(shape).argmax(1) + firsts

    rounds = iterate_policies(greedy(r), evaluate, lambda found: greedy(found[3]))
    history = list(islice(rounds, 2 * S))  # beyond that, rounding is choosing among ties
    rows, values, centred, scores = history[-1]
    if not (size := size_of(values)) < np.inf:
        return WarmStart(np.zeros(S))
    error = relative_error(S) * (size_of(r) + (1 - gamma) * size + 2 * size_of(centred)) + TINY
    chosen = scores[rows]
    rivals = scores.reshape(shape) >= (chosen - (2 * error + relative_error(0) * size))[:, None]
    if np.count_nonzero(rivals) != S:
        return WarmStart(values, len(history))
    advantages = chosen - ((1 - gamma) * values + gamma * centred)
    return WarmStart(values, len(history), rows - firsts, size_of(advantages) + error)


@lru_cache(maxsize=16)
def _layout(n_states: int, n_actions: int) -> tuple[Indices, Floats]:
    return np.arange(0, n_states * n_actions, n_actions), np.eye(n_states)
