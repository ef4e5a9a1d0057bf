"""Finding the equal rows of several columns, and gathering runs of an array."""

from collections.abc import Sequence
from itertools import compress, repeat

import numpy as np
from numpy.typing import NDArray

from mdp_envs.internal.types import Array, Indices, Integers


def distinct_rows(columns: Sequence[Array], size: int) -> tuple[Indices, Indices]:
    """The position of one row of each kind, and the kind of each row.

    The columns have 64 bits and ``size`` entries. Floats are equal if their bits are.
    """
    key, count = np.zeros(size, np.int64), 1
    for column in columns if size > 1 else ():
        digits, base = _digits(column)
        if count * base >= 2**62:
            key, count = _ranks(key, count)
        if base > 1:
            key, count = key * base + digits, count * base
    kinds, count = _ranks(key, count)
    first = np.empty(count, np.intp)
    first[kinds[::-1]] = np.arange(size - 1, -1, -1)
    return first, kinds


def number_rows(
    known: dict[bytes, int], columns: Sequence[Array], size: int, start: int
) -> tuple[Integers, Indices, list[bytes]]:
    """The number that ``known`` has for the bytes of each row. New rows get those from ``start``.

    Also returns the position of one row with each new number, and its bytes.
    """
    first, kinds = distinct_rows(columns, size)
    keys = [b""]
    if columns:
        matrix = np.stack([column[first].view(np.int64) for column in columns], axis=1)
        keys = matrix.view(f"V{8 * len(columns)}").ravel().tolist()
    numbers = np.fromiter(map(known.get, keys, repeat(-1)), np.int64, len(keys))
    is_new = numbers < 0
    new = list(compress(keys, is_new.tolist()))
    numbers[is_new] = np.arange(start, start + len(new))
    known.update(zip(new, range(start, start + len(new)), strict=True))
    return numbers[kinds], first[is_new], new


def columns_of(keys: Sequence[bytes], are_floats: Sequence[bool]) -> list[Array]:
    """The columns of the rows that have these bytes."""
    matrix = np.frombuffer(b"".join(keys), np.int64).reshape(len(keys), len(are_floats)).T.copy()
    return [x.view(np.float64) if f else x for x, f in zip(matrix, are_floats, strict=True)]


def runs(starts: Array, lengths: Array) -> Indices:
    """The positions from each start on, as many as its length, one run after another."""
    ends = np.cumsum(lengths)
    positions: Indices = np.repeat(starts - ends + lengths, lengths)
    positions += np.arange(len(positions))
    return positions


def _digits(column: Array) -> tuple[Integers, int]:
    """Integers from 0 that are equal where the entries are, and a bound on them."""
    if column.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            whole = column.astype(np.int64)
        column, bits = whole, column.view(np.int64)
        if (differs := whole.astype(np.float64).view(np.int64) != bits).any():
            zeros = (bits[differs] == -(2**63)).all() and np.abs(whole).max() < 2**61
            column = 2 * whole + differs if zeros else bits  # -0.0 is not 0.0
    low, high = int(column.min()), int(column.max())
    if high - low < 2**24:
        return column - low, high - low + 1
    return _ranks(column, 2**64)


def _ranks(key: Integers, bound: int) -> tuple[Integers, int]:
    if bound > 4 * len(key) + 4096:
        values, ranks = np.unique(key, return_inverse=True)
        return ranks, len(values)
    present = np.zeros(bound, bool)
    present[key] = True
    values = np.flatnonzero(present)
    table = np.empty(bound, np.int64)
    table[values] = np.arange(len(values))
    return table[key], len(values)


def rounded(values: Array) -> NDArray[np.uint64]:
    """The bits of floats but for the last 10, in which sums in another order may differ."""
    return ((values + 0.0).view(np.uint64) + np.uint64(2**9)) >> np.uint64(10)


def hashed_rows(*columns: Array) -> NDArray[np.uint64]:
    """A 64-bit hash of each row of integers, with the finaliser of SplitMix64."""
    mixed = np.zeros(columns[0].shape, np.uint64)
    for column in columns:
        mixed = mixed + column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        mixed ^= mixed >> np.uint64(31)
    return mixed
