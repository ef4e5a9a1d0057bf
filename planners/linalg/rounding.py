"""The constants that the error bounds rest on. docs/bounds.md derives them."""

from typing import overload

import numpy as np

from mdp_envs.internal.arrays import EPS as EPS
from mdp_envs.internal.types import Floats, Indices

TINY = 2.0**-1000  # more than all the underflow in one row's sum
SMALLEST = 2.0**-1074  # twice the largest error of a product that underflows


@overload
def relative_error(n_entries: int) -> float: ...
@overload
def relative_error(n_entries: Indices) -> Floats: ...
def relative_error(n_entries: int | Indices) -> float | Floats:
    """The error of a sum over a stored row, relative to the sizes of its terms.

    In units of EPS / 2, a stored row of k entries is off its exact one by at most 3k + 4, and the
    arithmetic adds k + 4. The other k + 4 cover second-order terms and the bound's own rounding.
    """
    return (2.5 * EPS) * n_entries + 6 * EPS


def up(bound: float) -> float:
    """A bound that took a few operations to compute, raised past their rounding."""
    return float(bound) * (1 + 4 * EPS) if bound == bound else np.inf


def largest(values: Floats) -> float:
    """The maximum, or NaN if there is one. ``argmax`` has far less overhead than ``max``."""
    return values.item(values.argmax())


def size_of(values: Floats) -> float:
    """The largest magnitude."""
    return float(max(values.item(values.argmax()), -values.item(values.argmin())))


def require_finite(number: float) -> None:
    """Refuse to go on from an overflow."""
    if not -np.inf < number < np.inf:
        raise ValueError(
            "The values overflow float64. Divide the rewards by a constant, or use a discount."
        )
