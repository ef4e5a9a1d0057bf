"""Python's built-in functions on proxies, where they need not branch or pin."""

import builtins
import math
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from types import CodeType, GeneratorType
from typing import Any

from mdp_envs.execution.graph.nodes import NUMBERS
from mdp_envs.execution.tracing.arrays import TracedArray
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import (
    Traced,
    apply,
    cast,
    holds_proxy,
    is_continuous,
    is_symbolic,
    plain,
    settled,
)
from mdp_envs.execution.tracing.proxy import Numeric, Proxy
from mdp_envs.execution.tracing.selections import choose
from mdp_envs.internal.scanner import defined_in, instructions

SEQUENCES = (list, tuple, deque)
_PURE_CALLS = {"all", "any", "abs", "len", "min", "max", "sum", "range"}
_COMPENSATED_SUM = sys.version_info >= (3, 12)


def _is_number(value: object) -> bool:
    return type(value) in NUMBERS or type(value) in (Traced, Dead)


def _extreme(
    built_in: Callable[..., object], is_better: Callable[[Numeric, Numeric], object]
) -> Callable[..., object]:
    def extreme(*given: Any, **named: object) -> object:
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


def _sum(items: Any, /, start: Any = 0) -> object:
    if type(items) is Dead:
        return items._merged(start)
    numbers = (start, *items)
    if _COMPENSATED_SUM and holds_proxy(numbers, 1) and all(map(_is_number, numbers)):
        floats = [
            x for x in numbers if type(x) is float or (is_symbolic(x) and float in x._node.kinds)
        ]
        if len(floats) > 1 and not any(is_continuous(x) for x in numbers):
            return apply(_sum_of, *numbers)
    return builtins.sum(numbers[1:], start)


def _sum_of(start: float, *numbers: float) -> float:
    return builtins.sum(numbers, start)


def _quantifier(
    built_in: Callable[[Iterable[object]], bool],
    combine: Callable[[Numeric, Numeric], Numeric],
    decisive: bool,
) -> Callable[[Iterable[object]], Numeric]:
    """``any`` or ``all`` as one operation, where reading all the items has no side effect."""

    def quantifier(items: Iterable[object]) -> Numeric:
        is_pure = type(items) is GeneratorType and _is_pure(items.gi_code)
        if not (is_pure or type(items) in (*SEQUENCES, TracedArray)):
            return built_in(items)
        found: Numeric = not decisive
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
    steps = instructions(code)
    calls = sum(each.opname.startswith("CALL") and "INTRINSIC" not in each.opname for each in steps)
    known = sum(each.opname == "LOAD_GLOBAL" and each.argval in _PURE_CALLS for each in steps)
    inner = defined_in(code)
    stores = any(
        each.opname in ("STORE_DEREF", "STORE_GLOBAL") and each.argval not in code.co_cellvars
        for each in steps
    )
    return (
        code.co_name == "<genexpr>"
        and not stores
        and calls == known + len(inner)
        and all(map(_is_pure, inner))
    )


ORIGINALS: dict[CodeType, CodeType] = {}  # from instrumented code to the code that it was made of


def _conversion(kind: type) -> Callable[..., object]:
    def convert(*given: object, **named: object) -> object:
        if len(given) == 1 and not named and issubclass(type(given[0]), Proxy):
            return cast(given[0], kind)
        return kind(*given, **named)

    return convert


def _type(*given: object, **named: object) -> object:
    if len(given) == 1 and issubclass(type(given[0]), Proxy):
        return given[0].__class__
    return type(*given, **named)


def _is_instance(value: object, kinds: Any) -> bool:
    if type(value) is Traced:
        return isinstance(settled(value, lambda kind: isinstance(kind(0), kinds))._value, kinds)
    return isinstance(value, kinds)


def _length(value: Any) -> object:
    return value._merged() if type(value) is Dead else len(value)


def _of_numbers(function: Callable[..., object]) -> Callable[..., object]:
    def call(*given: object, **named: object) -> object:
        if not named and holds_proxy(given, 1) and all(map(_is_number, given)):
            return apply(function, *given)
        return function(*plain(given), **plain(named))

    return call


REPLACEMENTS: dict[object, Callable[..., Any]] = {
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


def is_same(one: object, other: object) -> Numeric:
    """``one is other``, where one of them is a proxy."""
    if one is other:
        return True
    for proxy, rest in ((one, other), (other, one)):
        if type(proxy) is Dead:
            return proxy._merged(rest) if type(rest) in NUMBERS else proxy._plain()
    if all(type(x) is Traced or type(x) in NUMBERS for x in (one, other)):
        return plain(one) is plain(other)
    return False
