"""The operations of a graph, each on single numbers and on arrays.

Every value in a graph is held as a 64-bit integer or float. Integers stay below 2**53, where
Python's, NumPy's and floats agree, and `Overflow` says when one does not. An operation never
raises otherwise: where the real one would, a condition on the path has ruled its value out.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_envs.internal.types import Array

LARGEST = 2**53


class Overflow(Exception):
    """An integer has grown too large to be followed on arrays."""


@dataclass(frozen=True, eq=False)
class Operation:
    """One operation. With no ``array``, ``scalar`` is called on each distinct set of arguments."""

    name: str
    scalar: Callable[..., float]
    array: Callable[..., Array] | None = None


def _both(function: Callable[..., Any]) -> Operation:
    """An operation whose function serves both single numbers and arrays."""
    return Operation(function.__name__, function, function)


def _comparison(function: Callable[..., Any]) -> Operation:
    return Operation(function.__name__, function, lambda *x: function(*x).astype(np.int64))


def _division(function: Callable[[Any, Any], Any]) -> Operation:
    def array(a: Array, b: Array) -> Array:
        return function(a, b) if np.all(b) else function(a, np.where(b, b, 1)) * (b != 0)

    return Operation(function.__name__, lambda a, b: function(a, b) if b else 0, array)


def _product(a: Array, b: Array) -> Array:
    product = a * b
    if product.dtype.kind == "i" and float(np.abs(a).max()) * float(np.abs(b).max()) >= 2**62:
        raise Overflow
    return product


def _to_integer(scalar: Callable[[float], int], array: Callable[[Array], Array]) -> Operation:
    def one(x: float) -> int:
        if not abs(x) < LARGEST:
            raise Overflow
        return scalar(x)

    def many(x: Array) -> Array:
        if not np.abs(x).max() < LARGEST:
            raise Overflow
        return x if x.dtype.kind == "i" else array(x).astype(np.int64)

    return Operation(scalar.__name__, one, many)


def _of_numpy(function: np.ufunc) -> Operation:
    return Operation(function.__name__, lambda *x: function(*x).item(), function)


ADD, SUBTRACT = _both(operator.add), _both(operator.sub)
NEGATE, ABSOLUTE = _both(operator.neg), _both(abs)
MULTIPLY = Operation("mul", operator.mul, _product)
DIVIDE, FLOOR_DIVIDE, MODULO = map(_division, (operator.truediv, operator.floordiv, operator.mod))
LESS, AT_MOST, EQUAL = map(_comparison, (operator.lt, operator.le, operator.eq))
GREATER, AT_LEAST, UNEQUAL = map(_comparison, (operator.gt, operator.ge, operator.ne))
AND, OR, XOR = map(_both, (operator.and_, operator.or_, operator.xor))
TRUNCATE, ROUND = _to_integer(int, np.trunc), _to_integer(round, np.rint)
FLOOR, CEILING = _to_integer(math.floor, np.floor), _to_integer(math.ceil, np.ceil)
SAME = Operation("same", lambda x: x, lambda x: x)  # the value, with another type
TO_FLOAT = Operation("float", float, lambda x: x.astype(np.float64))
SELECT = Operation("select", lambda test, a, b: a if test else b, np.where)
WITHIN = _comparison(lambda x, low, high: (low <= x) & (x <= high))
OPAQUE = Operation("opaque", lambda *_: 0)  # on a dead variable, so it is never evaluated

COMPARISONS = frozenset({LESS, AT_MOST, EQUAL, GREATER, AT_LEAST, UNEQUAL})
LOGICAL = COMPARISONS | {AND, OR, XOR}
DIVISIONS = frozenset({DIVIDE, FLOOR_DIVIDE, MODULO})
GROWING = frozenset({ADD, SUBTRACT, MULTIPLY})

# The operation of each real function, on Python's numbers and on NumPy's of 64 bits.
_FUNCTIONS: tuple[Any, ...] = (
    (ADD, operator.add, np.add),
    (SUBTRACT, operator.sub, np.subtract),
    (MULTIPLY, operator.mul, np.multiply),
    (DIVIDE, operator.truediv, np.true_divide),
    (FLOOR_DIVIDE, operator.floordiv, np.floor_divide),
    (MODULO, operator.mod, np.remainder),
    (NEGATE, operator.neg, np.negative),
    (SAME, operator.pos, np.positive),
    (ABSOLUTE, abs, np.absolute),
    (LESS, operator.lt, np.less),
    (AT_MOST, operator.le, np.less_equal),
    (EQUAL, operator.eq, np.equal),
    (GREATER, operator.gt, np.greater),
    (AT_LEAST, operator.ge, np.greater_equal),
    (UNEQUAL, operator.ne, np.not_equal),
    (AND, operator.and_, np.bitwise_and),
    (OR, operator.or_, np.bitwise_or),
    (XOR, operator.xor, np.bitwise_xor),
    (TRUNCATE, math.trunc),
    (ROUND, round),
    (FLOOR, math.floor),
    (CEILING, math.ceil),
    (_both(operator.invert), operator.invert, np.invert),
    *((_of_numpy(f), f) for f in (np.minimum, np.maximum, np.sign, np.sqrt)),
    *((_of_numpy(f), f) for f in (np.floor, np.ceil, np.trunc, np.rint)),
)
OPERATIONS: dict[object, Operation] = {f: operation for operation, *own in _FUNCTIONS for f in own}
