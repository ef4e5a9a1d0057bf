"""Any Python value as a hashable code.

A code is an integer, a string or None, or a tuple whose first item is the function that decodes
it. Objects that two variables share are shared again after decoding.
"""

from collections import deque
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Set
from enum import Enum
from functools import lru_cache
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mdp_envs.execution.draws.generators import SourceProxy, proxy_class, spent_proxy
from mdp_envs.execution.errors import at
from mdp_envs.execution.graph.nodes import NUMBERS
from mdp_envs.execution.paths import branch_key
from mdp_envs.execution.run import Restart, current
from mdp_envs.execution.state import decoding
from mdp_envs.execution.state.decoding import Code
from mdp_envs.execution.state.fields import Field, Fields
from mdp_envs.execution.state.heap import is_tensor, slots_of
from mdp_envs.execution.state.substitutes import Forbidden
from mdp_envs.execution.tracing.arrays import TracedArray, elements
from mdp_envs.execution.tracing.built_ins import ORIGINALS
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import Traced
from mdp_envs.execution.tracing.text import MARK
from mdp_envs.execution.variables import MISSING, Attributes
from mdp_envs.internal.libraries import is_library
from mdp_envs.internal.types import Array

_MOST_KEYS = 32  # a larger dict is data, and its keys do not each become a field
# A lock, a file or a window holds no state of the problem, so all of one class share a code.
_DEVICES = {"_thread", "threading", "_io", "socket", "pygame"}
_ITS_OWN_CODE = frozenset({int, str, bytes, type(None)})
_NO_NUMBERS = _ITS_OWN_CODE - {int}
SCALARS = NUMBERS | {Traced, Dead}


class Encoder:
    """Makes codes from values. A subclass decides how fields and numbers are saved.

    Attributes
    ----------
    has_sets : set of str
        The fields in which a set was met. A code does not keep the order of its members.
    """

    def __init__(self, constants: dict[int, object], fields: Fields) -> None:
        self.constants, self.fields = constants, fields
        self.met: dict[int, tuple[int, object]] = {}
        self.memory: dict[int, object] = {}  # by id, the arrays that own the memory of those met
        self.has_sets: set[str] = set()
        self.simple: dict[Hashable, Code] = {}  # valid until the role of a field changes
        self.pinning = 0  # how many keys, sets and the like are being encoded
        self._keeps_views = False
        self._kinds: dict[tuple[type, Hashable], int] = {}

    def encode_field(self, field: Field, value: object) -> Code:
        """The code of an attribute."""
        raise NotImplementedError

    def encode_number(self, value: object, field: Field) -> Code:
        """The code of a number or of its proxy."""
        raise NotImplementedError

    def encode_numbers(self, array: TracedArray | Array, field: Field) -> Code | None:
        """The code of an array of numbers, or None if that is to be its bytes."""
        raise NotImplementedError

    def elements_of(
        self, container: object, indices: Iterable[object], items: list[Any]
    ) -> list[Any]:
        """What is encoded for the ``items`` at these indices of a list or an array."""
        raise NotImplementedError

    def meet_iterator(self) -> None:
        """Called for an iterator whose position cannot be read."""
        raise NotImplementedError

    def is_traced(self, field: Field) -> bool:
        """Whether the numbers of a field are kept apart from its code."""
        raise NotImplementedError

    def encode(self, value: Any, field: Field) -> Code:
        """The code of ``value``, which is in ``field`` or somewhere inside it."""
        kind: type = type(value)
        if kind in SCALARS:
            return self.encode_number(value, field)
        if kind in _NO_NUMBERS:
            if kind is str and MARK in value and (run := current()).traces:
                run.texts.use(value)  # type: ignore[attr-defined]
            return value
        if kind is tuple and self._is_flat(value, field):
            return decoding.itself, value
        key = id(value)
        if key in self.constants:
            return decoding.constant, key
        if key in self.met:
            return decoding.shared, self.met[key][0]
        if kind is list:
            self.met[key] = len(self.met), value
            if self._is_flat(value, field):
                return decoding.flat_list, tuple(value)
            items = self.elements_of(value, range(len(value)), value)
            codes = tuple([x if x is None else self.encode(x, field) for x in items])
            nested = tuple in map(type, codes)
            return (decoding.nested_list, *codes) if nested else (decoding.flat_list, codes)
        if kind is np.ndarray or kind is TracedArray:
            return self._array(value, field)
        if kind is tuple:
            codes = tuple([self.encode(item, field) for item in value])
            nested = tuple in map(type, codes)
            return (decoding.nested_tuple, *codes) if nested else (decoding.itself, codes)
        if kind is dict:
            self.met[key] = len(self.met), value
            if len(value) <= _MOST_KEYS and all(type(name) is str for name in value):
                return decoding.named_dict, *self._attributes(value, field, field)
            pairs = ((self.pinned(k, field), self.encode(v, field)) for k, v in value.items())
            return decoding.any_dict, *[part for pair in pairs for part in pair]
        if has_only_attributes(kind):
            self.met[key] = len(self.met), value
            variables = getattr(value, "__dict__", {})
            if _NO_NUMBERS.issuperset(map(type, variables.values())) and not slots_of(kind):
                return self._simple_instance(kind, variables, field)
            if slots := slots_of(kind):
                get = Attributes(value).get
                variables = {
                    **variables,
                    **{n: v for n in slots if (v := get(n, self)) is not self},
                }
            return decoding.instance, kind, *self._attributes(variables, kind, field)
        return self._other(value, field)

    def pinned(self, value: object, field: Field) -> Code:
        """The code of a value that is decoded with real numbers, such as a key."""
        self.pinning += 1
        try:
            return self.encode(value, field)
        finally:
            self.pinning -= 1

    def _simple_instance(self, kind: type, variables: dict[str, object], field: Field) -> Code:
        """An object that holds only text, such as a wall. A map has many equal ones."""
        key = kind, *variables.items()
        code = self.simple.get(key)
        if code is None:
            names, codes = self._attributes(variables, kind, field)
            code = decoding.instance, kind, names, codes
            if tuple not in map(type, codes):
                code = decoding.simple_instance, kind, key[1:]
            if (
                not any(MARK in x for x in variables.values() if type(x) is str)
                and not self.fields.ignore
            ):
                self.simple[key] = code
        return code

    def _is_flat(self, items: Collection[object], field: Field) -> bool:
        kinds = set(map(type, items))
        if not kinds <= (_NO_NUMBERS if self.is_traced(field) else _ITS_OWN_CODE):
            return False
        return not (str in kinds and MARK in "".join(map(str, items)))

    def _attributes(
        self, variables: Mapping[str, object], owner: Hashable, field: Field
    ) -> tuple[tuple[str, ...], tuple[Code, ...]]:
        of, path, encode = self.fields.of, field.label, self.encode_field
        return tuple(variables), tuple(
            [encode(of(owner, n, path), v) for n, v in variables.items()]
        )

    def _array(self, value: Any, field: Field) -> Code:
        held = value._items if type(value) is TracedArray else value
        base: Any = held.base
        owner = base if type(base) is np.ndarray else held
        if id(owner) in self.memory and not (self._keeps_views or id(owner) in self.constants):
            self._keeps_views = True
            self.fields.lessons.plain = True  # the views of a traced array cannot be restored
            current().stop(Restart())
        self.memory[id(owner)] = owner
        # Whether an array is a view matters only if another array has the same memory.
        matters = owner is base and (self._keeps_views or id(base) in self.constants)
        if matters and base.flags.c_contiguous and not base.dtype.hasobject:
            whole = self.pinned(base, field)
            offset = value.__array_interface__["data"][0] - base.__array_interface__["data"][0]
            return decoding.view, whole, value.dtype, value.shape, offset, value.strides
        self.met[id(value)] = len(self.met), value
        if value.dtype == object:
            return decoding.objects, value.shape, *[self.pinned(item, field) for item in value.flat]
        if value.dtype.type in NUMBERS and (code := self.encode_numbers(value, field)):
            return code
        if held is not value:  # too large to be traced, or pinned
            numbers = [self.decode_number(self.pinned(x, field)) for x in elements(value)]
            held = np.array(numbers, value.dtype)
        return decoding.array, value.dtype, value.shape, held.tobytes()

    @staticmethod
    def decode_number(code: Code) -> float:
        """The inverse of `number_code`."""
        return decoding.typed(None, code) if type(code) is tuple else code  # type: ignore[arg-type, return-value]

    def _other(self, value: Any, field: Field) -> Code:
        kind = type(value)
        if issubclass(kind, np.generic) and kind is not np.void:
            return decoding.number, value.dtype, value.tobytes()
        if value is MISSING or issubclass(kind, Enum | type | ModuleType | np.dtype | np.ufunc):
            return self._by_reference(value)
        if issubclass(kind, tuple) and hasattr(kind, "_fields"):
            items = dict(zip(kind._fields, value, strict=True))
            return decoding.named_tuple, kind, self._attributes(items, kind, field)[1]
        if generator := proxy_class(kind):
            return self._generator(value, generator, field)
        if kind in (set, frozenset):
            return self._set(value, field)
        if kind is deque:
            self.met[id(value)] = len(self.met), value
            return decoding.any_deque, value.maxlen, *[self.encode(item, field) for item in value]
        if kind is FunctionType and "<locals>" in value.__qualname__:
            parts = ORIGINALS.get(value.__code__, value.__code__), value.__globals__
            inside = self.encode((value.__defaults__, value.__closure__), field)
            return decoding.function, *map(self._by_reference, parts), inside
        if kind is CellType:
            self.met[id(value)] = len(self.met), value
            return decoding.cell, self.encode(
                Attributes(value).get("cell_contents", MISSING), field
            )
        if kind is MethodType:
            return (
                decoding.method,
                self._by_reference(value.__func__),
                self.encode(value.__self__, field),
            )
        return self._reduced(value, field)

    def _set(self, value: Set[object], field: Field) -> Code:
        if type(value) is set:
            self.met[id(value)] = len(self.met), value
        if len(value) > 1:
            self.has_sets.add(field.label)

        def rank(item: object) -> int:
            outer, self.met, self.memory = (self.met, self.memory), {}, {}
            code, (self.met, self.memory) = self.pinned(item, field), outer
            return hash(code)

        if _hold_numbers(value):
            codes = frozenset([self.pinned(item, field) for item in value])
            return decoding.any_set, type(value), (decoding.members, codes)
        return decoding.any_set, type(value), self.pinned(tuple(sorted(value, key=rank)), field)

    def _generator(self, value: object, kind: type[SourceProxy], field: Field) -> Code:
        """The code of a generator made during a run. All unseeded ones of a class share it."""
        why = getattr(
            value, "spent", f"was made in a way that cannot be followed, in {field.label}"
        )
        if value in current().seeded:
            why = f"was given a fixed seed{at(current().seeded[value][1])}"
        if (kind, why) not in self._kinds:
            proxy = spent_proxy(kind, why)
            self._kinds[kind, why] = id(proxy)
            self._by_reference(proxy)
        return decoding.constant, self._kinds[kind, why]

    def _reduced(self, value: Any, field: Field) -> Code:
        """The code of any other object: by the protocol of ``pickle``, or else by reference."""
        kind = type(value)
        if kind is FunctionType or (kind is BuiltinMethodType and _is_global(value)):
            return self._by_reference(value)
        if is_tensor(value):
            self.met[id(value)] = len(self.met), value
            return decoding.tensor, type(value), self.pinned(value.detach().numpy().copy(), field)
        try:
            if kind.__module__ == "threading":  # a condition could be taken apart, but not its lock
                raise TypeError
            recipe = value.__reduce_ex__(4)
        except Exception:
            iterates = isinstance(value, Iterator) and not hasattr(value, "write")
            if iterates:
                self.meet_iterator()
            if not iterates and kind.__module__.partition(".")[0] not in _DEVICES:
                return self._by_reference(value)
            if (kind, field) not in self._kinds:
                if iterates:
                    value = Forbidden(value, f"The iterator {field.label}")
                self._kinds[kind, field] = id(value)
                self._by_reference(value)
            return decoding.constant, self._kinds[kind, field]
        if isinstance(recipe, str):
            return self._by_reference(value)
        self.met[id(value)] = len(self.met), value
        make, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        rest = state, items and tuple(items), pairs and tuple(pairs)
        return decoding.reduced, self.pinned((make, arguments), field), self.pinned(rest, field)

    def _by_reference(self, value: object) -> Code:
        self.constants[id(value)] = value
        return decoding.constant, id(value)


def number_code(value: float) -> Code:
    """The code of a plain number, which tells its type and the sign of zero."""
    if type(value) is int:
        return value
    number = value.item() if isinstance(value, np.generic) else value
    return decoding.typed, type(value), branch_key(number) if type(number) is float else number


def _hold_numbers(items: Collection[object]) -> bool:
    simple = SCALARS | _ITS_OWN_CODE
    return all(type(x) in simple or (type(x) is tuple and _hold_numbers(x)) for x in items)


def _is_global(function: BuiltinMethodType) -> bool:
    return function.__self__ is None or isinstance(function.__self__, ModuleType | type)


@lru_cache(maxsize=1024)
def has_only_attributes(kind: type) -> bool:
    """Whether instances of ``kind`` are nothing but their attributes."""
    ours = kind.__module__.startswith("gymnasium.") or not is_library(kind.__module__)
    compiled = any(not cls.__flags__ & 1 << 9 for cls in kind.__mro__[:-1])  # Py_TPFLAGS_HEAPTYPE
    if not ours or compiled or issubclass(kind, Enum):
        return False
    try:
        object.__new__(kind)
    except TypeError:
        return False
    return True
