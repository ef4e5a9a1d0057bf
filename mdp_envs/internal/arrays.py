"""Reading the arguments that are arrays, so that each means the same in both packages."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.types import Floats, Indices

EPS = 2.0**-52  # twice the largest relative error of one operation
FLOAT32_SLACK = 1e-6  # how far from 1 the sum of probabilities that came from float32 may be


def real_array(value: object, argument: str) -> Floats:
    """``value`` as float64. It may share memory with ``value``."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{argument} has masked entries. Give them values, with .filled(value).")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{argument} has rows of different lengths. Give every row the same length."
        ) from None
    try:
        if array.dtype.kind in "biufO" and value is not None:
            return np.asarray(array, dtype=np.float64)
    except OverflowError:
        raise ValueError(f"{argument} holds a number too large for float64. Rescale it.") from None
    except (TypeError, ValueError):
        pass
    other_kinds = {"O": type(value).__name__, "U": "text", "S": "text"}
    found = other_kinds.get(array.dtype.kind, array.dtype.name)
    raise TypeError(f"{argument} must be an array of real numbers, but {found} was given.")


def sum_tolerance(lengths: Any) -> Any:
    """How far from 1 the sum of a kept row may be. The planners' error bounds rely on it."""
    return (lengths + 2) * EPS


def all_finite(array: Floats) -> bool:
    """Whether no entry is infinite or NaN. The extremes that ``argmax`` finds include any NaN."""
    return -np.inf < array.item(array.argmin()) and array.item(array.argmax()) < np.inf


def read_indices(given: ArrayLike, argument: str, size: int, n: int | None = None) -> Indices:
    """A batch of integers below ``size``. A negative one must not count from the end."""
    batch = np.asarray(given)
    if batch.ndim != 1 or n not in (None, len(batch)):
        wanted = "(n,)" if n is None else f"({n},), one for each state"
        raise ValueError(f"{argument} has shape {batch.shape}. Give a batch of shape {wanted}.")
    if batch.size and batch.dtype.kind not in "iu":
        raise TypeError(f"{argument} holds {batch.dtype.name} values. Give integers.")
    if batch.size and (batch.min() < 0 or batch.max() >= size):
        row = np.argmax((batch < 0) | (batch >= size))
        raise ValueError(f"{argument}[{row}] is {batch[row]}, but must be from 0 to {size - 1}.")
    return batch.astype(np.intp, copy=False)
