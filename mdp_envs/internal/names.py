"""The names of a model's states or actions."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from copy import copy
from functools import cached_property
from itertools import count
from numbers import Integral, Real
from typing import Any, Self, TypeGuard

import numpy as np

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.name_table import NameTable
from mdp_envs.internal.pickles import formerly
from mdp_envs.internal.resolver import Spelling
from mdp_envs.internal.types import Floats, Indices

_MOST_IN_A_DICT = 2**14  # names in a table; a dict finds one sooner, but needs an object for each


@formerly("mdp_envs._names.Names")
class Names:
    """The names of ``size`` things of one ``kind``, "state" or "action".

    A two-dimensional integer array stands for one tuple per row. It is held as a `NameTable`, so
    that a large grid costs no Python objects. A table that is given is taken without a check.
    """

    has_end = False  # whether the last state is an added end, whose name is not among those given
    end: Hashable = None  # that state's name, where the others have names

    def __init__(self, kind: str, size: int, given: Iterable[Hashable] | None) -> None:
        self.kind, self.size = kind, size
        self._given = None if given is None else self._checked(given)

    def __getstate__(self) -> dict[str, object]:
        kept = ("kind", "size", "_given", "has_end", "end")
        return {name: value for name, value in vars(self).items() if name in kept}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if isinstance(rows := state["_given"], np.ndarray):  # as releases 0.1 and 0.2 held a grid
            self._given = NameTable.of_rows(rows)

    def first(self, size: int) -> Self:
        """The names of the first ``size`` things, none of which is an added end."""
        names = copy(self)
        names.size, names.has_end, names.end = size, False, None
        if self._given is not None and size < len(self._given):
            given = self._given
            names._given = given.take(slice(size)) if isinstance(given, NameTable) else given[:size]
        return names

    def take(self, indices: Indices) -> "Names":
        """The names of some distinct things, none of which is an added end."""
        if self.table is not None:
            return Names(self.kind, len(indices), self.table.take(indices))
        chosen = map(self.name, indices.tolist()) if self.named else None
        return Names(self.kind, len(indices), chosen)

    def with_end(self, name: Hashable = None) -> Self:
        """These names and one more, for an added end state: ``name`` if it is free, or "end"."""
        names = copy(self)
        names.size, names.has_end = self.size + 1, True
        if (taken := self._given) is not None:
            numbered = ("end" if n == 1 else f"end {n}" for n in count(1))
            free = name is not None and name not in taken
            names.end = name if free else next(each for each in numbered if each not in taken)
        return names

    @property
    def named(self) -> bool:
        """Whether the model gave names at all."""
        return self._given is not None

    @property
    def table(self) -> NameTable | None:
        """The given names, if they are held as arrays. An added end is not among them."""
        return self._given if isinstance(self._given, NameTable) else None

    @cached_property
    def all(self) -> tuple[Hashable, ...] | None:
        """Every name, or None."""
        if self._given is None:
            return None
        return (*self._given, self.end) if self.has_end else tuple(self._given)

    @cached_property
    def coordinates(self) -> Floats:
        """``(size, D)``: the numbers that the names are made of, or else the index.

        An added end lies one past the other states on every axis.
        """
        names, n = self._given, self.size - 1 if self.has_end else self.size
        if isinstance(names, NameTable):
            coordinates = names.numbers()
        else:
            numbers = names if names is not None and _numeric(names) else np.arange(n)
            coordinates = np.array(numbers, dtype=np.float64).reshape(n, -1)
        if self.has_end:
            coordinates = np.vstack([coordinates, coordinates.max(axis=0) + 1])
        coordinates.flags.writeable = False
        return coordinates

    def name(self, index: int) -> Hashable:
        """The name of one thing, which is its index where the model gave none."""
        if self.has_end and self.named and index in (-1, self.size - 1):
            return self.end
        return int(index) if self._given is None else self._given[index]

    def label(self, index: int) -> str:
        """``state 'worn'`` or ``state 3``, for messages."""
        return f"{self.kind} {self.name(index)!r}"

    def listing(self, indices: Iterable[int], most: int = 5) -> str:
        """``states 'a', 'b' and 7 more``, for messages."""
        chosen = np.asarray(indices)
        shown = ", ".join(repr(self.name(i)) for i in chosen[:most])
        rest = f" and {len(chosen) - most:,} more" if len(chosen) > most else ""
        kind = self.kind if len(chosen) == 1 else f"{self.kind}s"
        return f"{kind} {shown}{rest}"

    @cached_property
    def spelling(self) -> Spelling:
        """The given names, for the resolver. It is empty if the model gave none."""
        return Spelling(self.all or ())

    def index(self, name: object) -> int:
        """The index of the thing called ``name``. Without names, an index is its own name."""
        if self._given is None:
            return self.position(name, self.kind)
        if (index := self._find(name)) is None:
            raise self.unknown(name)
        return index

    def unknown(self, name: object) -> ValueError:
        """The refusal of a name that the model does not have."""
        return ValueError(
            f"No {self.kind} is named {name!r}. The model has {self.listing(np.arange(self.size))}."
        )

    def position(self, value: object, argument: str) -> int:
        """The index that an argument means: an integer is an index, anything else a name."""
        if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
            value = value.item()
        if _is_integer(value):
            if not 0 <= int(value) < self.size:
                raise ValueError(
                    f"{argument} is {value}, but the {self.kind}s are 0 to {self.size - 1}."
                )
            return int(value)
        if self._given is None:
            raise TypeError(
                f"{argument} is {value!r}, but the {self.kind}s have no names. "
                f"Give an integer from 0 to {self.size - 1}."
            )
        return self.index(value)

    def warn_of_indices(self, **arguments: Any) -> None:
        """Warn where ``initial``, ``terminal`` or ``exits`` holds indices that are names too."""
        for argument, given in arguments.items():
            listed = argument != "initial" and isinstance(given, Collection)
            chosen = given if listed and getattr(given, "ndim", 1) != 0 else [given]
            if not all(_is_integer(i) and 0 <= i < self.size and self.has(i) for i in chosen):
                continue
            for index in [i for i in chosen if self.name(i) != i][:1]:
                warn_user(
                    f"Integers in {argument} are indices from 0, and the states are named by other "
                    f"integers: {index} means {self.label(index)}. One "
                    f"{'boolean' if listed else 'probability'} per state is never in doubt, such "
                    f"as [name == {index} for name in state_names]."
                )

    def has(self, name: object) -> bool:
        """Whether ``name`` is one of the given names."""
        if self.table is not None and not isinstance(name, tuple) and not self.has_end:
            return name in self.table  # no tuple is made
        return self._find(name) is not None

    def _find(self, name: object) -> int | None:
        table = self.table
        if table is None or self.size <= _MOST_IN_A_DICT:
            return self.spelling.index(name)
        index = table.find(name)
        if index is None and self.has_end and Spelling([self.end]).index(name) is not None:
            return self.size - 1
        return index

    def _checked(self, given: Iterable[Hashable]) -> tuple[Hashable, ...] | NameTable:
        argument = f"{self.kind}_names"
        if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
            raise TypeError(f"{argument} is {given!r}. Give a list with one name per {self.kind}.")
        names: tuple[Hashable, ...] | NameTable
        repeated: list[Hashable] = []
        if isinstance(given, NameTable):
            names = given
        elif isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype.kind in "iu":
            rows = np.array(given)
            ordered = rows[np.lexsort(rows.T[::-1])]  # quick where the rows ascend already
            names = NameTable.of_rows(rows)
            repeats = ordered[1:][(ordered[1:] == ordered[:-1]).all(axis=1)]
            repeated = [tuple(row) for row in repeats[:1].tolist()]
        else:
            names = _plain(given)
            try:
                repeated = [name for name, times in Counter(names).items() if times > 1]
            except TypeError as error:
                raise TypeError(
                    f"{argument} holds a name that cannot be hashed ({error}). "
                    "Use strings, numbers, tuples or frozen dataclasses."
                ) from None
        if len(names) != self.size:
            raise ValueError(
                f"{argument} has {len(names)} names, but P has {self.size} {self.kind}s. "
                f"Give one name per {self.kind}."
            )
        if repeated:
            raise ValueError(
                f"{argument} holds {repeated[0]!r} more than once. Give each its own name."
            )
        return names


def read_names(kind: str, size: int, given: Iterable[Hashable] | Names | None) -> Names:
    """The names that an argument gives. Those that are checked already are taken as they are."""
    return given if isinstance(given, Names) else Names(kind, size, given)


def _is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _plain(names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The names, with Python's numbers and strings for NumPy's, which print with their type."""
    if isinstance(names, np.ndarray):
        return tuple(map(tuple, names.tolist()) if names.ndim == 2 else names.tolist())
    return tuple(name.item() if isinstance(name, np.number | np.str_) else name for name in names)


def _numeric(names: tuple[Hashable, ...]) -> bool:
    if all(isinstance(name, Real) for name in names):
        return True
    width = len(names[0]) if isinstance(names[0], tuple) else 0
    return width > 0 and all(
        isinstance(name, tuple) and len(name) == width and all(isinstance(x, Real) for x in name)
        for name in names
    )
