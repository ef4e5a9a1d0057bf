"""New values from the codes of `encoding`. Each function here decodes one kind of code."""

import copy
import math
from collections import deque
from collections.abc import Callable
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from mdp_envs.execution.state.heap import slots_of
from mdp_envs.execution.variables import MISSING


class Decoder:
    """Makes values from codes. A subclass decodes the fields that are not saved by value."""

    def __init__(self, constants: dict[int, Any]) -> None:
        self.constants = constants
        self.made: list[Any] = []

    def decode(self, code: Any) -> Any:
        """A new value with this code."""
        return code[0](self, code) if type(code) is tuple else code

    def next_number(self) -> Any:
        """The next of the numbers that are not in the codes."""
        raise NotImplementedError

    def next_array(self, dtype: Any, shape: tuple[int, ...]) -> Any:
        """An array of the next of those numbers."""
        raise NotImplementedError

    def keep(self, value: Any) -> Any:
        """Number a new object, before its contents, so that later codes can refer to it."""
        self.made.append(value)
        return value


def itself(decoder: Decoder, code: Any) -> Any:
    return code[1]


def constant(decoder: Decoder, code: Any) -> Any:
    return decoder.constants[code[1]]


def shared(decoder: Decoder, code: Any) -> Any:
    return decoder.made[code[1]]


def typed(decoder: Decoder, code: Any) -> Any:
    _, kind, key = code
    return kind(math.copysign(0, key.imag) if type(key) is complex else key)


def flat_list(decoder: Decoder, code: Any) -> Any:
    return decoder.keep(list(code[1]))


def nested_list(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep([])
    made += [x[0](decoder, x) if type(x) is tuple else x for x in code[1:]]
    return made


def nested_tuple(decoder: Decoder, code: Any) -> Any:
    return tuple(map(decoder.decode, code[1:]))


def named_tuple(decoder: Decoder, code: Any) -> Any:
    return tuple.__new__(code[1], map(decoder.decode, code[2]))


def named_dict(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep({})
    made.update(zip(code[1], map(decoder.decode, code[2]), strict=True))
    return made


def any_dict(decoder: Decoder, code: Any) -> Any:
    made, parts = decoder.keep({}), map(decoder.decode, code[1:])
    made.update(zip(parts, parts, strict=True))
    return made


def any_set(decoder: Decoder, code: Any) -> Any:
    if code[1] is frozenset:
        return frozenset(decoder.decode(code[2]))
    made = decoder.keep(set())
    made.update(decoder.decode(code[2]))
    return made


def members(decoder: Decoder, code: Any) -> Any:
    return sorted(map(decoder.decode, code[1]), key=repr)


def any_deque(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep(deque(maxlen=code[1]))
    made += map(decoder.decode, code[2:])
    return made


def instance(decoder: Decoder, code: Any) -> Any:
    _, kind, names, codes = code
    made = decoder.keep(object.__new__(kind))
    values = zip(names, map(decoder.decode, codes), strict=True)
    if slots_of(kind):
        for name, value in values:
            object.__setattr__(made, name, value)
    elif names:
        made.__dict__.update(values)
    return made


def simple_instance(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep(object.__new__(code[1]))
    if code[2]:
        made.__dict__.update(code[2])
    return made


def array(decoder: Decoder, code: Any) -> Any:
    return decoder.keep(np.ndarray(code[2], code[1], bytearray(code[3])))


def traced_number(decoder: Decoder, code: Any) -> Any:
    return decoder.next_number()


def traced_array(decoder: Decoder, code: Any) -> Any:
    return decoder.keep(decoder.next_array(code[1], code[2]))


def view(decoder: Decoder, code: Any) -> Any:
    _, whole, dtype, shape, offset, strides = code
    return np.ndarray(shape, dtype, decoder.decode(whole), offset, strides)


def objects(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep(np.empty(code[1], object))
    for index, item in zip(np.ndindex(*code[1]), code[2:], strict=True):
        made[index] = decoder.decode(item)
    return made


def number(decoder: Decoder, code: Any) -> Any:
    return np.frombuffer(code[2], code[1])[0]


def function(decoder: Decoder, code: Any) -> Any:
    body, variables, (defaults, closure) = map(decoder.decode, code[1:])
    return FunctionType(body, variables, None, defaults, closure)


def cell(decoder: Decoder, code: Any) -> Any:
    made = decoder.keep(CellType())
    if (value := decoder.decode(code[1])) is not MISSING:
        made.cell_contents = value
    return made


def method(decoder: Decoder, code: Any) -> Any:
    return MethodType(decoder.decode(code[1]), decoder.decode(code[2]))


def tensor(decoder: Decoder, code: Any) -> Any:
    return _later(decoder, lambda: __import__("torch").from_numpy(decoder.decode(code[2])))


def reduced(decoder: Decoder, code: Any) -> Any:
    made = _later(decoder, lambda: (lambda make, given: make(*given))(*decoder.decode(code[1])))
    return copy._reconstruct(None, None, lambda: made, (), *decoder.decode(code[2]))  # type: ignore[attr-defined]


def _later(decoder: Decoder, make: Callable[[], Any]) -> Any:
    """Number an object that can be made only after its parts."""
    number = len(decoder.made)
    decoder.keep(None)
    made = decoder.made[number] = make()
    return made
