"""A list of records that takes them one by one or as columns, at the cost of their bytes."""

from collections.abc import Iterator
from struct import Struct
from typing import Any

import numpy as np

from mdp_envs.internal.types import Array


class Records:
    """Records with a few numbers each, which are added one by one or as columns."""

    def __init__(self, **formats: str) -> None:
        self._dtype = np.dtype([(name, f"={each}") for name, each in formats.items()])
        self._packing, self._data = Struct("=" + "".join(formats.values())), bytearray()

    def __len__(self) -> int:
        return len(self._data) // self._dtype.itemsize

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return self._packing.iter_unpack(bytes(self._data))

    @property
    def nbytes(self) -> int:
        """The memory that the records take."""
        return len(self._data)

    def add(self, *record: Any) -> None:
        """Add one record."""
        self._data += self._packing.pack(*record)

    def extend(self, size: int, *columns: Any) -> None:
        """Add many."""
        records = np.empty(size, self._dtype)
        for name, column in zip(self._dtype.names or (), columns, strict=True):
            records[name] = column
        self._data += records.data

    def since(self, start: int = 0) -> dict[str, Array]:
        """A copy of each column."""
        records = np.frombuffer(self._data, self._dtype)[start:]
        return {name: records[name].copy() for name in self._dtype.names or ()}
