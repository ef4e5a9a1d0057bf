"""The value of a node, for one state or for many at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdp_envs.execution.graph.nodes import Node
from mdp_envs.execution.graph.operations import LARGEST, Overflow
from mdp_envs.internal.rows import distinct_rows
from mdp_envs.internal.types import Array, Indices


class Missing(Exception):
    """A node depends on an input that has no value here."""


def value_of(node: Node, known: dict[Node, float]) -> Any:
    """The value of ``node``, given those in ``known``, to which the computed ones are added."""
    value = node.value
    if value is None and (value := known.get(node)) is None:
        operation, arguments = node.operation, node.arguments
        if operation is None:
            raise Missing
        if len(arguments) == 2:
            # Most arguments are constants or known already, and a call costs as much as the rest.
            first, second = arguments
            a, b = known.get(first, first.value), known.get(second, second.value)
            a = value_of(first, known) if a is None else a
            value = operation.scalar(a, value_of(second, known) if b is None else b)
        else:
            value = operation.scalar(*[value_of(each, known) for each in arguments])
        if node.checked and not -LARGEST < value < LARGEST:
            raise Overflow
        known[node] = value
    return value


class Columns:
    """The values of nodes in ``size`` cases, which may be a selection from other columns."""

    def __init__(self, size: int, known: dict[Node, Array]) -> None:
        self.size, self._known = size, known
        self._whole: Columns | None = None
        self._chosen: Indices  # set together with `_whole`

    def select(self, chosen: Indices) -> "Columns":
        """The cases at these positions. A column is gathered only when it is used."""
        part = Columns(len(chosen), {})
        part._whole, part._chosen = self, chosen
        return part

    def set(self, node: Node, column: Array) -> None:
        """Give an input its values."""
        self._known[node] = column

    def __getitem__(self, node: Node) -> Array:
        column = self._column(node)
        if node.value is not None:
            return np.full(self.size, column, np.float64 if node.is_float else np.int64)
        return column  # type: ignore[no-any-return]

    def cases(self, nodes: Sequence[Node]) -> list[dict[Node, Any]]:
        """The values of ``nodes`` in each case, for `value_of`."""
        columns = [self[node].tolist() for node in nodes]
        return [
            {node: column[case] for node, column in zip(nodes, columns, strict=True)}
            for case in range(self.size)
        ]

    def _held(self, node: Node) -> Array | None:
        column = self._known.get(node)
        if column is None and self._whole and (whole := self._whole._held(node)) is not None:
            column = self._known[node] = whole[self._chosen]
        return column

    def _column(self, node: Node) -> Any:
        if node.value is not None:
            return node.value if node.is_float else int(node.value)
        column = self._held(node)
        if column is not None:
            return column
        if node.operation is None:
            raise Missing
        whole = self._whole
        if whole is not None and whole.size < self.size and whole._can_compute(node):
            column = whole._column(node)[self._chosen]  # once for all values of a later draw
        elif node.operation.array is not None:
            column = node.operation.array(*map(self._column, node.arguments))
            if node.checked and not (column.min() > -LARGEST and column.max() < LARGEST):
                raise Overflow
        else:
            given = [self[each] for each in node.arguments]
            first, inverse = distinct_rows(given, self.size)
            found = list(map(node.operation.scalar, *(each[first].tolist() for each in given)))
            column = np.array(found)[inverse]
        column = self._known[node] = column.astype(
            np.float64 if node.is_float else np.int64, copy=False
        )
        return column

    def _can_compute(self, node: Node) -> bool:
        return node.level <= max((each.level for each in self._known), default=-1)
