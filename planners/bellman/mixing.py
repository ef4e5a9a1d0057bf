"""Evaluating a rapidly mixing chain by a few products and extrapolation.

``P^k b`` tends to a constant. Once it is nearly one, the rest of the series is geometric. With
policy improvement this is Puterman and Shin's method ("Modified policy iteration algorithms for
discounted Markov decision problems", 1978).
"""

from collections import deque

import numpy as np

from mdp_envs.internal.types import Floats, Mask
from planners.bellman.numpy_backend import SparseOperator
from planners.bellman.operator import BellmanOperator
from planners.bellman.shortcuts import Shortcuts, shortcuts_of
from planners.bellman.table import TableOperator
from planners.linalg.rounding import EPS

# Tuned on Garnets with 2 to 10 successors, against the queues and grids of the benchmark.
_FEWEST_STATES = 150  # a smaller chain is factorised sooner
_ROUGH = 0.15  # the accuracy that is enough while the policy still changes much
_RAPID = 4, 0.5  # products, and the share to which they shrink the span where no solver is faster
_SLOWEST = 12, 0.55  # the same, where a linear solver is costly


def discounted_sum(
    chain: BellmanOperator, b: Floats, accuracy: float, patience: float
) -> Floats | None:
    """``sum (gamma P)^k b``, up to a residual of ``accuracy * span(b)``. None if mixing is slow.

    After ``patience`` products a rough sum will do.
    """
    series = _series(chain, b, accuracy, patience)
    if series is None:
        return None
    total, constants = series
    total += sum(constants) / (1 - chain.gamma)
    return total


def gain_and_bias(chain: BellmanOperator) -> tuple[Floats, Floats] | None:
    """``lim P^k r`` and ``sum (P^k r - gain)``, to rounding. None if mixing is slow."""
    series = _series(chain, chain.r, EPS / 4)
    if series is None:
        return None
    total, constants = series
    bias = total - sum(k * constant for k, constant in enumerate(constants))
    return np.full(chain.n_states, sum(reversed(constants))), bias


def _series(
    chain: BellmanOperator, b: Floats, accuracy: float, patience: float = np.inf
) -> tuple[Floats, list[float]] | None:
    """Take a constant out of each term. Return the sum of what is left, and the constants."""
    if len(b) < _FEWEST_STATES:
        return None
    term, low, high = b, float(b.min()), float(b.max())
    total, constants, first = np.zeros(len(b)), [], high - low
    spans: deque[float] = deque(maxlen=_SLOWEST[0] + 1)
    # In an absorbing state with b = 0 every term is 0, so the limit is 0 and needs no estimate.
    # An estimate's rounding, divided by 1 - gamma, would shift all the values.
    anchored = low <= 0 <= high and not b.all() and _has_absorbing_state(chain, b == 0)
    shortcuts = shortcuts_of(chain)
    while True:
        constants.append(0.0 if anchored else (low + high) / 2)
        spans.append(high - low)
        if spans[-1] <= first * (accuracy if len(constants) <= patience else max(accuracy, _ROUGH)):
            return total + (term - constants[-1]), constants
        if _is_slow(shortcuts, spans):
            return None
        term, low, high = shortcuts.propagate(term, constants[-1], total)


def _has_absorbing_state(chain: BellmanOperator, among: Mask) -> bool:
    """Whether one of these states is known to be absorbing. Only a table shows that."""
    return isinstance(chain, TableOperator) and bool((chain.P.diagonal()[among] == 1).any())


def _is_slow(shortcuts: Shortcuts, spans: deque[float]) -> bool:
    chain, (count, share) = shortcuts.operator, _RAPID
    if len(spans) <= count or spans[-1] <= share * spans[-1 - count]:
        return False
    if chain.gamma < 1 and shortcuts.solves_cheaply:
        return True
    count, share = _SLOWEST
    # A sparse table's solvers are as fast at any discount, so only its mixing counts.
    if isinstance(chain, SparseOperator):
        share *= chain.gamma**count
    return len(spans) > count and not spans[-1] <= share * spans[0]
