"""Storing one part of an observation, such as one key of a ``Dict``, for every state."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from gymnasium import spaces
from numpy.typing import ArrayLike

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.types import Array, Indices, Space

Path = tuple[Any, ...]  # the keys and positions that lead to one part of an observation
# New values from old ones and their positions in the flattened part, entry by entry.
Rescaling = Callable[[Array, Indices], Array]

CHUNK_ENTRIES = 2**20  # bounds the scratch memory, however wide an observation is
_NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_LEAST_SPARSE_WIDTH, _MOST_SPARSE_SHARE = 64, 1 / 8


def parts(space: Space, path: Path = ()) -> Iterator[tuple[Path, Space]]:
    """The spaces inside nested ``Dict`` and ``Tuple`` spaces, each with the way to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for step, part in subspaces(space):
            yield from parts(part, (*path, step))
    else:
        yield path, space


def subspaces(space: spaces.Dict | spaces.Tuple) -> Iterable[tuple[Any, Space]]:
    """The spaces directly inside ``space``, each with its key or position."""
    return space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)


def pick(value: Any, path: Path) -> Any:
    """The part of an observation, or of a batch, at the end of ``path``."""
    for step in path:
        value = value[step]
    return value


def join(space: Space, values: Iterator[Any]) -> Any:
    """The observation or batch whose parts are ``values``, in the order of `parts`."""
    if isinstance(space, spaces.Dict):
        return {key: join(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(join(part, values) for part in space.spaces)
    return next(values)


def key_orders(space: Space, value: Any, path: Path = ()) -> dict[Path, list[Any]]:
    """The order of the keys of each dict in ``value``, where it is not that of the space."""
    orders: dict[Path, list[Any]] = {}
    if isinstance(space, spaces.Dict) and isinstance(value, Mapping):
        own = [key for key in value if key in space.spaces]
        if len(own) < len(value):
            warn_user(
                f"The observation has the keys {list(value)}, but agents are shown only those of "
                f"its space, {own}. Add the others to observation_space."
            )
        orders = {path: own} if own != list(space.spaces) else {}
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for step, part in subspaces(space):
            orders |= key_orders(part, value[step], (*path, step))
    return orders


def hashable(value: Any) -> Hashable:
    """``value`` with tuples for its arrays, lists and dicts, and Python's numbers for NumPy's."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.values())
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


def column_for(space: Space) -> "Column":
    """An empty column that suits ``space``."""
    return NumberColumn(space) if isinstance(space, _NUMERIC) else Column(space)


class Column:
    """Values of any kind, such as text. Call `add` once per state, and then `close`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._values: Any = []

    def add(self, value: Any) -> None:
        """Store a copy, as a wrapper may write each observation into the same buffer."""
        self._values.append(deepcopy(value))

    def close(self) -> None:
        """Finish storing."""

    def one(self, state: int) -> Any:
        """A new object that holds the value of one state, in the form that it was given."""
        return deepcopy(self._values[state])

    def batch(self, states: Indices) -> Any:
        """The values of n states, as a vector environment stacks them."""
        return tuple(map(self.one, states))

    def signatures(self, batch: Any = None) -> list[Hashable]:
        """Objects that are equal where values are, for a batch or by default for every state."""
        return [hashable(value) for value in (self._values if batch is None else batch)]

    def taken(self, states: Indices) -> Self:
        """The column of the values of these states."""
        new = copy(self)
        listed = isinstance(self._values, list)
        new._values = (
            list(map(self._values.__getitem__, states)) if listed else self._values[states]
        )
        return new

    def same_as(self, other: "Column") -> bool:
        """Whether ``other`` holds the same values."""
        # Sparse signatures are differences from the first value, so that must agree too.
        return (
            hashable(self.one(0)) == hashable(other.one(0))
            and self.signatures() == other.signatures()
        )


class NumberColumn(Column):
    """Arrays of one shape.

    Wide ones that differ from the first in few entries, such as one-hot vectors and pictures of a
    grid, are stored as those entries, so that memory stays linear in the number of states.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._width = int(np.prod(space.shape or ()))
        self._pending: list[Array] = []
        self._first: Any = None  # the flattened first value, if the others are stored sparsely
        self._shape, self._kind = space.shape, np.ndarray

    @classmethod
    def of(cls, space: Space, rows: Any) -> Self:
        """A closed column of ``(n, width)`` rows: an array, or a CSR matrix of their nonzeros."""
        column = cls(space)
        column._values = rows
        if sp.issparse(rows):
            column._first = np.zeros(column._width, rows.dtype)
        return column

    def add(self, value: Any) -> None:
        array = np.array(value)
        if array.size != self._width or array.dtype.kind not in "biuf":
            raise ValueError(f"{value!r:.100} does not fit the space {self.space}")
        if not (self._pending or self._values):
            self._shape, self._kind = array.shape, type(value)
        self._pending.append(array.ravel())
        if len(self._pending) * (self._width + 16) >= CHUNK_ENTRIES:
            self._store_pending()

    def close(self) -> None:
        if self._pending:
            self._store_pending()
        chunks = self._values
        self._values = np.concatenate(chunks) if self._first is None else sp.vstack(chunks, "csr")
        self._warn_if_cut()

    def with_rows(self, rows: Array) -> Self:
        """The column of the ``(n, width)`` entries ``rows``, in the form of this one's values."""
        new = copy(self)
        new._values, new._first = rows.reshape(len(rows), self._width), None
        return new

    def filled(self, rows: Array) -> Self:
        """`with_rows`, in this column's type if that changes no entry and makes no float whole."""
        dtype = self._values.dtype
        if rows.dtype != dtype and (dtype.kind == "f" or rows.dtype.kind != "f"):
            with np.errstate(over="ignore"):
                cast = rows.astype(dtype)
            rows = cast if np.array_equal(cast, rows) else rows
        new = self.with_rows(rows)
        new._warn_if_cut()
        return new

    @property
    def is_dense(self) -> bool:
        """Whether every entry is stored."""
        return self._first is None

    def entries(self, n: int) -> Array:
        """``(n, width)``: the flattened values of the first n states."""
        return self._values[:n] if self.is_dense else self._rows(np.arange(n))

    def compared(self, batch: ArrayLike | None = None) -> Array:
        """Rows that have equal bytes where values are equal. The default is a dense column's."""
        rows = self._values if batch is None else np.asarray(batch).reshape(-1, self._width)
        return self._comparable(rows)

    def same_as(self, other: Column) -> bool:
        if not (self.is_dense and isinstance(other, NumberColumn) and other.is_dense):
            return super().same_as(other)
        return hashable(self.one(0)) == hashable(other.one(0)) and np.array_equal(
            self.compared().view(np.uint8), other.compared().view(np.uint8)
        )

    def one(self, state: int) -> Any:
        rows = self._values
        if self._first is None:
            array = rows[state].copy()
        else:  # SciPy's own indexing takes far longer than a step
            array, row = self._first.astype(rows.dtype), slice(*rows.indptr[state : state + 2])
            array[rows.indices[row]] = rows.data[row]
        array = array.reshape(self._shape)
        if issubclass(self._kind, np.ndarray):
            return array
        return tuple(array.tolist()) if issubclass(self._kind, tuple) else array.tolist()

    def batch(self, states: Indices) -> Array:
        rows = self._rows(states).astype(self.space.dtype, copy=False)
        return rows.reshape(len(states), *self.space.shape or ())

    def signatures(self, batch: Any = None) -> list[Hashable]:
        if self._first is None:
            dense = self.compared(batch)
            return dense.view(f"V{dense.itemsize * self._width}").ravel().tolist()
        first = self._comparable(self._first)
        rows = self._values if batch is None else _differences(self.compared(batch), first)
        values = self._comparable(rows.data)
        differs = values != first[rows.indices]
        pairs = np.rec.fromarrays([rows.indices[differs].astype(np.int64), values[differs]])
        ends = (np.append(0, differs.cumsum())[rows.indptr] * pairs.itemsize).tolist()
        return list(map(pairs.tobytes().__getitem__, map(slice, ends, ends[1:])))

    def rescaled(self, rescaling: Rescaling) -> Self:
        """The column of float32 arrays that ``rescaling`` makes of this one."""
        new, everywhere = copy(self), np.arange(self._width)
        new.space = spaces.Box(-np.inf, np.inf, self.space.shape)
        new._shape, new._kind = self.space.shape, np.ndarray
        if self._first is None:
            new._values = rescaling(self._values, everywhere)
        else:
            old, new._first = self._values, rescaling(self._first, everywhere)
            entries = rescaling(old.data, old.indices), old.indices, old.indptr
            new._values = sp.csr_array(entries, shape=old.shape)
        return new

    def _comparable(self, values: Array) -> Array:
        """``values`` in one type, so that equal numbers have equal bytes. Adding 0 removes -0.0."""
        rounded = np.ascontiguousarray(values, self.space.dtype)
        return rounded + 0 if rounded.dtype.kind == "f" else rounded

    def _warn_if_cut(self) -> None:
        values = self._values if self._first is None else np.append(self._values.data, self._first)
        if np.dtype(self.space.dtype).kind != "f" and (self._comparable(values) != values).any():
            warn_user(
                f"Some observations do not fit the integer type of their space, {self.space}. In a "
                "batch they are cut to it, as vector environments do. Set a space of floats."
            )

    def _store_pending(self) -> None:
        rows, self._pending = np.array(self._pending), []
        if not self._values and self._width >= _LEAST_SPARSE_WIDTH:
            few = np.count_nonzero(rows != rows[0]) <= _MOST_SPARSE_SHARE * rows.size
            self._first = rows[0].copy() if few else None
        self._values.append(rows if self._first is None else _differences(rows, self._first))

    def _rows(self, states: Indices) -> Array:
        if self._first is None:
            return self._values[states]
        entries = self._values[states].tocoo()
        rows = np.tile(self._first.astype(entries.dtype), (len(states), 1))
        rows[entries.row, entries.col] = entries.data
        return rows


def _differences(rows: Array, first: Array) -> sp.csr_array:
    """The entries of ``rows`` that differ from ``first``. Zeros among them are stored."""
    flat = np.flatnonzero(rows != first)
    starts = flat.searchsorted(np.arange(len(rows) + 1) * len(first))
    values = rows.ravel()[flat].astype(np.float32 if rows.dtype == np.float16 else rows.dtype)
    return sp.csr_array((values, flat % len(first), starts), shape=rows.shape)
