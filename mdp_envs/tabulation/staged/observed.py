"""Observations as rows of 64-bit words, made from templates with no Python object for each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mdp_envs.execution.graph.evaluation import Columns
from mdp_envs.internal.types import Array, Integers, Mask, Space
from mdp_envs.observations import ListedObservations
from mdp_envs.observations.columns import Path, parts, pick
from mdp_envs.tabulation.method import NotStaged
from mdp_envs.tabulation.observed import Observed, Template
from mdp_envs.tabulation.program import Result


class Packing:
    """Lays the entries of observations like ``example`` side by side, in their own types."""

    def __init__(self, space: Space, example: object) -> None:
        self._space, self._example = space, example
        fields: list[tuple[str, np.dtype[Any], tuple[int]]] = []
        self._paths = [path for path, _ in parts(space)]
        for path, part in parts(space):
            own = np.asarray(pick(example, path))
            if own.dtype.kind not in "biuf" or part.dtype is None or part.dtype.kind not in "biuf":
                raise NotStaged("its observations hold more than numbers")
            alike = (own.dtype.kind == "f") == (part.dtype.kind == "f") and own.dtype != bool
            dtype = own.dtype if alike else np.result_type(own.dtype, part.dtype)
            fields.append((str(len(fields)), dtype, (own.size,)))
        self.n_words = -(-np.dtype(fields).itemsize // 8)
        names, formats = [x[0] for x in fields], [x[1:] for x in fields]
        self._dtype = np.dtype({"names": names, "formats": formats, "itemsize": 8 * self.n_words})

    def words(self, observed: Observed, result: Result, values: Columns) -> Integers:
        """``(n, n_words)``: the observation at the end of a path, in each case."""
        return self._packed(nested(observed, result, values), values.size)

    def words_of(self, observation: object) -> Integers:
        """The words of one observation."""
        return self._packed(_constant(observation, 1), 1)[0]  # type: ignore[no-any-return]

    def entries(self, words: Integers) -> dict[Path, Array]:
        """The ``(n, width)`` entries of each part."""
        records = np.ascontiguousarray(words).view(self._dtype)[:, 0]
        return {path: records[str(k)].copy() for k, path in enumerate(self._paths)}

    def listed(self, words: Integers, terminal: Mask) -> ListedObservations:
        """The observations with these words."""
        rows = self.entries(words)
        return ListedObservations.from_parts(self._space, self._example, rows, terminal)

    def _packed(self, whole: Any, n: int) -> Integers:
        records = np.zeros(n, self._dtype)
        for number, path in enumerate(self._paths):
            part, own = whole, records[str(number)]
            try:
                for step in path:
                    part = part[:, step] if isinstance(part, np.ndarray) else part[step]
                own[:] = entries = flattened(part).reshape(own.shape)
            except (LookupError, TypeError, ValueError):
                raise NotStaged("its observations differ in their shapes") from None
            if entries.dtype != own.dtype and not np.array_equal(own, entries, equal_nan=True):
                raise NotStaged("its observations differ in their types")
            if own.dtype.kind == "f":
                own += 0  # which makes -0.0 equal to 0.0
        return records.view(np.int64).reshape(n, self.n_words)


def nested(observed: Observed, result: Result, values: Columns) -> Any:
    """An observation whose numbers and arrays have a first axis for the cases."""
    if not isinstance(result.observation, Template):
        return _constant(observed[result.observation], values.size)
    return _filled(result.observation.form, iter([values[x] for x in result.shown]), values.size)


def flattened(part: Any) -> Array:
    """``(n, width)``: all the entries of a part of `nested`."""
    if isinstance(part, np.ndarray):
        return part.reshape(len(part), -1)
    return np.concatenate([flattened(each) for each in part], axis=1)


def _constant(value: Any, n: int) -> Any:
    if isinstance(value, dict):
        return {key: _constant(item, n) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_constant(item, n) for item in value]
    return np.broadcast_to(value, (n, *np.shape(value)))


def _filled(form: Any, columns: Iterator[Array], n: int) -> Any:
    match form:
        case "number", kind:
            return next(columns).astype(kind)
        case "array", dtype, shape, fixed, places:
            rows = np.tile(np.frombuffer(fixed, dtype), (n, 1))
            for place in places:
                rows[:, place] = next(columns)
            return rows.reshape(n, *shape)
        case "objects", items:
            return _filled(items, columns, n)
        case "items", _, items:
            return [_filled(item, columns, n) for item in items]
        case "keys", _, keys, items:
            return {key: _filled(item, columns, n) for key, item in zip(keys, items, strict=True)}
        case "held", held:
            return _constant(held.value, n)
    return _constant(form[-1], n)
