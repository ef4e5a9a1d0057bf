"""Saving and restoring the state of an environment, without its dead variables.

A state is a *shape* and a vector of numbers. The shape holds the structure and all that is pinned.
States of one shape share their paths, whose inputs are the numbers.
"""

import math
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import repeat
from struct import Struct
from typing import Any, NamedTuple

import numpy as np

from mdp_envs.execution.graph.nodes import (
    FAMILIES,
    NONE,
    NUMBERS,
    ONLY,
    Graph,
    Kinds,
    Node,
)
from mdp_envs.execution.graph.operations import LARGEST
from mdp_envs.execution.paths import Unmergeable, Vertex
from mdp_envs.execution.run import Restart, Run, current
from mdp_envs.execution.state import decoding
from mdp_envs.execution.state.baseline import HeapWatch
from mdp_envs.execution.state.decoding import Code, Decoder, Tagged
from mdp_envs.execution.state.encoding import SCALARS, Encoder, number_code
from mdp_envs.execution.state.fields import Field, Fields, Role
from mdp_envs.execution.tracing.arrays import LARGEST_ARRAY, TracedArray, elements, objects
from mdp_envs.execution.tracing.dead import Dead, Needed
from mdp_envs.execution.tracing.numbers import (
    Traced,
    in_one_family,
    is_continuous,
    is_symbolic,
    node_of,
    settled,
    value_of,
)
from mdp_envs.execution.tracing.proxy import Numeric
from mdp_envs.execution.tracing.recorder import current_trace
from mdp_envs.execution.tracing.trace import Pinned, Trace
from mdp_envs.execution.variables import MISSING, Store
from mdp_envs.internal.types import Array

# The types that a dead value can replace. None and enums are tested with `is`, which no proxy sees.
_ARRAYS = frozenset({np.ndarray, TracedArray})
_COLLECTIONS = _ARRAYS | {list, tuple, set, deque, dict, defaultdict, Counter, OrderedDict}
_MAY_BE_DEAD = SCALARS | _COLLECTIONS | {str}
_DEAD, _TRACED, _IGNORED = Role.DEAD, Role.TRACED, Role.IGNORED


class Shape:
    """What some states have in common.

    Attributes
    ----------
    key : tuple
        A code for each variable, and then the generators with fixed seeds.
    ignored : tuple
        The codes of the ignored variables in the first such state.
    inputs : list of Node
        The node of each number. `packing` makes bytes of them all.
    ends : list of int
        Where the numbers of each variable end.
    paths : dict
        The root of the paths of each kind of call.
    """

    def __init__(
        self,
        key: tuple[Any, ...],
        ignored: tuple[tuple[Field, Tagged], ...],
        slots: list[tuple[Field, Kinds]],
        ends: list[int],
        graph: Graph,
    ) -> None:
        self.key, self.ignored, self.ends = key, ignored, ends
        self.inputs: list[Node] = [
            graph.input((field, position), kinds, origins=frozenset({field}))
            for position, (field, kinds) in enumerate(slots)
        ]
        self.packing = packing_of(self.inputs)
        self.paths: dict[Hashable, Vertex] = defaultdict(lambda: Vertex(None))


def packing_of(nodes: Sequence[Node]) -> Struct:
    """The layout of the values of ``nodes`` as bytes, with 8 for each."""
    return Struct("=" + "".join("d" if node.is_float else "q" for node in nodes))


class Snapshot(NamedTuple):
    """A saved state. In a trace its numbers may be proxies."""

    shape: Shape
    numbers: Sequence[Any]


class _Mode(Enum):
    STATE = auto()
    VALUES = auto()  # of an ignored variable, with nothing pinned
    ROUND = auto()  # at the head of a loop


class Snapshots(Encoder, Decoder):
    """Reads and writes the variables that a `HeapWatch` has found, as their fields' roles say.

    Attributes
    ----------
    variables : list of (mapping, str, Field)
        In the order of a shape's key.
    dead_numbers : list of (Field, value)
        The dead variables that were numbers at the last `save`.
    """

    def __init__(self, watch: HeapWatch, fields: Fields) -> None:
        Encoder.__init__(self, watch.constants, fields)
        Decoder.__init__(self, watch.constants)
        self._watch = watch
        self.variables: list[tuple[Store, str, Field]] = []
        self.dead_numbers: list[tuple[Field, Any]] = []
        self._mode, self._age = _Mode.STATE, 0
        self._ignored: list[tuple[Field, Tagged]] = []
        self._collections: list[tuple[Field, Any]] = []
        self._numbers: list[Any] = []
        self._slots: list[tuple[Field, Kinds]] = []
        self._ends: list[int] = []
        self._inputs: Iterator[Numeric] = iter(())
        self.refresh(Graph())

    def refresh(self, graph: Graph) -> None:
        """Take up the variables found so far, and forget all shapes."""
        self.graph, self.variables, self.simple = graph, [], {}
        self._shapes: dict[Hashable, Shape] = {}
        for space, name in self._watch.variables:
            is_cell = name == "cell_contents"
            path, _, shown = space.path.rpartition(".") if is_cell else (space.path, "", name)
            self.variables.append((space.store, name, self.fields.of(space.kind, shown, path)))

    def save(self, run: Run) -> Snapshot:
        """The present state."""
        self._start(_Mode.STATE)
        key = (*self._encode_variables(), self._seeded(run) if run.seeded else ())
        if self._collections and run.traces:
            self._inspect_dead(run)
        shape = self._shapes.get(key)
        if shape is None:
            shape = self._shapes[key] = Shape(
                key, tuple(self._ignored), self._slots, self._ends, self.graph
            )
        return Snapshot(shape, self._numbers)

    def load(self, snapshot: Snapshot, trace: Trace) -> None:
        """Put the environment in a saved state."""
        shape = snapshot.shape
        self.made, self._ignored = [], [*shape.ignored[::-1]]
        self._inputs = map(trace.input, shape.inputs, snapshot.numbers)
        for (store, name, _), code in zip(self.variables, shape.key, strict=False):
            value = code[0](self, code) if type(code) is tuple else code
            if value is MISSING:
                store.pop(name, None)
            else:
                store[name] = value
        if seeded := shape.key[-1]:
            trace.seeded = {generator: (None, line) for generator, line in seeded}

    def describe(self, values: list[object], age: int) -> tuple[Code, list[Traced], list[Traced]]:
        """The code of the state and of ``values`` at the head of a loop, and two lists of proxies.

        The lists hold the proxies that were made at ``age`` or later. The code names those of the
        first list by their position in it. Those of the second, such as keys, have been pinned.
        The code names an older proxy by its node.
        """
        self._start(_Mode.ROUND)
        self._age, field = age, self.fields.of(None, "a local variable", "")
        self._places: dict[int, int] = {}
        self._pinned: list[Traced] = []
        self._stores: list[tuple[Any, Any, Traced]] = []
        simple, self.simple = self.simple, {}
        try:
            codes = *self._encode_variables(), self.encode(values, field)
        finally:
            self.simple = simple
        for container, index, number in self._stores:
            container[index] = number
        return codes, self._numbers, self._pinned

    def next_number(self) -> Numeric:
        return next(self._inputs)

    def next_array(self, dtype: np.dtype, shape: tuple[int, ...]) -> TracedArray | Array:
        numbers = [next(self._inputs) for _ in range(math.prod(shape))]
        if current_trace().plain:
            return np.array(numbers, dtype).reshape(shape).copy()
        return TracedArray(objects(numbers, shape), dtype)

    def elements_of(
        self, container: object, indices: Iterable[object], items: list[Any]
    ) -> list[Any]:
        """In a round, all numbers of a container that holds a proxy become new proxies.

        Otherwise each pattern of plain and traced elements would have its own rounds.
        """
        if self._mode is not _Mode.ROUND or self.pinning or not any(map(is_symbolic, items)):
            return items
        trace = current_trace()
        numbers = (NUMBERS | {Traced}).issuperset(map(type, items))
        nodes = list(map(trace.node, items)) if numbers else []
        if not nodes or any(x.continuous or abs(x.value or 0) >= LARGEST for x in nodes):
            return items
        new = [Traced(value_of(x), node, trace) for x, node in zip(items, nodes, strict=True)]
        self._stores += zip(repeat(container), indices, new)
        return new

    def meet_iterator(self) -> None:
        if self._mode is _Mode.ROUND:
            raise Unmergeable

    def is_traced(self, field: Field) -> bool:
        traced = field.role is _TRACED and not self.fields.lessons.plain
        return traced and not self.pinning and self._mode is _Mode.STATE

    def encode_field(self, field: Field, value: object) -> Code:
        role, kind = field.role, type(value)
        if self._mode is _Mode.ROUND:  # where a dead variable may hold what this call still needs
            return self.encode(value, field)
        if role is _DEAD and kind in _MAY_BE_DEAD:
            return self._encode_dead(field, value)
        if not field.ignored_as or value is None or value is MISSING:
            return self.encode(value, field)
        if role is not _IGNORED:
            field.role = _IGNORED
            current().stop(Restart())
        outer = self.met, self.memory, self._ignored, self._mode
        self.met, self.memory, self._ignored, self._mode = {}, {}, [], _Mode.VALUES
        code = self.encode(value, field), tuple(self._ignored)
        self.met, self.memory, self._ignored, self._mode = outer
        self._ignored.append((field, code))
        return (_ignored,)

    def encode_number(self, value: Any, field: Field) -> Code:
        kind, mode = type(value), self._mode
        if kind is Dead:
            if mode is _Mode.STATE:
                current().stop(Needed(value._node.dead, f"the state, in {field.label}", None))
            return _unknown, value._node.dead
        node = node_of(value) if kind is Traced else None
        if node is not None and mode is _Mode.ROUND:
            if value._age < self._age:
                return _unknown, node
            if node.continuous:
                raise Unmergeable
            if not self.pinning:
                if id(value) not in self._places:
                    self._numbers.append(value)
                return _unknown, self._places.setdefault(id(value), len(self._numbers) - 1)
            self._pinned.append(value)
        elif node is not None and node.continuous and mode is _Mode.STATE:
            value._trace.continua.refuse(node, f"reaches the state, in {field.label}")
        if self.is_traced(field):
            return self._encode_traced(value, field)
        if kind is Traced:
            value = value._value if mode is _Mode.VALUES else value._plain()
        return number_code(value)

    def encode_numbers(self, array: TracedArray | Array, field: Field) -> Code | None:
        if self._mode is _Mode.ROUND and type(array) is TracedArray:
            numbers = elements(array)
            if array._items.flags.writeable:
                numbers = self.elements_of(array._items, np.ndindex(array.shape), numbers)
            return array.dtype, array.shape, *[self.encode(x, field) for x in numbers]
        if not self.is_traced(field) or array.size > LARGEST_ARRAY:
            return None
        numbers = (array._items if type(array) is TracedArray else array).ravel().tolist()
        for number in numbers:
            if type(number) is Dead or is_continuous(number):
                self.encode_number(number, field)
            elif type(number) is int and abs(number) >= LARGEST:
                current().stop(Pinned([field]))
        self._numbers += numbers
        self._slots += [(field, ONLY[array.dtype.type])] * array.size
        return decoding.traced_array, array.dtype, array.shape, field

    def _start(self, mode: _Mode) -> None:
        self.met, self.memory, self._mode, self.pinning = {}, {}, mode, 0
        self.dead_numbers, self._ignored, self._collections = [], [], []
        self._numbers, self._slots = [], []

    def _encode_variables(self) -> list[Code]:
        codes, self._ends = [], []
        for store, name, field in self.variables:
            codes.append(self.encode_field(field, store.get(name, MISSING)))
            self._ends.append(len(self._slots))
        return codes

    def _encode_traced(self, value: Any, field: Field) -> Code:
        """Types that behave alike share a shape, so that a list of ten does not have a thousand."""
        kinds = ONLY.get(type(value))
        if kinds is None:
            value = settled(value) if field.typed else in_one_family(value)
            kinds = (node_of(value) or self.graph.constant(value._value)).kinds
        elif type(value) is int and not -LARGEST < value < LARGEST:
            current().stop(Pinned([field]))
        family = kinds if field.typed else FAMILIES[next(iter(kinds))]
        known = field.kinds.setdefault(family, kinds) if not field.typed else kinds
        if not kinds <= known:
            field.kinds[family] = known | kinds
            current().stop(Restart())
        self._numbers.append(value)
        self._slots.append((field, known))
        return decoding.traced_number, field, family

    def _encode_dead(self, field: Field, value: Any) -> Code:
        kind = type(value)
        if kind in SCALARS:
            self.dead_numbers.append((field, value))
        else:
            current().discard([value])
            if kind is not str:
                self._collections.append((field, value))
        layout = value._layout if kind is Dead else value if kind in _ARRAYS else None
        if layout is not None and field.layout is None:
            field.layout = np.empty(0)
        if not field.measured:
            return _dead, field
        if layout is None:
            current().stop(Needed(frozenset({field}), None, None))
        return _dead, field, layout.dtype, layout.shape

    def _seeded(self, run: Run) -> Hashable:
        """The generators that outlive ``run`` and that it gave a fixed seed, each with the line."""
        lasting = (g for g in run.seeded if g.original is not None or id(g) in self.constants)
        return frozenset((generator, run.seeded[generator][1]) for generator in lasting) or ()

    def _inspect_dead(self, run: Run) -> None:
        """Note what would make a dead value a poor substitute for each collection."""
        inner: list[tuple[Field, Any]] = []
        for field, value in self._collections:
            field.shared |= self._is_shared(value)
            inner.append((field, value))
        while inner:
            field, value = inner.pop()
            if field.mixed:
                continue
            if type(value) in _ARRAYS:
                field.mixed = value.dtype.type not in NUMBERS
                continue
            for item in value.values() if isinstance(value, dict) else value:
                if type(item) in _COLLECTIONS and not self._is_shared(item) and item is not value:
                    inner.append((field, item))
                elif type(item) not in SCALARS:
                    field.mixed = True
        for field, _ in self._collections:
            if field.unsafe:
                run.stop(Needed(frozenset({field}), None, None))

    def _is_shared(self, value: object) -> bool:
        held = value._items if type(value) is TracedArray else value
        if type(held) is np.ndarray and held.base is not None and self._is_shared(held.base):
            return True
        known = any(id(value) in each for each in (self.met, self.constants))
        return (known or id(held) in self.memory) and type(value) is not tuple


def _dead(snapshots: Snapshots, code: Tagged) -> Dead:
    field: Field = code[1]
    field.substituted = True
    node = snapshots.graph.input(field, NONE, dead=frozenset({field}))
    return Dead(node, np.empty(code[3], code[2]) if len(code) > 2 else field.layout)


def _ignored(snapshots: Snapshots, code: Tagged) -> object:
    _, (inner, nested) = snapshots._ignored.pop()
    outer = snapshots.made, snapshots._ignored
    snapshots.made, snapshots._ignored = [], list(reversed(nested))
    value = snapshots.decode(inner)
    snapshots.made, snapshots._ignored = outer
    return value


def _unknown(snapshots: Snapshots, code: Tagged) -> Dead:
    return Dead(snapshots.graph.input(("unknown", code[1]), NONE, dead=code[1]))
