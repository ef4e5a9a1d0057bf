"""Look-ups, stores and tests of membership in real containers, by a key that holds a proxy."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.nodes import BOOLEANS, FLOATS, INTEGERS, NUMBERS, ONLY, Kinds, family
from mdp_envs.execution.graph.operations import Operation
from mdp_envs.execution.tracing.arrays import MOST_SELECTS, array_of, objects, plain_key
from mdp_envs.execution.tracing.built_ins import REPLACEMENTS, SEQUENCES
from mdp_envs.execution.tracing.numbers import (
    Traced,
    cast,
    holds_proxy,
    is_continuous,
    is_symbolic,
    plain,
    value_of,
)
from mdp_envs.execution.tracing.proxy import Numeric
from mdp_envs.execution.tracing.recorder import current_trace
from mdp_envs.execution.tracing.selections import choose, flat_position, look_up, select
from mdp_envs.internal.types import Array

_LARGEST_TABLE = 2**16  # elements; each trace reads a table once to recognise it
_LONGEST_ROW = 16
_TABLES = (set, frozenset, dict, range, *SEQUENCES)


class Row(NamedTuple):
    """A deferred ``rows[index]``, from which the code takes one element next."""

    rows: Any
    index: Traced  # type: ignore[assignment]


def _equal(one: Any, other: Any) -> Numeric:
    """``one == other`` as a container tests it, with no branch for numbers and tuples of them."""
    if type(one) is type(other) and type(one) in (tuple, list) and len(one) == len(other):
        return REPLACEMENTS[all]([_equal(a, b) for a, b in zip(one, other, strict=True)])
    return one is other or one == other


def _is_simple(value: Any) -> bool:
    """Whether ``value`` is a live number, or a tuple or a list of those."""
    parts = value if type(value) in (tuple, list) else (value,)
    return all(type(x) in NUMBERS or (type(x) is Traced and not is_continuous(x)) for x in parts)


def count(items: Sequence[object], value: object) -> Numeric:
    """``items.count(value)``."""
    if len(items) <= MOST_SELECTS and _is_simple(value) and all(map(_is_simple, items)):
        return sum(cast(_equal(item, value), int) for item in items)
    return items.count(value)


def contains(container: Any, item: object) -> Numeric:
    """``item in container``."""
    kind = type(container)
    if kind in SEQUENCES and len(container) <= MOST_SELECTS and holds_proxy((item, container)):
        if _is_simple(item) and all(map(_is_simple, container)):
            return REPLACEMENTS[any]([_equal(each, item) for each in container])
    elif kind in _TABLES and _is_key(item) and len(container) <= _LARGEST_TABLE:
        with suppress(TypeError):  # a member that cannot be hashed
            if not holds_proxy(tuple(container)):
                members = container if kind is range else frozenset(container)
                return _of_key(item, members, members.__contains__, ONLY[bool])
    return item in container


def _is_key(key: object) -> bool:
    parts = key if type(key) is tuple else (key,)
    return any(map(is_symbolic, parts)) and _is_simple(key)


def _of_key(key: Any, table: Hashable, function: Callable[[Any], float], kinds: Kinds) -> Traced:
    """A function of a traced key, which ``table`` identifies."""
    is_tuple = type(key) is tuple
    parts = key if is_tuple else (key,)
    trace = current_trace()
    scalar = (lambda *x: function(x)) if is_tuple else function
    operation = trace.graph.operation((table, is_tuple), lambda: Operation("of a key", scalar))
    node = trace.graph.apply(operation, kinds, *map(trace.node, parts))
    return Traced(next(iter(kinds))(scalar(*map(value_of, parts))), node, trace)


def get_item(container: Any, key: object) -> Any:
    """``container[key]``, where the key holds a proxy."""
    kind = type(container)
    if kind is dict and _is_key(key) and len(container) <= _LARGEST_TABLE:
        kinds = frozenset(map(type, container.values()))
        if len(kinds) == 1 and kinds <= NUMBERS and contains(container, key):
            table = tuple(container), np.array(list(container.values())).tobytes(), kinds
            fixed = {each: np.asarray(value).item() for each, value in container.items()}
            return _of_key(key, table, lambda each: fixed.get(each, 0), kinds)
    elif kind is Row:
        return _from_rows(container, key)
    elif kind is np.ndarray and container.dtype.type in NUMBERS:
        return _from_array(container, key)
    elif kind is np.ndarray and container.size <= _LARGEST_TABLE:
        if (position := flat_position(key, container.shape)) is not None:
            _pin_item(container.ravel().tolist(), position)
            return container.flat[value_of(position)]
    elif kind in (*SEQUENCES, str) and type(key) is Traced and 0 < len(container) <= _LARGEST_TABLE:
        return _from_sequence(list(container), key, (len(container),), lambda: container[key])
    return container[key]


def row_of(rows: Any, index: object) -> object:
    """``rows[index]``, or a deferred `Row` if the rows make a rectangular table."""
    if type(rows) in (list, tuple) and type(index) is Traced and is_symbolic(index):
        is_table = set(map(type, rows)) <= {list, tuple, str} and len(set(map(len, rows))) == 1
        if is_table and 0 < len(rows) * len(rows[0]) <= _LARGEST_TABLE:
            return Row(rows, index)
    return get_item(rows, index)


def _from_rows(row: Row, column: object) -> object:
    rows, index = row
    items, shape = list(chain.from_iterable(rows)), (len(rows), len(rows[0]))
    if len(items) > MOST_SELECTS and Traced in map(type, items):
        return get_item(rows[index], column)
    return _from_sequence(items, (index, column), shape, lambda: rows[index][column])


def _from_sequence(
    items: list[Any], key: object, shape: tuple[int, ...], otherwise: Callable[[], object]
) -> object:
    if (position := flat_position(key, shape)) is None:
        return otherwise()
    if _has_columns(items):
        return _from_items(items, position)
    _pin_item(items, position)
    return items[value_of(position)]


def _pin_item(items: Sequence[object], position: Traced) -> None:
    """Have the path hold wherever the same item stands, such as on every wall of a map."""
    names = items if {str}.issuperset(map(type, items)) else list(map(id, items))
    numbers = {name: k for k, name in enumerate(dict.fromkeys(names))}
    table = tuple(map(numbers.__getitem__, names))
    plain(position if len(numbers) == len(items) else look_up(position, table, ONLY[int], table))


def _has_columns(items: list[Any]) -> bool:
    """Whether ``items`` are numbers, or equally long tuples of such items."""
    kinds = set(map(type, items))
    if kinds == {tuple}:
        lengths = set(map(len, items))
        short = len(lengths) == 1 and lengths.pop() <= _LONGEST_ROW
        return short and all(_has_columns(list(column)) for column in zip(*items, strict=True))
    if Traced in kinds:
        return len(items) <= MOST_SELECTS and kinds <= NUMBERS | {Traced}
    if not (
        kinds <= BOOLEANS or kinds <= INTEGERS | FLOATS or (len(kinds) == 1 and kinds <= NUMBERS)
    ):
        return False
    return int not in kinds or max(map(abs, items)) < ops.LARGEST


def _from_items(items: list[Any], position: Traced) -> object:
    if type(items[0]) is tuple:
        return tuple(_from_items(list(column), position) for column in zip(*items, strict=True))
    kinds = tuple(map(type, items))
    if Traced in kinds:
        return select(position, items)
    return look_up(position, items, frozenset(kinds), (np.array(items).tobytes(), kinds))


def _from_array(array: Array, key: object) -> Numeric | Array:
    parts = key if type(key) is tuple else (key,)
    row = array.shape[len(parts) :]
    small = array.size <= _LARGEST_TABLE and math.prod(row) <= _LONGEST_ROW
    if not small or (position := flat_position(key, array.shape[: len(parts)])) is None:
        return array[plain_key(key)]
    kinds, columns = ONLY[array.dtype.type], array.reshape(-1, math.prod(row)).T
    found = [look_up(position, each, kinds, (each.tobytes(), kinds)) for each in columns]
    if not row:
        return found[0]
    items = objects(found, row)
    items.flags.writeable = False  # the real row is a view, which this cannot be
    return array_of(items, array.dtype)


def set_item(container: Any, key: object, value: object) -> None:
    """``container[key] = value``, where the key or the value holds a proxy."""
    kind = type(container)
    if kind is np.ndarray and container.dtype.type in NUMBERS:
        if container.size <= MOST_SELECTS or not holds_proxy(key):
            current_trace().need_new_arrays()
        key, value = plain_key(key), plain(value)
    elif kind is list and type(key) is Traced and len(container) <= MOST_SELECTS:
        alike = {_family(x) for x in (value, *container)}
        numbers = len(alike) == 1 and None not in alike
        if numbers and (position := flat_position(key, (len(container),))) is not None:
            container[:] = [choose(position == k, value, x) for k, x in enumerate(container)]
            return
    container[key] = value


def _family(value: object) -> Kinds | None:
    if type(value) not in NUMBERS and (type(value) is not Traced or is_continuous(value)):
        return None
    return family(type(value_of(value)))


def method_of(owner: Any, name: str) -> Callable[..., object] | None:
    """The traced version of a method of a built-in container, or None if it has none."""
    if name == "count" and type(owner) in SEQUENCES:
        return partial(count, owner)
    if name == "get" and type(owner) is dict:
        return lambda key, default=None: (
            (get_item(owner, key) if contains(owner, key) else default)
            if holds_proxy(key)
            else owner.get(key, default)
        )
    return None
