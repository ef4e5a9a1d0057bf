"""Reading the arguments that are one value, so that each means the same in both packages."""

from numbers import Integral, Real

import numpy as np


def a_kind(value: object) -> str:
    """``a list`` or ``an int``, for messages."""
    name = type(value).__name__
    return f"{'an' if name[0] in 'AEIOaeio' or name == 'MDP' else 'a'} {name}"


def read_count(value: object, argument: str, least: int = 1) -> int:
    """A whole number that is ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{argument} is {value!r}. Give an integer, {least} or more.")
    if int(value) < least:
        raise ValueError(f"{argument} is {value}. Give an integer, {least} or more.")
    return int(value)


def read_real(value: object, argument: str, way_out: str) -> float:
    """One number, whose range the caller checks."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | Real):  # float is the quick test
        raise TypeError(f"{argument} is {value!r}. {way_out}")
    return float(value)


def read_flag(value: object, argument: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} is {value!r}. Give True or False.")
    return bool(value)


def read_n_jobs(n_jobs: object) -> int:
    """A number of workers, as joblib takes it."""
    way_out = "Give a number of workers, or -1 for one on each core."
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(f"n_jobs is {n_jobs!r}. {way_out}")
    if n_jobs == 0:
        raise ValueError(f"n_jobs is 0. {way_out}")
    return int(n_jobs)


def read_seed(seed: object) -> np.random.Generator:
    """A planner's generator. None means 0, so that the same input gives the same output."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(0 if seed is None else read_count(seed, "seed", least=0))
