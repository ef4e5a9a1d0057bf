"""Arrays that grow, and a hash table of rows. Both can be cut back to an earlier size."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mdp_envs.internal.jit import inline, kernel
from mdp_envs.internal.types import Array, Integers


class Growing:
    """An array to whose first axis rows are added."""

    def __init__(self, dtype: DTypeLike, *shape: int) -> None:
        self.buffer, self.size = np.empty((16, *shape), dtype), 0

    def __len__(self) -> int:
        return self.size

    @property
    def values(self) -> Array:
        """A view of the rows, which is valid until more are added."""
        return self.buffer[: self.size]

    def reserve(self, count: int) -> None:
        """Make room for so many more rows. Room that is never written takes no memory."""
        if self.size + count > len(self.buffer):
            old, room = self.values, max(self.size + count, 2 * self.size)
            self.buffer = np.empty((room, *old.shape[1:]), old.dtype)
            self.buffer[: self.size] = old

    def add(self, count: int, rows: Array | float) -> None:
        """Add ``count`` rows."""
        self.reserve(count)
        self.buffer[self.size : self.size + count] = rows
        self.size += count

    def cut(self, size: int) -> None:
        """Drop the rows from ``size`` on."""
        self.size = size


class RowIndex:
    """Numbers the distinct rows of 64-bit columns in the order in which they are met.

    Floats are equal if their bits are. ``keys`` has the rows, and ``labels`` what `label` gave.
    """

    def __init__(self, are_floats: Sequence[bool]) -> None:
        self.are_floats = tuple(are_floats)
        self.keys, self.labels = Growing(np.int64, len(are_floats)), Growing(np.int32)
        self._slots = np.zeros(64, np.int32)  # a row's number plus 1, or 0

    def __len__(self) -> int:
        return len(self.keys)

    def number(self, columns: Sequence[Array], size: int) -> tuple[Array, Integers]:
        """The number of each row, and the position of the first row with each new number."""
        rows, before = _stacked(columns, size), len(self)
        numbers, firsts, done = np.empty(size, np.int32), np.empty(size, np.int64), 0
        while True:
            self.keys.reserve(len(self._slots) // 2 - len(self))
            state = self._slots, self.keys.buffer, len(self)
            done, self.keys.size = _insert(*state, rows, done, numbers, firsts, before)
            if done == size:
                return numbers, firsts[: len(self) - before]
            self._slots = np.zeros(4 * len(self._slots), np.int32)
            _refill(self._slots, self.keys.values)

    def label(self, columns: Sequence[Array], size: int, start: int) -> tuple[Array, Integers]:
        """As `number`, for indices that share one count. New rows get labels from ``start``."""
        numbers, firsts = self.number(columns, size)
        self.labels.add(len(firsts), np.arange(start, start + len(firsts)))
        return self.labels.values[numbers], firsts

    def find(self, row: Integers) -> int | None:
        """The number of one row, if it has been met."""
        found = int(self._slots[_slot(self._slots, self.keys.buffer, row.reshape(-1, 1).copy(), 0)])
        return found - 1 if found else None

    def columns(self, chosen: Array | slice) -> list[Array]:
        """The columns of some rows."""
        rows = self.keys.values[chosen].T.copy()
        return [x.view(np.float64) if f else x for x, f in zip(rows, self.are_floats, strict=True)]

    def cut(self, size: int) -> None:
        """Forget the rows from the number ``size`` on."""
        if size < len(self):
            self._slots[self._slots > size] = 0  # no earlier row was placed past one of these
            self.keys.cut(size)
            self.labels.cut(min(size, len(self.labels)))


def _stacked(columns: Sequence[Array], size: int) -> Integers:
    rows = np.empty((len(columns), size), np.int64)
    for row, column in zip(rows, columns, strict=True):
        row[:] = column.view(np.int64)
    return rows


@inline
def _mixed(state: np.uint64, word: np.int64) -> np.uint64:
    product = (state ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
    return product ^ (product >> np.uint64(29))  # type: ignore[no-any-return]


@inline
def _home(state: np.uint64, n_slots: int) -> np.int64:
    return np.int64((state * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(32)) & (n_slots - 1)


@kernel
def _slot(slots: Array, keys: Integers, rows: Integers, case: int) -> int:
    """The slot that holds a row, or else the empty one where it belongs."""
    state = np.uint64(0)
    for column in range(len(rows)):
        state = _mixed(state, rows[column, case])
    slot = _home(state, len(slots))
    while slots[slot]:
        column, number = 0, slots[slot] - 1
        while column < len(rows) and keys[number, column] == rows[column, case]:
            column += 1
        if column == len(rows):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot  # type: ignore[return-value]


@kernel
def _insert(
    slots: Array,
    keys: Integers,
    count: int,
    rows: Integers,
    done: int,
    numbers: Array,
    firsts: Integers,
    before: int,
) -> tuple[int, int]:
    """Number the rows from ``done`` on, until the slots are half full."""
    for case in range(done, rows.shape[1]):
        slot = _slot(slots, keys, rows, case)
        if not slots[slot]:
            if 2 * count >= len(slots):
                return case, count
            for column in range(len(rows)):
                keys[count, column] = rows[column, case]
            firsts[count - before] = case
            count += 1
            slots[slot] = count
        numbers[case] = slots[slot] - 1
    return rows.shape[1], count


@kernel
def _refill(slots: Array, keys: Integers) -> None:
    for number in range(len(keys)):
        state = np.uint64(0)
        for column in range(keys.shape[1]):
            state = _mixed(state, keys[number, column])
        slot = _home(state, len(slots))
        while slots[slot]:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = number + 1
