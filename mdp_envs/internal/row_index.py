"""Looking up rows of numbers among many, with no Python object for each."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray

from mdp_envs.internal.types import Array, Indices, Mask

Words = NDArray[np.uint64]


class RowIndex:
    """The rows of some columns, sorted by a hash. Every match is confirmed on the numbers.

    Attributes
    ----------
    first : integer array ``(n,)``
        For each row, the first row that equals it.
    """

    def __init__(self, columns: Sequence[Array]) -> None:
        self._columns = columns
        for salt in count(1):  # until no two different rows have the same hash
            hashes = _hashes(columns, salt)
            order = np.argsort(hashes)
            hashes = hashes[order]
            starts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
            self._salt, self._hashes = salt, hashes[starts]
            self._rows = np.minimum.reduceat(order, starts)
            self.first = np.empty(len(order), np.intp)
            self.first[order] = self._rows.repeat(np.diff(starts, append=len(order)))
            later = np.flatnonzero(self.first != np.arange(len(order)))
            if self._agree(self.first[later], [column[later] for column in columns]).all():
                return

    def find(self, columns: Sequence[Array]) -> Indices:
        """The first row that equals each of these, or -1. The columns have the stored types."""
        places = self._hashes[:-1].searchsorted(_hashes(columns, self._salt))
        rows = self._rows[places]
        return np.where(self._agree(rows, columns), rows, -1)

    def _agree(self, rows: Indices, columns: Sequence[Array]) -> Mask:
        agree = np.ones(len(rows), bool)
        for own, other in zip(self._columns, columns, strict=True):
            agree &= _words(own[rows]) == _words(other)
        return agree


def _words(column: Array) -> Words:
    """64 bits for each number, which are equal where the numbers are. Adding 0 removes -0.0."""
    if column.dtype.kind == "f":
        return np.add(column, 0.0, dtype=np.float64).view(np.uint64)
    return column.astype(np.uint64)


def _hashes(columns: Sequence[Array], salt: int) -> Words:
    hashes = np.full(len(columns[0]), salt, np.uint64)
    for column in columns:
        hashes += _words(column)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15 + 2 * salt)
        hashes ^= hashes >> np.uint64(29)
    return hashes
