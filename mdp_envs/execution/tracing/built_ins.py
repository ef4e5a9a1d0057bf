"""Python's built-in functions and containers on proxies, where they need not branch or pin."""

import builtins
import dis
import math
import operator
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial, reduce
from types import CodeType, GeneratorType
from typing import Any

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.nodes import BOOLEANS, FLOATS, INTEGERS, NUMBERS, ONLY
from mdp_envs.execution.graph.operations import Operation
from mdp_envs.execution.run import current
from mdp_envs.execution.tracing.arrays import (
    MOST_SELECTS,
    TracedArray,
    array_of,
    flat_position,
    objects,
    plain_key,
    select,
)
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import (
    Proxy,
    Traced,
    apply,
    cast,
    choose,
    holds_proxy,
    is_symbolic,
    look_up,
    node_of,
    plain,
    settled,
    value_of,
)

_LARGEST_TABLE = 2**16  # elements; each trace reads a table once to recognise it
_LONGEST_ROW = 16
_SEQUENCES = (list, tuple, deque)
_TABLES = (set, frozenset, dict, range, *_SEQUENCES)
_PURE_CALLS = {"all", "any", "abs", "len", "min", "max", "sum", "range"}
_COMPENSATED_SUM = sys.version_info >= (3, 12)


def _is_number(value: Any) -> bool:
    return type(value) in NUMBERS or type(value) in (Traced, Dead)


def _extreme(built_in: Any, is_better: Any) -> Callable[..., Any]:
    def extreme(*given: Any, **named: Any) -> Any:
        if named or not given:
            return built_in(*given, **named)
        if len(given) == 1:
            if type(given[0]) is Dead:
                given[0]._may_raise()
                return given[0]._merged()
            given = tuple(given[0])
        if not holds_proxy(given, 1) or not all(map(_is_number, given)):
            return built_in(given)
        return reduce(lambda best, new: choose(is_better(new, best), new, best), given)

    return extreme


def _sum(items: Any, /, start: Any = 0) -> Any:
    if type(items) is Dead:
        return items._merged(start)
    numbers = (start, *items)
    if _COMPENSATED_SUM and holds_proxy(numbers, 1) and all(map(_is_number, numbers)):
        floats = [
            x for x in numbers if type(x) is float or (is_symbolic(x) and float in x._node.kinds)
        ]
        if len(floats) > 1 and not any(is_symbolic(x) and x._node.continuous for x in numbers):
            return apply(_sum_of, *numbers)
    return builtins.sum(numbers[1:], start)


def _sum_of(start: Any, *numbers: Any) -> Any:
    return builtins.sum(numbers, start)


def _quantifier(built_in: Any, combine: Any, decisive: bool) -> Callable[[Any], Any]:
    """``any`` or ``all``, which reads on past a traced item if that can have no effect."""

    def quantifier(items: Any) -> Any:
        is_pure = type(items) is GeneratorType and _is_pure(items.gi_code)
        if not (is_pure or type(items) in (*_SEQUENCES, TracedArray)):
            return built_in(items)
        found: Any = not decisive
        try:
            for item in items:
                if is_symbolic(item):
                    truth = cast(item, bool)
                    found = truth if found is (not decisive) else combine(found, truth)
                elif bool(item) is decisive:
                    return decisive
        except Exception:
            if bool(found) is not decisive:  # or the real loop would have ended before the error
                raise
        return found

    return quantifier


@lru_cache(maxsize=1024)
def _is_pure(code: CodeType) -> bool:
    """Whether a generator expression only reads, and calls nothing but a few built-ins."""
    code = ORIGINALS.get(code, code)
    instructions = list(dis.get_instructions(code))
    calls = sum(
        each.opname.startswith("CALL") and "INTRINSIC" not in each.opname for each in instructions
    )
    known = sum(
        each.opname == "LOAD_GLOBAL" and each.argval in _PURE_CALLS for each in instructions
    )
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    stores = any(
        each.opname in ("STORE_DEREF", "STORE_GLOBAL") and each.argval not in code.co_cellvars
        for each in instructions
    )
    return (
        code.co_name == "<genexpr>"
        and not stores
        and calls == known + len(inner)
        and all(map(_is_pure, inner))
    )


ORIGINALS: dict[CodeType, CodeType] = {}  # from instrumented code to the code that it was made of


def _conversion(kind: type) -> Callable[..., Any]:
    def convert(*given: Any, **named: Any) -> Any:
        if len(given) == 1 and not named and issubclass(type(given[0]), Proxy):
            return cast(given[0], kind)
        return kind(*given, **named)

    return convert


def _type(*given: Any, **named: Any) -> Any:
    if len(given) == 1 and issubclass(type(given[0]), Proxy):
        return given[0].__class__
    return type(*given, **named)


def _is_instance(value: Any, kinds: Any) -> bool:
    if type(value) is Traced:
        return isinstance(settled(value, lambda kind: isinstance(kind(0), kinds))._value, kinds)
    return isinstance(value, kinds)


def _length(value: Any) -> Any:
    return value._merged() if type(value) is Dead else len(value)


def _of_numbers(function: Any) -> Callable[..., Any]:
    def call(*given: Any, **named: Any) -> Any:
        if not named and holds_proxy(given, 1) and all(map(_is_number, given)):
            return apply(function, *given)
        return function(*plain(given), **plain(named))

    return call


REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    min: _extreme(min, operator.lt),
    max: _extreme(max, operator.gt),
    sum: _sum,
    any: _quantifier(any, operator.or_, True),
    all: _quantifier(all, operator.and_, False),
    type: _type,
    isinstance: _is_instance,
    len: _length,
    **{kind: _conversion(kind) for kind in (int, float, bool)},
    **{f: _of_numbers(f) for f in vars(math).values() if callable(f) and not isinstance(f, type)},
}


def _equal(one: Any, other: Any) -> Any:
    """``one == other`` as a container tests it, with no branch for numbers and tuples of them."""
    if type(one) is type(other) and type(one) in (tuple, list) and len(one) == len(other):
        return REPLACEMENTS[all]([_equal(a, b) for a, b in zip(one, other, strict=True)])
    return one is other or one == other


def _is_simple(value: Any) -> bool:
    """Whether ``value`` is a live number, or a tuple or a list of those."""
    parts = value if type(value) in (tuple, list) else (value,)
    return all(type(x) in NUMBERS or (type(x) is Traced and not _is_continuous(x)) for x in parts)


def _is_continuous(number: Traced) -> bool:
    return (node := node_of(number)) is not None and node.continuous


def count(items: Any, value: Any) -> Any:
    """``items.count(value)``."""
    if len(items) <= MOST_SELECTS and _is_simple(value) and all(map(_is_simple, items)):
        return sum(cast(_equal(item, value), int) for item in items)
    return items.count(value)


def contains(container: Any, item: Any) -> Any:
    """``item in container``."""
    kind = type(container)
    if kind in _SEQUENCES and len(container) <= MOST_SELECTS and holds_proxy((item, container)):
        if _is_simple(item) and all(map(_is_simple, container)):
            return REPLACEMENTS[any]([_equal(each, item) for each in container])
    elif kind in _TABLES and _is_key(item) and len(container) <= _LARGEST_TABLE:
        with suppress(TypeError):  # a member that cannot be hashed
            if not holds_proxy(tuple(container)):
                members = container if kind is range else frozenset(container)
                return _of_key(item, members, members.__contains__, ONLY[bool])
    return item in container


def _is_key(key: Any) -> bool:
    parts = key if type(key) is tuple else (key,)
    return any(map(is_symbolic, parts)) and type(key) is not list and _is_simple(key)


def _of_key(key: Any, table: Any, function: Callable[[Any], Any], kinds: Any) -> Traced:
    """A function of a traced key, which ``table`` identifies."""
    is_tuple = type(key) is tuple
    parts = key if is_tuple else (key,)
    trace: Any = current()
    scalar = (lambda *x: function(x)) if is_tuple else function
    operation = trace.graph.operation((table, is_tuple), lambda: Operation("of a key", scalar))
    node = trace.graph.apply(operation, kinds, *map(trace.node, parts))
    return Traced(next(iter(kinds))(scalar(*map(value_of, parts))), node, trace)


def get_item(container: Any, key: Any) -> Any:
    """``container[key]``, where the key holds a proxy."""
    kind = type(container)
    if kind is dict and _is_key(key) and len(container) <= _LARGEST_TABLE:
        kinds = frozenset(map(type, container.values()))
        if len(kinds) == 1 and kinds <= NUMBERS and contains(container, key):
            table = tuple(container), np.array(list(container.values())).tobytes(), kinds
            fixed = {each: np.asarray(value).item() for each, value in container.items()}
            return _of_key(key, table, lambda each: fixed.get(each, 0), kinds)
    elif kind is np.ndarray and container.dtype.type in NUMBERS:
        return _from_array(container, key)
    elif kind in _SEQUENCES and type(key) is Traced and 0 < len(container) <= _LARGEST_TABLE:
        items = list(container)
        if _has_columns(items) and (position := flat_position(key, (len(items),))) is not None:
            return _from_items(items, position)
    return container[key]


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


def _from_items(items: list[Any], position: Traced) -> Any:
    if type(items[0]) is tuple:
        return tuple(_from_items(list(column), position) for column in zip(*items, strict=True))
    kinds = tuple(map(type, items))
    if Traced in kinds:
        return select(position, items)
    return look_up(position, items, frozenset(kinds), (np.array(items).tobytes(), kinds))


def _from_array(array: Any, key: Any) -> Any:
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


def set_item(container: Any, key: Any, value: Any) -> None:
    """``container[key] = value``, where the key or the value holds a proxy."""
    kind = type(container)
    if kind is np.ndarray and container.dtype.type in NUMBERS:
        if container.size <= MOST_SELECTS or not holds_proxy(key):
            current().need_new_arrays()  # type: ignore[attr-defined]
        key, value = plain_key(key), plain(value)
    elif kind is list and type(key) is Traced and len(container) <= MOST_SELECTS:
        alike = {_family(x) for x in (value, *container)}
        numbers = len(alike) == 1 and None not in alike
        if numbers and (position := flat_position(key, (len(container),))) is not None:
            container[:] = [choose(position == k, value, x) for k, x in enumerate(container)]
            return
    container[key] = value


def _family(value: Any) -> Any:
    if type(value) not in NUMBERS and (type(value) is not Traced or _is_continuous(value)):
        return None
    kind = type(value_of(value))
    return next((each for each in (BOOLEANS, INTEGERS, FLOATS) if kind in each), kind)


def is_same(one: Any, other: Any) -> Any:
    """``one is other``, where one of them is a proxy."""
    if one is other:
        return True
    for proxy, rest in ((one, other), (other, one)):
        if type(proxy) is Dead:
            return proxy._merged(rest) if type(rest) in NUMBERS else proxy._plain()
    if all(type(x) is Traced or type(x) in NUMBERS for x in (one, other)):
        return plain(one) is plain(other)
    return False


def method_of(owner: Any, name: str) -> Callable[..., Any] | None:
    """What takes the place of a method of a built-in container, if anything does."""
    if name == "count" and type(owner) in _SEQUENCES:
        return partial(count, owner)
    if name == "get" and type(owner) is dict:
        return lambda key, default=None: (
            (get_item(owner, key) if contains(owner, key) else default)
            if holds_proxy(key)
            else owner.get(key, default)
        )
    return None
