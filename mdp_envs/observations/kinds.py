"""What an agent sees in each state of a model."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp
from gymnasium import spaces
from numpy.typing import ArrayLike, DTypeLike

from mdp_envs.internal.name_table import Form, NameTable
from mdp_envs.internal.types import Array, Indices, Integers, Space
from mdp_envs.internal.wrappers import same_space
from mdp_envs.mdp import MDP
from mdp_envs.mdp.access import n_observed
from mdp_envs.observations.columns import (
    Column,
    NumberColumn,
    Path,
    Rescaling,
    column_for,
    hashable,
    join,
    key_orders,
    parts,
    pick,
)
from mdp_envs.observations.lookup import UNKNOWN, Lookup, lookup_for

States = Indices
KINDS = ("index", "one-hot", "coordinates")


class Observations(Sequence[Any]):
    """One observation per state: ``observations[s]`` is what ``reset`` and ``step`` return in s.

    Attributes
    ----------
    layout : Layout or None
        Where the states lie on a grid, for pictures.
    """

    layout: Any = None

    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, state: Any) -> Any:
        states = range(self._size)[state]
        return [self.one(s) for s in states] if isinstance(states, range) else self.one(states)

    def __iter__(self) -> Iterator[Any]:
        return map(self.one, range(self._size))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._size} states, {self.space})"

    @property
    @abstractmethod
    def space(self) -> Space:
        """The space of one observation."""

    @property
    def fully_observed(self) -> bool:
        """Whether the observation tells the state, wherever an action is still to be chosen."""
        return True

    @property
    def are_indices(self) -> bool:
        """Whether the space is ``Discrete`` and each state has its own index as its observation."""
        return False

    @abstractmethod
    def one(self, state: int) -> Any:
        """A new object that holds the observation of one state. The index is not checked."""

    @abstractmethod
    def batch(self, states: States) -> Any:
        """The observations of n states, stacked as a vector environment stacks them."""

    @abstractmethod
    def states_of(self, observations: Any) -> States:
        """The inverse of `batch`. An observation of no state, or of several, is a ValueError."""

    def key(self, state: int) -> Hashable:
        """The observation of one state as a dict's key or a report has it: a number or a tuple.

        Arrays and dicts become tuples of their values. A one-hot vector becomes its index.
        """
        return int(state)

    def same_as(self, other: "Observations") -> bool:
        """Whether ``other`` shows the same in every state."""
        if len(self) != len(other) or not same_space(self.space, other.space):
            return False
        if type(self) is type(other) and not isinstance(self, ListedObservations):
            return True
        mine, theirs = self.listed(), other.listed()
        return all(column.same_as(theirs._columns[path]) for path, column in mine._columns.items())

    def first(self, n: int) -> Self:
        """The observations of the first ``n`` states, in the same space."""
        if n == self._size:
            return self
        fewer = copy(self)
        fewer._size = n
        return fewer

    def listed(self) -> "ListedObservations":
        """The same observations, stored."""
        listed = ListedObservations(self.space, self)
        listed.layout = self.layout
        return listed


class IndexObservations(Observations):
    """Each state has its own index as its observation."""

    def __init__(self, size: int) -> None:
        self._size = self._width = size

    @property
    def space(self) -> Space:
        return spaces.Discrete(self._width)

    @property
    def are_indices(self) -> bool:
        return True

    def one(self, state: int) -> int:
        return state

    def batch(self, states: States) -> Integers:
        return np.array(states, dtype=np.int64)

    def states_of(self, observations: Any) -> States:
        given = np.asarray(observations).ravel()
        known = np.zeros(len(given), dtype=bool)
        if given.dtype.kind in "iuf":
            known = (given >= 0) & (given < self._width) & (given % 1 == 0)
        if not known.all():
            raise _no_such_state(given[known.argmin()], self.space)
        return given.astype(np.intp)


class OneHotObservations(Observations):
    """A state's observation is a vector with a 1 at its index. The vectors are never all stored."""

    def __init__(self, size: int, dtype: DTypeLike = np.float32) -> None:
        self._size = self._width = size
        self._dtype: Any = np.dtype(dtype)

    @cached_property
    def space(self) -> Space:
        return spaces.Box(0, 1, (self._width,), self._dtype)

    def one(self, state: int) -> Array:
        vector = np.zeros(self._width, dtype=self._dtype)
        vector[state] = 1
        return vector

    def batch(self, states: States) -> Array:
        vectors = np.zeros((len(states), self._width), dtype=self._dtype)
        vectors[np.arange(len(states)), states] = 1
        return vectors

    def states_of(self, observations: Any) -> States:
        vectors = np.asarray(observations)
        if vectors.ndim != 2 or vectors.shape[1] != self._width:
            raise _not_a_batch(self.space)
        known = (np.count_nonzero(vectors, axis=1) == 1) & (vectors.max(axis=1) == 1)
        if not known.all():
            raise _no_such_state(vectors[known.argmin()], self.space)
        return vectors.argmax(axis=1)

    def listed(self) -> "ListedObservations":
        ones = sp.eye_array(self._size, self._width, dtype=self._dtype, format="csr")
        listed = ListedObservations.from_rows(self.space, ones)
        listed._keys, listed.layout = self, self.layout
        return listed


class ListedObservations(Observations):
    """Any observations, stored stacked.

    Parameters
    ----------
    space : gymnasium.Space
        The space of one observation.
    observations : iterable
        One per state, in order. Each is copied as it comes.
    terminal : boolean array, optional
        The states in which no action is chosen. They may look like any other state without
        making the problem partly observed, and `states_of` prefers the other.
    """

    _keys: Observations | None = None  # what `key` gives, where these were rescaled from it
    # A `Dict` space sorts its keys, but an agent may rely on the order that the environment gives.
    _orders: Mapping[Path, list[Any]] = MappingProxyType({})
    _container: Any = None  # `list` or `np.array`, if the environment gives one under a `Tuple`

    def __init__(
        self,
        space: Space,
        observations: Iterable[Any],
        terminal: ArrayLike | None = None,
    ) -> None:
        columns = {path: column_for(part) for path, part in parts(space)}
        size = 0
        for size, observation in enumerate(observations, start=1):
            try:
                for path, column in columns.items():
                    column.add(pick(observation, path))
                if size == 1:
                    self._orders = key_orders(space, observation)
                    if isinstance(space, spaces.Tuple) and type(observation) in (list, np.ndarray):
                        self._container = list if type(observation) is list else np.array
            except (LookupError, TypeError, ValueError):
                raise ValueError(
                    f"The observation of state {size - 1}, {observation!r:.100}, does not fit the "
                    f"space {space}. Set observation_space to the space of what is returned."
                ) from None
        if not size:
            raise ValueError("observations is empty. Give one observation per state.")
        for column in columns.values():
            column.close()
        self._keep(space, columns, size, terminal)

    @classmethod
    def from_rows(cls, space: Space, rows: Any, terminal: ArrayLike | None = None) -> Self:
        """The observations whose flattened entries are the rows of an array or a CSR matrix."""
        listed = cls.__new__(cls)
        listed._keep(space, {(): NumberColumn.of(space, rows)}, rows.shape[0], terminal)
        return listed

    @classmethod
    def from_parts(
        cls, space: Space, example: object, rows: Mapping[Path, Array], terminal: ArrayLike
    ) -> Self:
        """Observations in the form of ``example``, from the ``(n, width)`` entries of each part.

        Every part must consist of numbers. The arrays are not copied.
        """
        listed = cls(space, [example])
        if (own := listed._number_columns()) is None:
            raise TypeError(f"The space {space} has a part that does not consist of numbers.")
        columns: dict[Path, Column] = {path: own[path].filled(rows[path]) for path in own}
        listed._keep(space, columns, len(next(iter(rows.values()))), terminal)
        return listed

    def _taken(self, states: States, terminal: ArrayLike) -> Self:
        """The observations of these states, as those of the states 0, 1, 2 and so on."""
        new = copy(self)
        columns = {path: column.taken(states) for path, column in self._columns.items()}
        new._keep(self._space, columns, len(states), terminal)
        return new

    def _keep(
        self, space: Space, columns: dict[Path, Column], size: int, terminal: ArrayLike | None
    ) -> None:
        self._space, self._columns, self._size = space, columns, size
        self._terminal = np.zeros(size, bool) if terminal is None else np.array(terminal, bool)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lookup"}

    @property
    def space(self) -> Space:
        return self._space

    @property
    def fully_observed(self) -> bool:
        return self._lookup.fully_observed

    @property
    def are_indices(self) -> bool:
        if not isinstance(self._space, spaces.Discrete) or self._space.start:
            return False
        states = np.arange(self._size)
        return np.array_equal(self.batch(states), states)

    def one(self, state: int) -> Any:
        observation = join(self._space, (column.one(state) for column in self._columns.values()))
        for path, keys in self._orders.items():
            part = pick(observation, path)
            part.update({key: part.pop(key) for key in keys})
        return observation if self._container is None else self._container(observation)

    def batch(self, states: States) -> Any:
        states = np.asarray(states, dtype=np.intp)
        return join(self._space, (column.batch(states) for column in self._columns.values()))

    def states_of(self, observations: Any) -> States:
        lookup = self._lookup
        try:
            batches = [pick(observations, path) for path in self._columns]
            states = lookup.states_of(batches)
        except (LookupError, TypeError, ValueError):
            raise _not_a_batch(self._space) from None
        if (states >= 0).all():
            return states
        row = np.argmax(states < 0)
        observation = join(self._space, (batch[row] for batch in batches))
        if states[row] == UNKNOWN:
            raise _no_such_state(observation, self._space)
        raise ValueError(
            f"The observation {observation!r:.100} is that of several states, so it does not tell "
            "which is meant. Index by the state, or pass an environment that shows all of it."
        )

    def key(self, state: int) -> Hashable:
        return hashable(self.one(state)) if self._keys is None else self._keys.key(state)

    def key_table(self) -> NameTable | None:
        """The `key` of every state as arrays, if each consists of numbers that equal themselves."""
        if self._keys is not None or not (own := self._number_columns()):
            return None
        # An observation that holds the position of each number has the form of all keys as its key.
        positions, numbers = copy(self), list[Array]()
        positions._columns = {}
        for path, column in own.items():
            first = len(numbers)
            numbers.extend(column.entries(self._size).T)
            positions._columns[path] = column.with_rows(np.arange(first, len(numbers))[None])
        if not numbers or any(x.dtype.kind == "f" and np.isnan(x).any() for x in numbers):
            return None
        if self._container is np.array:
            numbers = list(np.array(numbers))  # which gives them one type
        return NameTable(cast("Form", positions.key(0)), numbers)

    def listed(self) -> Self:
        return self

    def rescaled(self, space: Space, rescalings: Mapping[Path, Rescaling]) -> Self:
        """These observations in ``space``, with some parts changed entry by entry.

        Those parts become float32 whatever ``space`` says, as they do under ``VecNormalize``.
        """
        new = copy(self)
        columns: dict[Path, Any] = dict(self._columns)
        for path, rescaling in rescalings.items():
            columns[path] = columns[path].rescaled(rescaling)
        new._keep(space, columns, self._size, self._terminal)
        new._keys = self
        return new

    def _number_columns(self) -> dict[Path, NumberColumn] | None:
        """The columns, if all hold numbers."""
        found = {path: x for path, x in self._columns.items() if isinstance(x, NumberColumn)}
        return found if len(found) == len(self._columns) else None

    @cached_property
    def _lookup(self) -> Lookup:
        return lookup_for(list(self._columns.values()), self._terminal[: self._size])


def read_observation(observation: Any, mdp: MDP) -> Observations:
    """The observations of ``mdp`` that an environment's keyword ``observation`` asks for."""
    if isinstance(observation, Observations):
        if len(observation) != mdp.n_states:
            raise ValueError(
                f"observation lists {len(observation)} observations, but the model has "
                f"{mdp.n_states} states. Give one observation per state."
            )
        return observation
    if not isinstance(observation, str) or observation not in KINDS:
        raise ValueError(f"observation is {observation!r:.100}. Give one of {list(KINDS)}.")
    if observation == "coordinates":
        return _coordinates(mdp)
    return (IndexObservations if observation == "index" else OneHotObservations)(mdp.n_states)


def _coordinates(mdp: MDP) -> ListedObservations:
    """``mdp.coordinates``, scaled to [0, 1]. An added end state has none, and gets 0."""
    n = n_observed(mdp)
    points = mdp.coordinates(np.arange(n))
    if not np.isfinite(points).all():
        raise ValueError(
            'observation="coordinates" scales the states\' names to [0, 1], but some are not '
            'finite. Give finite names, or use observation="one-hot".'
        )
    rows = np.zeros((mdp.n_states, points.shape[1]), dtype=np.float32)
    spans = np.ptp(points, axis=0)
    rows[:n] = (points - points.min(axis=0)) / np.where(spans > 0, spans, 1)
    space = spaces.Box(0, 1, rows.shape[1:], np.float32)
    return ListedObservations.from_rows(space, rows, mdp.terminal)


def _no_such_state(observation: object, space: Space) -> ValueError:
    return ValueError(
        f"No state has the observation {hashable(observation)!r:.100}. Give one that the "
        f"problem's environment returns, from {space}."
    )


def _not_a_batch(space: Space) -> ValueError:
    return ValueError(f"The observations do not fit the problem's observation space, {space}.")
