"""The coordinates of a result's states, from its layout, its state names or its observations."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.types import Array, Indices, Mask
from mdp_envs.mdp.access import n_observed, states_of
from mdp_envs.observations import Observations
from planners.solution import Evaluation

Column = tuple[str, Array]  # a name, which may be empty, and an entry for each state

_MOST_COORDINATES = 16  # a longer observation is an image or an encoding


@dataclass(frozen=True)
class Coordinate:
    """One coordinate of the states. State ``s`` has the value ``values[index[s]]``.

    ``number`` is its position among the coordinates, and ``labels`` has a text for each value.
    """

    number: int
    name: str
    index: Indices
    values: list[Any]
    labels: list[str]

    @property
    def title(self) -> str:
        return self.name or f"coordinate {self.number}"

    def part(self, kept: slice) -> "Coordinate":
        """The coordinate with a slice of its values. States with another value get index 0."""
        renumbered = np.zeros(len(self.values), dtype=np.intp)
        renumbered[kept] = np.arange(len(renumbered[kept]))
        values, labels = self.values[kept], self.labels[kept]
        return Coordinate(self.number, self.name, renumbered[self.index], values, labels)

    def position(self, value: Any) -> int:
        """The index of a value, which may also be given as its label."""
        label = _label(value)
        for known, given in ((self.labels, label), (self.values, value)):
            if given in known:
                return known.index(given)
        listed = (
            self.labels if len(self.labels) <= 8 else [*self.labels[:3], "...", self.labels[-1]]
        )
        raise ValueError(f"No state has {self.title} {value!r}. Give one of {', '.join(listed)}.")


def read_coordinates(result: Evaluation) -> tuple[list[Coordinate], Mask]:
    """The coordinates, if the states have at least two, and which states have them."""
    mdp, observations = result.mdp, result._observations
    layout = getattr(observations, "layout", None)
    sources = [_of_names(mdp), _of_observations(observations)]
    if layout is not None and layout.coordinates is not None:
        sources = [iter([(list(zip(layout.names, layout.coordinates.T, strict=True)), None)])]
    elif observations is not None and isinstance(observations.space, gym.spaces.Dict):
        sources.reverse()  # its keys name the coordinates
    for columns, states in (found for source in sources for found in source):
        if not 2 <= len(columns) <= _MOST_COORDINATES or _is_one_hot(columns):
            continue
        states = np.arange(len(columns[0][1])) if states is None else states
        placed = np.zeros(mdp.n_states, dtype=bool)
        placed[states] = True
        placed[n_observed(mdp) :] = False
        coordinates = []
        for number, (name, entries) in enumerate(columns):
            index = np.zeros(mdp.n_states, dtype=np.intp)
            values, index[states] = _levels(entries)
            name = layout.names[number] if layout and len(layout.names) == len(columns) else name
            words = {} if layout is None else dict(enumerate(layout.labels.get(name, ())))
            labels = [words.get(value) or _label(value) for value in values]
            coordinates.append(Coordinate(number, name, index, values, labels))
        return coordinates, placed
    return [], np.zeros(mdp.n_states, dtype=bool)


def _of_names(mdp: MDP) -> Iterator[tuple[list[Column], Indices | None]]:
    """The parts of the state names. A name of another form, such as "end", has no coordinates."""
    names = states_of(mdp)
    if not names.named or (names.table is not None and len(names.table.columns) == 1):
        return
    if type(names.name(0)) is tuple and names.coordinates.shape[1] > 1:
        yield [("", column) for column in names.coordinates[: n_observed(mdp)].T], None
        return
    forms: dict[tuple[str, ...], dict[int, tuple[object, ...]]] = {}
    for state, name in enumerate(names.all or ()):
        if type(name) is tuple and len(name) == 2 and names.has(name[0]):
            name = name[0]  # tabulate tells states that look alike apart as (name, count)
        if parts := list(_parts(name)):
            fields, entries = zip(*parts, strict=True)
            forms.setdefault(fields, {})[state] = entries
    if forms:
        fields, rows = max(forms.items(), key=lambda form: len(form[1]))
        columns = map(_column, zip(*rows.values(), strict=True))
        yield list(zip(fields, columns, strict=True)), np.array(list(rows))


def _of_observations(observations: Observations | None) -> Iterator[tuple[list[Column], None]]:
    def columns(count: int) -> Iterator[Column]:
        for name, part in _parts(observations.batch(np.arange(count))) if observations else ():
            table = np.reshape(part, (count, -1))
            for k, column in enumerate(table.T):
                yield f"{name}[{k}]" if name and table.shape[1] > 1 else name, column

    if observations is not None and sum(1 for _ in columns(1)) <= _MOST_COORDINATES:
        yield list(columns(len(observations))), None


def _parts(whole: object, name: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested tuples, dicts and dataclasses, with the names of their fields."""
    if dataclasses.is_dataclass(whole):
        whole = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
    elif hasattr(whole, "_asdict"):
        whole = whole._asdict()
    if isinstance(whole, Mapping):
        for key, part in whole.items():
            yield from _parts(part, f"{name} {key}".strip())
    elif isinstance(whole, tuple):
        for k, part in enumerate(whole):
            yield from _parts(part, name and f"{name}[{k}]")
    else:
        yield name, whole


def _column(entries: Sequence[object]) -> Array:
    if all(isinstance(entry, Real) and not isinstance(entry, Enum) for entry in entries):
        return np.array(entries)
    return np.array([_label(entry) for entry in entries])


def _is_one_hot(columns: list[Column]) -> bool:
    """Whether the columns hold only 0 and 1, with as many ones in every state."""
    if not all(
        column.dtype.kind in "biuf" and np.isin(column, (0, 1)).all() for _, column in columns
    ):
        return False
    return bool(np.ptp(np.sum([column for _, column in columns], axis=0)) == 0)


def _levels(entries: Array) -> tuple[list[Any], Indices]:
    """The values in order, and each entry's index among them.

    Evenly spaced numbers keep their gaps, so that a row of walls still takes up a row. Words keep
    the order in which they first appear.
    """
    values, first, index = np.unique(entries, return_index=True, return_inverse=True)
    if values.dtype.kind in "OSU":
        return entries[np.sort(first)].tolist(), first.argsort().argsort()[index]
    if values.dtype.kind in "iuf" and len(values) > 1 and np.isfinite(values).all():
        numbers = values.astype(np.float64)
        span = numbers[-1] - numbers[0]
        step = float(np.diff(numbers).min())
        if (numbers == numbers.round()).all() and span < 2 * len(values):
            step = 1
        count = round(span / step)
        places = (numbers - numbers[0]) / span * count
        if count < 4 * len(values) and np.abs(places - places.round()).max() < 0.01:
            lattice = np.linspace(numbers[0], numbers[-1], count + 1)
            return lattice.tolist(), places.round().astype(np.intp)[index]
    return values.tolist(), index


def _label(value: object) -> str:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, float | np.floating):
        return f"{value:z.0f}" if float(value).is_integer() else f"{round(float(value), 7):z.4g}"
    return str(value)
