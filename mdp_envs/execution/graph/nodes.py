"""Expressions over the state, the action and the draws. Equal expressions are one object."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.operations import Operation
from mdp_envs.execution.graph.origins import Origin

Kinds: TypeAlias = frozenset[type]
BOOLEANS: Kinds = frozenset({bool, np.bool_})
INTEGERS: Kinds = frozenset({int, np.int64})
FLOATS: Kinds = frozenset({float, np.float64})
WIDE = BOOLEANS | INTEGERS | FLOATS  # the types that the operations themselves compute with
_NARROW_INTEGERS = np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32
_ALL_FLOATS = FLOATS | {np.float32, np.float16}
NUMBERS = WIDE | _ALL_FLOATS | {*_NARROW_INTEGERS}
ONLY: dict[type, Kinds] = {kind: frozenset({kind}) for kind in NUMBERS}
FAMILIES = ONLY | {kind: each for each in (BOOLEANS, INTEGERS, FLOATS) for kind in each}
NONE: frozenset[Any] = frozenset()


def family(kind: type) -> Kinds:
    """The types of number that behave as ``kind`` does. A narrow type is alone in its family."""
    return FAMILIES[kind]


class Node:
    """A constant, an input, or an operation on other nodes.

    Attributes
    ----------
    kinds : frozenset of type
        The types that the real value may have, as that of ``max(0, x)`` depends on ``x``.
    value : number or None
        The value of a constant, and None for any other node.
    level : int
        The position of the last draw that it depends on, counted from 1.
    inputs : frozenset of Node
        The input nodes that it is computed from.
    origins, dead : frozenset of Origin
        The live variables and the dead ones that it depends on.
    sole : Node
        The earliest single node that determines its value, which may be the node itself.
    """

    __slots__ = (
        *("arguments", "checked", "continuous", "dead", "depth", "is_float", "kinds", "level"),
        *("inputs", "operation", "origins", "serial", "sole", "value"),
    )

    def __init__(self, serial: int, kinds: Kinds) -> None:
        self.serial, self.kinds, self.is_float = serial, kinds, not kinds.isdisjoint(_ALL_FLOATS)
        self.operation: Operation | None = None
        self.arguments: tuple[Node, ...] = ()
        self.value: Any = None
        self.level = self.depth = 0
        self.origins: frozenset[Origin] = NONE
        self.dead: frozenset[Origin] = NONE
        self.continuous = self.checked = False
        self.sole = self
        self.inputs: frozenset[Node] = NONE

    def __repr__(self) -> str:
        if self.operation is None:
            return f"x{self.serial}" if self.value is None else repr(self.value)
        return f"{self.operation.name}({', '.join(map(repr, self.arguments))})"


class Graph:
    """Makes nodes, and operations that hold a table or a function."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self._operations: dict[Hashable, Operation] = {}

    def __iter__(self) -> Iterator[Node]:
        return iter(self._nodes.values())

    def constant(self, value: float) -> Node:
        """The node of a plain number."""
        kind: type = type(value)
        number = value if value else math.copysign(1, value) * 1j
        key = number if value == value else "nan", kind
        node = self._nodes.get(key)
        if node is None:
            node = self._new(key, ONLY[kind])
            node.value = value.item() if isinstance(value, np.generic) else value
        return node

    def input(self, name: Hashable, kinds: Kinds, **attributes: object) -> Node:
        """The node of a variable, a draw or a part of the action."""
        node = self._nodes.get((name, kinds))
        if node is None:
            node = self._new((name, kinds), kinds)
            node.inputs = frozenset({node})
            for attribute, value in attributes.items():
                setattr(node, attribute, value)
        return node

    def apply(self, operation: Operation, kinds: Kinds, *arguments: Node) -> Node:
        """The node of an operation."""
        key = operation, kinds, arguments
        node = self._nodes.get(key)
        if node is None:
            node = self._new(key, kinds)
            node.operation, node.arguments = operation, arguments
            node.checked = operation in ops.GROWING and not kinds.isdisjoint(INTEGERS)
            varying = [each for each in arguments if each.value is None]
            for each in varying:
                node.level, node.depth = (
                    max(node.level, each.level),
                    max(node.depth, each.depth + 1),
                )
                node.origins, node.dead = node.origins | each.origins, node.dead | each.dead
                node.inputs |= each.inputs
                node.continuous |= each.continuous
            if len(soles := {each.sole for each in varying}) == 1:
                node.sole = soles.pop()
        return node

    def operation(self, key: Hashable, make: Callable[[], Operation]) -> Operation:
        """The one operation with this key."""
        if key not in self._operations:
            self._operations[key] = make()
        return self._operations[key]

    def _new(self, key: Hashable, kinds: Kinds) -> Node:
        node = self._nodes[key] = Node(len(self._nodes), kinds)
        return node


def ancestors(nodes: Iterable[Node], stop: Callable[[Node], bool]) -> Iterator[Node]:
    """The nodes that ``nodes`` are computed from, up to those at which ``stop`` is true."""
    pending, seen = list(nodes), set()
    while pending:
        node = pending.pop()
        if node not in seen and node.value is None:
            seen.add(node)
            yield node
            if not stop(node):
                pending += node.arguments


def terms(node: Node) -> tuple[dict[Node, float], float]:
    """``node`` as a constant plus a weighted sum of other nodes, apart from rounding in 64 bits."""
    weights: dict[Node, float] = {}
    constant, pending = 0.0, [(node, 1.0)]
    while pending:
        node, factor = pending.pop()
        operation, parts = node.operation, node.arguments
        if node.value is not None:
            constant += factor * node.value
        elif operation in (ops.SAME, ops.TO_FLOAT, ops.ADD):
            pending += [(part, factor) for part in parts]
        elif operation in (ops.SUBTRACT, ops.NEGATE):
            pending += [(parts[-1], -factor), *((part, factor) for part in parts[:-1])]
        elif operation is ops.MULTIPLY and parts[0].value is not None:
            pending.append((parts[1], factor * parts[0].value))
        elif operation is ops.MULTIPLY and parts[1].value is not None:
            pending.append((parts[0], factor * parts[1].value))
        elif operation is ops.DIVIDE and parts[1].value:
            pending.append((parts[0], factor / parts[1].value))
        else:
            weights[node] = weights.get(node, 0.0) + factor
    return weights, constant
