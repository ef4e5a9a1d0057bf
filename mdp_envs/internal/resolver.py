"""From what a user calls a state or an action to its index.

A state may be called by its observation, by its name, by the text of either, or by its index. Each
of these is a `Spelling`. A caller lists those that it takes, in its own order of precedence.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from mdp_envs.internal.types import Indices


class Spelling:
    """One way to write each state, or each action.

    Parameters
    ----------
    keys : iterable
        What each is called, in the order of the indices. Several may share a key. An iterator is
        not read until the spelling is tried.
    accepts : function, optional
        Whether a value is of this spelling at all. It keeps ``1.0`` from passing for the index 1.
    key_of : function, optional
        The key of a value. A ValueError means that it has none.
    """

    def __init__(
        self,
        keys: Iterable[Hashable],
        *,
        accepts: Callable[[object], bool] | None = None,
        key_of: Callable[[Any], Hashable] | None = None,
    ) -> None:
        self._keys, self._accepts, self._key_of = keys, accepts, key_of

    def __contains__(self, value: object) -> bool:
        return self.index(value) is not None

    @cached_property
    def keys(self) -> Sequence[Hashable]:
        """The key of each index."""
        return self._keys if isinstance(self._keys, Sequence) else list(self._keys)

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        """The first index that has each key."""
        return dict(zip(reversed(self.keys), reversed(range(len(self.keys))), strict=True))

    def index(self, value: object) -> int | None:
        """The first index that ``value`` means, or None."""
        if self._accepts is not None and not self._accepts(value):
            return None
        positions = self.positions  # an error in listing the keys must not pass for a miss
        try:
            return positions.get(value if self._key_of is None else self._key_of(value))
        except (TypeError, ValueError):  # it cannot be hashed, or has no key
            return None

    def indices(self, values: Iterable[Hashable]) -> Indices:
        """The first index that each of ``values`` means, or -1."""
        if self._accepts is None and self._key_of is None:  # there may be a million states
            return np.fromiter(map(self.positions.get, values, repeat(-1)), np.intp)
        return np.array([-1 if i is None else i for i in map(self.index, values)], dtype=np.intp)

    def meanings(self, keys: Sequence[Hashable]) -> list[list[int]]:
        """Every index that has each of ``keys``, as states that look alike share theirs."""
        found: dict[Hashable, list[int]] = {key: [] for key in keys}
        for index, key in enumerate(self.keys):
            if key in found:
                found[key].append(index)
        return [found[key] for key in keys]


def resolve(value: object, precedence: Iterable[Spelling]) -> int | None:
    """The index that one value means in the first spelling that has it, or None."""
    for spelling in precedence:
        if (index := spelling.index(value)) is not None:
            return index
    return None


def fitting(values: Collection[Hashable], precedence: Iterable[Spelling]) -> Iterator[Spelling]:
    """The spellings that have all of ``values``, as one column or table must keep to one."""
    return (each for each in precedence if (each.indices(values) >= 0).all())
