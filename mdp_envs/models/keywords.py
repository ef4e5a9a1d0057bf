"""Checking a model's keywords, so that a message names the keyword and not a row of ``P``."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.internal.arrays import FLOAT32_SLACK, real_array
from mdp_envs.internal.scalars import read_count, read_real
from mdp_envs.internal.types import Floats, Mask
from mdp_envs.mdp.arguments import canonical

_PROBABILITY = "Give a probability from 0 to 1."


def read_number(value: object, keyword: str) -> float:
    """A finite number."""
    number = read_real(value, keyword, "Give one number.")
    if not math.isfinite(number):
        raise ValueError(f"{keyword} is {value}. Give a finite number.")
    return number


def read_probability(value: object, keyword: str) -> float:
    """A probability."""
    probability = read_number(value, keyword)
    if not 0 <= probability <= 1:
        raise ValueError(f"{keyword} is {value}. {_PROBABILITY}")
    return probability


def read_numbers(values: ArrayLike, keyword: str, each: str, length: int | None = None) -> Floats:
    """Finite numbers, one for ``each`` of something."""
    array = real_array(values, keyword)
    if array.ndim != 1 or not array.size or length not in (None, array.size):
        found = f"has shape {array.shape}" if array.ndim else f"is {values!r}"
        count = "" if length is None else f", {length} in all"
        raise ValueError(f"{keyword} {found}. Give a list with one number for each {each}{count}.")
    _refuse_first(~np.isfinite(array), array, keyword, "Give a finite number.")
    return array


def read_probabilities(values: ArrayLike, keyword: str, each: str) -> Floats:
    """Probabilities, one for ``each`` of something."""
    probabilities = read_numbers(values, keyword, each)
    _refuse_first((probabilities < 0) | (probabilities > 1), probabilities, keyword, _PROBABILITY)
    return probabilities


def read_distribution(values: ArrayLike, keyword: str, each: str) -> Floats:
    """Probabilities that sum to 1."""
    probabilities = read_probabilities(values, keyword, each)
    total = math.fsum(probabilities)
    if abs(total - 1) > FLOAT32_SLACK:
        raise ValueError(f"{keyword} sums to {total:.9g}. Give probabilities that sum to 1.")
    return probabilities / total


def read_chain(matrix: Any, keyword: str, size: int | None = None) -> sp.csr_array:
    """A square matrix, dense or sparse, whose rows are distributions."""
    given = matrix if sp.issparse(matrix) else real_array(matrix, keyword)
    n = given.shape[0] if size is None and given.ndim else size
    if not n or given.shape != (n, n):
        wanted = "a square matrix" if size is None else f"a {size} by {size} matrix"
        raise ValueError(
            f"{keyword} has shape {given.shape}. Give {wanted}, with a row for each state."
        )
    chain = canonical(given, keyword)
    odd = np.flatnonzero(~((chain.data >= 0) & (chain.data <= 1 + FLOAT32_SLACK)))
    if odd.size:
        row, column = np.searchsorted(chain.indptr, odd[0], side="right") - 1, chain.indices[odd[0]]
        raise ValueError(f"{keyword}[{row}, {column}] is {chain.data[odd[0]]:g}. {_PROBABILITY}")
    sums = chain @ np.ones(n)
    wrong = np.flatnonzero(np.abs(sums - 1) > FLOAT32_SLACK)
    if wrong.size:
        raise ValueError(
            f"{keyword}[{wrong[0]}] sums to {sums[wrong[0]]:.9g}. Give rows that sum to 1."
        )
    return chain


def read_instance_seed(seed: Any) -> np.random.RandomState:
    """The generator of an instance. NumPy keeps this one's stream the same in every release."""
    if read_count(seed, "instance_seed", least=0) >= 2**32:
        raise ValueError(f"instance_seed is {seed}. Give an integer below 2**32.")
    return np.random.RandomState(int(seed))


def _refuse_first(odd: Mask, values: Floats, keyword: str, way_out: str) -> None:
    if odd.any():
        index = odd.argmax()
        raise ValueError(f"{keyword}[{index}] is {values[index]:g}. {way_out}")
