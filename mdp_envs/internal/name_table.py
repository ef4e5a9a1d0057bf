"""Names that are made of numbers, held as one array for each number."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from numbers import Number
from typing import Self, TypeAlias

import numpy as np

from mdp_envs.internal.row_index import RowIndex
from mdp_envs.internal.types import Array, Floats

Form: TypeAlias = "int | tuple[Form, ...]"
END = 0  # the count of a name ``(key, "end")``


class NameTable:
    """Distinct names, each of which becomes a Python object only when it is asked for.

    Parameters
    ----------
    form : int or nested tuples of ints
        A *key*, with the position of a column in the place of each number.
    columns : arrays ``(n,)``
        Booleans, integers or floats.
    counts : integer array ``(n,)``, optional
        Tells apart the names that share a key. A name is ``key`` where its count is 1,
        ``(key, "end")`` where it is `END`, and ``(key, count)`` elsewhere.
    """

    def __init__(self, form: Form, columns: Sequence[Array], counts: Array | None = None) -> None:
        self.form, self.columns, self.counts = form, tuple(columns), counts

    @classmethod
    def of_rows(cls, rows: Array) -> Self:
        """One flat tuple for each row."""
        return cls(tuple(range(rows.shape[1])), list(rows.T))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, index: int) -> Hashable:
        key = _key(self.form, [column.item(index) for column in self.columns])
        return key if self.counts is None else counted(key, self.counts.item(index))

    def __iter__(self) -> Iterator[Hashable]:
        keys = self._keys(self.form)
        return keys if self.counts is None else map(counted, keys, self.counts.tolist())

    def __contains__(self, name: object) -> bool:
        return self.find(name) is not None

    def take(self, indices: Array | slice) -> Self:
        """The table of some of these names."""
        counts = None if self.counts is None else self.counts[indices]
        return type(self)(self.form, [column[indices] for column in self.columns], counts)

    def numbers(self) -> Floats:
        """``(n, D)``: the numbers in each key."""
        return np.stack(self.columns, axis=1, dtype=np.float64)

    def integer_rows(self) -> Array | None:
        """``(n, D)``: the names, if each is a flat tuple of integers of one type."""
        flat = self.counts is None and self.form == tuple(range(len(self.columns)))
        first = self.columns[0].dtype
        if flat and first.kind in "iu" and all(column.dtype == first for column in self.columns):
            return np.stack(self.columns, axis=1)
        return None

    def are_distinct(self) -> bool:
        """Whether no name occurs twice."""
        return np.array_equal(self._index.first, np.arange(len(self)))

    def find(self, name: object) -> int | None:
        """The index of the name that equals ``name``, or None."""
        numbers, count = leaves(self.form, name), 1
        if numbers is None and isinstance(name, tuple) and len(name) == 2:
            numbers = leaves(self.form, name[0])
            count = END if isinstance(name[1], str) else name[1]
        if numbers is None or not isinstance(count, Number):
            return None
        values = [*(numbers[k] for k in range(len(self.columns))), count]
        try:
            with np.errstate(all="ignore"):
                pairs = zip(values, self._compared, strict=False)
                row = [np.array([value]).real.astype(column.dtype) for value, column in pairs]
        except (OverflowError, TypeError, ValueError):
            return None
        index = int(self._index.find(row)[0])
        return index if index >= 0 and self[index] == name else None  # a cast may have rounded

    @property
    def _compared(self) -> tuple[Array, ...]:
        return self.columns if self.counts is None else (*self.columns, self.counts)

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self._compared)

    def _keys(self, form: Form) -> Iterator[Hashable]:
        if not isinstance(form, tuple):
            return iter(self.columns[form].tolist())
        return zip(*map(self._keys, form), strict=True) if form else repeat((), len(self))


def counted(key: Hashable, count: int) -> Hashable:
    """The name that has this key and this count."""
    return key if count == 1 else (key, "end" if count == END else count)


def leaves(form: Form, key: object) -> dict[int, object] | None:
    """The number that ``key`` has for each column, or None if it is not of this form."""
    if not isinstance(form, tuple):
        return {form: key} if isinstance(key, Number | np.bool_) else None
    if not isinstance(key, tuple) or len(key) != len(form):
        return None
    found: dict[int, object] = {}
    for part in map(leaves, form, key):
        if part is None:
            return None
        found |= part
    return found


def _key(form: Form, numbers: Sequence[Hashable]) -> Hashable:
    return tuple(_key(part, numbers) for part in form) if isinstance(form, tuple) else numbers[form]
