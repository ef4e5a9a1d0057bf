"""Arrays that grow, and a hash table of rows. Both can be cut back to an earlier size."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mdp_envs.internal.jit import inline, kernel
from mdp_envs.internal.threads import in_parallel
from mdp_envs.internal.types import Array, Integers

_LEAST_BOXED, _MOST_CELLS_PER_ROW = 2**12, 16
_MOST_SPARE = 2**25  # rows; up to here an array grows eightfold, as copies are costly
_BATCH = 256  # rows whose slots and keys are fetched together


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
            old, room = (
                self.values,
                self.size + max(count, self.size, min(7 * self.size, _MOST_SPARE)),
            )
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


class _Box:
    """A cache with a cell for each row of small integers. It spares most misses of the CPU's."""

    def __init__(self) -> None:
        self.numbers = np.zeros(0, np.int32)  # a row's number plus 1, or 0
        self._ranges: list[tuple[int, int]] = []

    def cells(self, columns: Sequence[Array], n_known: int) -> Integers | None:
        """The cell of each row, or None if the rows are too far apart. The box grows to fit."""
        if not columns or any(column.dtype.kind == "f" for column in columns):
            return None
        needed = [(int(column.min()), int(column.max()) + 1) for column in columns]
        ranges = list(map(_widened, self._ranges or needed, needed))
        n_cells = math.prod(end - first for first, end in ranges)
        if n_cells > _MOST_CELLS_PER_ROW * (n_known + len(columns[0])):
            return None
        if ranges != self._ranges:
            self._ranges, self.numbers = ranges, np.zeros(n_cells, np.int32)
        cells = columns[0] - ranges[0][0]
        for column, (first, end) in zip(columns[1:], ranges[1:], strict=True):
            cells *= end - first
            cells += column - first if first else column
        return cells


def _widened(old: tuple[int, int], new: tuple[int, int]) -> tuple[int, int]:
    spare = (old[1] - old[0]) // 8
    return old[0] if new[0] >= old[0] else new[0] - spare, old[1] if new[1] <= old[1] else new[
        1
    ] + spare


class RowIndex:
    """Numbers the distinct rows of 64-bit columns in the order in which they are met.

    Floats are equal if their bits are. ``keys`` has the rows, and ``labels`` what `label` gave.
    """

    def __init__(self, are_floats: Sequence[bool]) -> None:
        self.are_floats = tuple(are_floats)
        self.keys, self.labels = Growing(np.int64, len(are_floats)), Growing(np.int32)
        self._slots = np.zeros(64, np.int32)  # a row's number plus 1, or 0
        self._box = _Box()

    def __len__(self) -> int:
        return len(self.keys)

    def number(self, columns: Sequence[Array], size: int) -> tuple[Array, Integers]:
        """The number of each row, and the position of the first row with each new number."""
        cells = self._box.cells(columns, len(self)) if size >= _LEAST_BOXED else None
        if cells is None:
            return self._hashed(columns, size)
        numbers = self._box.numbers.take(cells) - 1
        missing = np.flatnonzero(numbers < 0)
        self._box.numbers[cells[missing[::-1]]] = -1 - missing[::-1]  # the first of each stays
        distinct = missing[self._box.numbers[cells[missing]] == -1 - missing]
        found, firsts = self._hashed([column[distinct] for column in columns], len(distinct))
        self._box.numbers[cells[distinct]] = found + 1
        numbers[missing] = self._box.numbers[cells[missing]] - 1
        return numbers, distinct[firsts]

    def _hashed(self, columns: Sequence[Array], size: int) -> tuple[Array, Integers]:
        rows, before = _stacked(columns, size), len(self)
        numbers, hashes = np.empty(size, np.int32), np.empty(size, np.uint64)
        arguments = self._slots, self.keys.buffer, rows, hashes, numbers
        in_parallel(_look_up, size, size * len(columns), *arguments)
        firsts, done = np.empty(size, np.int64), 0
        while True:
            self.keys.reserve(len(self._slots) // 2 - len(self))
            arguments = self._slots, self.keys.buffer, rows, hashes, numbers
            done, self.keys.size = _insert(done, len(self), *arguments, firsts, before)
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
        number, hashes = np.empty(1, np.int32), np.empty(1, np.uint64)
        _look_up(0, 1, self._slots, self.keys.buffer, row.reshape(-1, 1).copy(), hashes, number)
        return None if number[0] < 0 else int(number[0])

    def columns(self, chosen: Array | slice) -> list[Array]:
        """The columns of some rows."""
        rows = self.keys.values[chosen].T.copy()
        return [x.view(np.float64) if f else x for x, f in zip(rows, self.are_floats, strict=True)]

    def cut(self, size: int) -> None:
        """Forget the rows from the number ``size`` on."""
        if size < len(self):
            self._slots[self._slots > size] = 0  # no earlier row was placed past one of these
            self._box = _Box()
            self.keys.cut(size)
            self.labels.cut(min(size, len(self.labels)))


def _stacked(columns: Sequence[Array], size: int) -> Integers:
    rows = np.empty((len(columns), size + 8), np.int64)  # so the columns share no cache sets
    for row, column in zip(rows, columns, strict=True):
        row[:size] = column.view(np.int64)
    return rows


@inline
def _mixed(state: np.uint64, word: np.int64) -> np.uint64:
    product = (state ^ np.uint64(word)) * np.uint64(0x9E3779B97F4A7C15)
    return product ^ (product >> np.uint64(29))  # type: ignore[no-any-return]


@inline
def _home(state: np.uint64, n_slots: int) -> np.uint64:
    return (state * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(32) & np.uint64(n_slots - 1)


@inline
def _slot(slots: Array, keys: Integers, rows: Integers, case: int, state: np.uint64) -> np.uint64:
    """The slot that holds a row, or else the empty one where it belongs."""
    slot = _home(state, len(slots))
    while slots[slot]:
        number, differences = np.uint64(slots[slot] - 1), 0
        for column in range(len(rows)):
            differences |= keys[number, column] ^ rows[column, case]
        if not differences:
            break
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot


@kernel
def _look_up(
    first: int,
    last: int,
    slots: Array,
    keys: Integers,
    rows: Integers,
    hashes: Array,
    numbers: Array,
) -> None:
    """Hash some rows, and give each its number or -1.

    The short loops read the likeliest slots and keys, so that their cache misses overlap.
    """
    for begin in range(first, last, _BATCH):
        end = min(begin + _BATCH, last)
        states, found = hashes[begin:end], numbers[begin:end]
        states[:] = 0
        for column in range(len(rows)):
            words = rows[column, begin:end]
            for case in range(len(states)):
                states[case] = _mixed(states[case], words[case])
        for case in range(len(states)):
            found[case] = slots[_home(states[case], len(slots))]
        for case in range(len(states) if len(rows) else 0):
            found[case] = keys[max(found[case] - 1, 0), 0] + keys[max(found[case] - 1, 0), -1]
        for case in range(len(states)):
            found[case] = slots[_slot(slots, keys, rows, begin + case, states[case])] - 1


@kernel
def _insert(
    done: int,
    count: int,
    slots: Array,
    keys: Integers,
    rows: Integers,
    hashes: Array,
    numbers: Array,
    firsts: Integers,
    before: int,
) -> tuple[int, int]:
    """Number the rows from ``done`` on that were not found, until the slots are half full."""
    for case in range(done, len(numbers)):
        if numbers[case] >= 0:
            continue
        slot = _slot(slots, keys, rows, case, hashes[case])
        if not slots[slot]:
            if 2 * count >= len(slots):
                return case, count
            for column in range(len(rows)):
                keys[count, column] = rows[column, case]
            firsts[count - before] = case
            count += 1
            slots[slot] = count
        numbers[case] = slots[slot] - 1
    return len(numbers), count


@kernel
def _refill(slots: Array, keys: Integers) -> None:
    for number in range(len(keys)):
        state = np.uint64(0)
        for column in range(keys.shape[1]):
            state = _mixed(state, keys[number, column])
        slot = _home(state, len(slots))
        while slots[slot]:
            slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
        slots[slot] = number + 1
