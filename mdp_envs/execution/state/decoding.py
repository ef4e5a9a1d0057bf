"""New values from the codes of `encoding`. Each function here decodes one kind of code."""

import copy
import math
from collections import deque
from collections.abc import Callable, Set
from types import CellType, FunctionType, MethodType
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mdp_envs.execution.state.heap import slots_of
from mdp_envs.execution.tracing.proxy import Numeric, Proxy
from mdp_envs.execution.variables import MISSING
from mdp_envs.internal.types import Array

# A tagged code holds the function that decodes it, and then parts whose types that function knows.
Tagged: TypeAlias = tuple[Any, ...]
Code: TypeAlias = int | str | bytes | Tagged | None
Made = TypeVar("Made")


class Decoder:
    """Makes values from codes. A subclass decodes the fields that are not saved by value."""

    def __init__(self, constants: dict[int, object]) -> None:
        self.constants = constants
        self.made: list[object] = []

    def decode(self, code: Code) -> Any:
        """A new value with this code."""
        return code[0](self, code) if type(code) is tuple else code

    def next_number(self) -> Numeric:
        """The next of the numbers that are not in the codes."""
        raise NotImplementedError

    def next_array(self, dtype: np.dtype, shape: tuple[int, ...]) -> Proxy | Array:
        """An array of the next of those numbers."""
        raise NotImplementedError

    def keep(self, value: Made) -> Made:
        """Number a new object, before its contents, so that later codes can refer to it."""
        self.made.append(value)
        return value


def itself(decoder: Decoder, code: Tagged) -> object:
    return code[1]


def constant(decoder: Decoder, code: Tagged) -> object:
    return decoder.constants[code[1]]


def shared(decoder: Decoder, code: Tagged) -> object:
    return decoder.made[code[1]]


def typed(decoder: Decoder, code: Tagged) -> float:
    _, kind, key = code
    return kind(math.copysign(0, key.imag) if type(key) is complex else key)


def flat_list(decoder: Decoder, code: Tagged) -> list[object]:
    return decoder.keep(list(code[1]))


def nested_list(decoder: Decoder, code: Tagged) -> list[object]:
    made: list[object] = decoder.keep([])
    made += [x[0](decoder, x) if type(x) is tuple else x for x in code[1:]]
    return made


def nested_tuple(decoder: Decoder, code: Tagged) -> tuple[object, ...]:
    return tuple(map(decoder.decode, code[1:]))


def named_tuple(decoder: Decoder, code: Tagged) -> tuple[object, ...]:
    return tuple.__new__(code[1], map(decoder.decode, code[2]))


def named_dict(decoder: Decoder, code: Tagged) -> dict[object, object]:
    made: dict[object, object] = decoder.keep({})
    made.update(zip(code[1], map(decoder.decode, code[2]), strict=True))
    return made


def any_dict(decoder: Decoder, code: Tagged) -> dict[object, object]:
    made: dict[object, object] = decoder.keep({})
    parts = map(decoder.decode, code[1:])
    made.update(zip(parts, parts, strict=True))
    return made


def any_set(decoder: Decoder, code: Tagged) -> Set[object]:
    if code[1] is frozenset:
        return frozenset(decoder.decode(code[2]))
    made: set[object] = decoder.keep(set())
    made.update(decoder.decode(code[2]))
    return made


def members(decoder: Decoder, code: Tagged) -> list[object]:
    return sorted(map(decoder.decode, code[1]), key=repr)


def any_deque(decoder: Decoder, code: Tagged) -> deque[object]:
    made: deque[object] = decoder.keep(deque(maxlen=code[1]))
    made += map(decoder.decode, code[2:])
    return made


def instance(decoder: Decoder, code: Tagged) -> object:
    _, kind, names, codes = code
    made = decoder.keep(object.__new__(kind))
    values = zip(names, map(decoder.decode, codes), strict=True)
    if slots_of(kind):
        for name, value in values:
            object.__setattr__(made, name, value)
    elif names:
        made.__dict__.update(values)
    return made


def simple_instance(decoder: Decoder, code: Tagged) -> object:
    made = decoder.keep(object.__new__(code[1]))
    if code[2]:
        made.__dict__.update(code[2])
    return made


def array(decoder: Decoder, code: Tagged) -> Array:
    return decoder.keep(np.ndarray(code[2], code[1], bytearray(code[3])))


def traced_number(decoder: Decoder, code: Tagged) -> Numeric:
    return decoder.next_number()


def traced_array(decoder: Decoder, code: Tagged) -> Proxy | Array:
    return decoder.keep(decoder.next_array(code[1], code[2]))


def view(decoder: Decoder, code: Tagged) -> Array:
    _, whole, dtype, shape, offset, strides = code
    return np.ndarray(shape, dtype, decoder.decode(whole), offset, strides)


def objects(decoder: Decoder, code: Tagged) -> Array:
    made = decoder.keep(np.empty(code[1], object))
    for index, item in zip(np.ndindex(*code[1]), code[2:], strict=True):
        made[index] = decoder.decode(item)
    return made


def number(decoder: Decoder, code: Tagged) -> object:
    return np.frombuffer(code[2], code[1])[0]


def function(decoder: Decoder, code: Tagged) -> FunctionType:
    body, variables, (defaults, closure) = map(decoder.decode, code[1:])
    return FunctionType(body, variables, None, defaults, closure)


def cell(decoder: Decoder, code: Tagged) -> CellType:
    made = decoder.keep(CellType())
    if (value := decoder.decode(code[1])) is not MISSING:
        made.cell_contents = value
    return made


def method(decoder: Decoder, code: Tagged) -> MethodType:
    return MethodType(decoder.decode(code[1]), decoder.decode(code[2]))


def tensor(decoder: Decoder, code: Tagged) -> object:
    return _later(decoder, lambda: __import__("torch").from_numpy(decoder.decode(code[2])))


def reduced(decoder: Decoder, code: Tagged) -> object:
    made = _later(decoder, lambda: (lambda make, given: make(*given))(*decoder.decode(code[1])))
    return copy._reconstruct(None, None, lambda: made, (), *decoder.decode(code[2]))  # type: ignore[attr-defined]


def _later(decoder: Decoder, make: Callable[[], Made]) -> Made:
    """Number an object that can be made only after its parts."""
    number = len(decoder.made)
    decoder.keep(None)
    made = decoder.made[number] = make()
    return made
