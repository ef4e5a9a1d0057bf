"""Choosing among numbers by a traced test or index, as one operation and with no branch."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.nodes import BOOLEANS, FLOATS, INTEGERS, NUMBERS, Kinds
from mdp_envs.execution.graph.operations import LARGEST, Operation
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import (
    DEEPEST,
    Traced,
    cast,
    in_one_family,
    is_symbolic,
    value_of,
    within,
)
from mdp_envs.execution.tracing.proxy import Numeric, Proxy
from mdp_envs.internal.types import Array


def choose(test: object, a: Any, b: Any) -> Any:
    """``a if test else b``, as an operation where both are numbers that can share one node."""
    for each in (test, a, b):
        if type(each) is not Traced and type(each) not in NUMBERS:
            numbers = all(type(x) in NUMBERS or issubclass(type(x), Proxy) for x in (a, b))
            if numbers and (each is test or is_symbolic(test)) and hasattr(each, "_merged"):
                return each._merged(test, a, b)
            return a if test else b
    if not is_symbolic(test) or test._node in test._trace.facts:
        return a if test else b
    trace = test._trace
    first, second = trace.node(a), trace.node(b)
    kinds = first.kinds | second.kinds
    alike = len(kinds) == 1 or kinds <= BOOLEANS or kinds <= INTEGERS | FLOATS
    plain_enough = not any(x.continuous or x.depth > DEEPEST for x in (test._node, first, second))
    if not (alike and plain_enough) or any(
        abs(x.value or 0) >= LARGEST for x in (first, second) if not x.is_float
    ):
        return a if test else b
    if first is second:
        return a
    node = trace.graph.apply(ops.SELECT, kinds, test._node, first, second)
    return Traced(value_of(a if test._value else b), node, trace)


def look_up(index: Traced, table: Sequence[float] | Array, kinds: Kinds, key: Hashable) -> Traced:
    """``table[index]``, for a sequence of plain numbers that ``key`` identifies."""
    trace, size = index._trace, len(table)

    def make() -> Operation:
        held = np.array(table, np.int64 if kinds <= BOOLEANS | INTEGERS else None)
        listed = held.tolist()
        return Operation("look-up", lambda i: listed[i % size], lambda i: held[i % size])

    node = trace.graph.apply(trace.graph.operation(key, make), kinds, index._node)  # type: ignore[arg-type]
    return Traced(table[index._value], node, trace)


def flat_position(key: object, shape: tuple[int, ...]) -> Traced | None:
    """The flat position of an index with one integer an axis, some traced, and otherwise None."""
    parts = key if type(key) is tuple else (key,)
    whole = (isinstance(x, int | np.integer) and type(x) is not bool for x in map(value_of, parts))
    if len(parts) != len(shape) or any(type(x) is Dead for x in parts) or not all(whole):
        return None
    if not any(map(is_symbolic, parts)):
        return None
    position = None
    for part, size in zip(parts, shape, strict=True):
        part = cast(in_one_family(part) if type(part) is Traced else part, int)
        if not within(part, 0, size - 1):
            if not within(part, -size, -1):
                return None
            part += size
        position = part if position is None else position * size + part
    return position if is_symbolic(position) else None


def select(position: Numeric, items: Sequence[Numeric]) -> Numeric:
    """``items[position]``, for a position from 0 and items that are numbers."""
    if len(items) == 1:
        return items[0]
    half = len(items) // 2
    return choose(
        position < half, select(position, items[:half]), select(position - half, items[half:])
    )
