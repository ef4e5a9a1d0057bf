"""Dead variables that count the steps, and the time limit that they set.

A clock is set to one integer by ``reset``, and each step adds the same integer to it. If it decides
nothing but ``truncated``, it is no part of the state, and the time limit is read off the graph.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.evaluation import value_of as evaluate
from mdp_envs.execution.graph.nodes import NUMBERS, Node, ancestors, terms
from mdp_envs.execution.graph.origins import Origin
from mdp_envs.execution.run import NEVER
from mdp_envs.execution.state.fields import Field
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import is_symbolic, value_of

Condition = Sequence[tuple[Node, bool]]  # each node must be true, or false


class Clocks:
    """What ``reset`` and the steps traced so far do to each dead number."""

    def __init__(self) -> None:
        self._starts: dict[Origin, set[Any]] = {}
        self._strides: dict[Origin, set[Any]] = {}

    def note(self, numbers: Iterable[tuple[Field, Any]], is_reset: bool) -> None:
        """Take in the values that a call has left."""
        for field, value in numbers:
            found = None
            if is_reset and type(value_of(value)) in NUMBERS and not is_symbolic(value):
                found = value_of(value)
            elif not is_reset and type(value) is Dead:
                weights, found = terms(value._node)
                own = [x for x in weights if x.operation is None and x.dead == {field}]
                found = found if len(own) == len(weights) == 1 == weights[own[0]] else None
            whole = found is not None and found % 1 == 0
            known = self._starts if is_reset else self._strides
            known.setdefault(field, set()).add(int(found) if whole else None)  # type: ignore[arg-type]

    def counts(self, field: Any) -> bool:
        """Whether a dead variable has been a clock so far."""
        found = self._starts.get(field, ()), self._strides.get(field, ())
        return all(len(each) == 1 and None not in each for each in found)

    def first_time(self, condition: Condition) -> int | None:
        """The first step at which a condition on clocks holds, or None if that is not plain."""
        nodes = [node for node, _ in condition]
        inputs = [x for x in ancestors(nodes, lambda _: False) if not x.arguments]
        if not all(x.operation is None and all(map(self.counts, x.dead)) for x in inputs):
            return None
        lines = {x: [min(self._starts[f]), min(self._strides[f])] for x in inputs for f in x.dead}
        times, pending = {0}, list(nodes)
        while pending:
            node = pending.pop()
            if node.operation in (ops.AND, ops.OR, ops.XOR):
                if not all(x.operation in ops.LOGICAL or x.value in (0, 1) for x in node.arguments):
                    return None
                pending += node.arguments
                continue
            sides = node.arguments if node.operation in ops.COMPARISONS else (node,)
            if sides[0].operation in ops.LOGICAL and sides[-1].value is not None:
                pending.append(sides[0])
                continue
            found = [_line(side, lines) for side in sides] + [(0.0, 0.0)]
            if None in found:
                return None
            (start, slope), (other_start, other_slope) = found[:2]  # type: ignore[misc]
            crossing = (other_start - start) / (slope - other_slope or math.inf)
            if abs(crossing) < NEVER:
                times.update(range(max(int(crossing) - 2, 0), int(crossing) + 3))
        for time in sorted(times):
            known = {x: start + stride * time for x, (start, stride) in lines.items()}
            if all(bool(evaluate(node, known)) == answer for node, answer in condition):
                return time + 1
        return NEVER


def _line(node: Node, inputs: dict[Node, Any]) -> tuple[float, float] | None:
    """The value of ``node`` at first and its change in each step, if it changes evenly."""
    weights, start = terms(node)
    slope = 0.0
    for part, weight in weights.items():
        line = inputs.get(part)
        if part.operation is ops.TRUNCATE:
            line = _line(part.arguments[0], inputs)
            line = None if line is None or line[0] % 1 or line[1] % 1 else line
        if line is None:
            return None
        start, slope = start + weight * line[0], slope + weight * line[1]
    return start, slope
