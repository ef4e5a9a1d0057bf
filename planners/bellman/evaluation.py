"""A chain's values, to the last digits that float64 holds."""

import numpy as np

from mdp_envs.internal.types import Floats
from planners.bellman.operator import BellmanOperator
from planners.linalg.rounding import EPS, size_of
from planners.linalg.system import System

_STEP_ACCURACY = 1e-6
_MOST_STEPS = 8


def chain_values(chain: BellmanOperator, system: System) -> Floats:
    """Solve ``v = r + gamma P v``, and then solve again for what the residual says is missing."""
    values = system.solve(chain.r, _STEP_ACCURACY)
    last, last_residual = size_of(values), size_of(chain.r)
    for _ in range(_MOST_STEPS if system.refinable() else 0):
        residual = chain.advantages(values)[0]
        correction = system.solve(residual, _STEP_ACCURACY)
        size, left = size_of(correction), size_of(np.where(correction == 0, 0, residual))
        # An iterative method only promises a smaller residual, which may first hide a large error.
        if not (size < last / 2 or (not system.exact and left < last_residual / 2)):
            break
        values = values + correction
        if size * max(_STEP_ACCURACY * last, size) <= EPS * size_of(values) * last:
            break
        last, last_residual = size, left
    return values


def noise_in(values: Floats, system: System) -> float:
    """Differences that mean nothing in ``chain_values``' result, beyond each value's own rounding.

    An iterative method is only accurate relative to the largest value.
    """
    return 0.0 if system.exact else EPS * size_of(values)
