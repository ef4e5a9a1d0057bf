"""Loops that draw, as small Markov chains.

At the head of such a loop the whole state of the execution is described. The numbers that the loop
keeps in local variables become new inputs, and whatever else it has changed is pinned. Rounds with
one description then share what follows them, so the paths close into circles.

Only the rounds of one entry into a loop are compared. What Python hides, the half-finished
expressions of the callers, is the same in all of them.
"""

import ctypes
import sys
from contextlib import suppress
from dataclasses import dataclass
from types import FrameType
from typing import Any

from mdp_envs.execution.control.instrumentation import Loop
from mdp_envs.execution.errors import is_users
from mdp_envs.execution.graph.nodes import NUMBERS, Node
from mdp_envs.execution.graph.operations import LARGEST
from mdp_envs.execution.paths import Enter, Round, Unmergeable
from mdp_envs.execution.run import Restart, active
from mdp_envs.execution.tracing.numbers import Traced, settled, value_of

# Rounds are merged once so many of one entry have branched on a draw: in a `while`, in a `for`.
_MOST_FORKS = 2, 5
_RANGE_ITERATOR = type(iter(range(0)))


@dataclass
class _Entry:
    """How the trace stood when a loop was entered, and when its last round began."""

    name: Any
    level: int
    entered: int
    facts: dict[Node, Any]
    continua: Any
    draws: int
    forks: int
    forked: int = 0


class Counting:
    """An iterator over a range, whose position can be a proxy."""

    def __init__(self, values: range, position: Any) -> None:
        self.values, self.position = values, position

    def __iter__(self) -> "Counting":
        return self

    def __next__(self) -> Any:
        if not self.position < len(self.values):
            raise StopIteration
        self.position += 1
        return self.values.start + self.values.step * (self.position - 1)


class Entering:
    """The hook before a loop."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def __add__(self, iterator: Any) -> Any:
        trace: Any = active.run
        if trace is None or not trace.traces:
            return iterator
        loop, key = self._loop, (id(sys._getframe(1)), self._loop)
        if loop not in trace.lessons.loops:
            trace.loops[key] = _Entry(None, 0, 0, {}, None, trace.draws, trace.forks)
            return iterator
        trace.entered += 1
        name, described = (loop, trace.entered), trace.continua.describe(trace.level)
        trace.events.append(Enter(name))
        trace.loops[key] = _Entry(
            name, trace.level, trace.entered, dict(trace.facts), described, trace.draws, 0
        )
        if (
            type(iterator) is _RANGE_ITERATOR
            and not trace.plain
            and sys.getrefcount(iterator) <= _OWN
        ):
            _, (values,), position = iterator.__reduce__()
            return Counting(values, position or 0)
        return iterator


class _Measuring:
    def __add__(self, iterator: Any) -> int:
        return sys.getrefcount(iterator)


_OWN = _Measuring() + iter(range(0))  # the references to an iterator that only its loop holds


class Heading:
    """The hook at the head of each round."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def __add__(self, iterator: Any) -> Any:
        trace: Any = active.run
        if trace is None or not trace.traces or not trace.draws:
            return iterator
        loop, frame = self._loop, sys._getframe(1)
        entry = trace.loops.get((id(frame), loop))
        if entry is None:
            return iterator
        if entry.name is None:
            entry.forked += trace.forks > entry.forks and trace.draws > entry.draws
            entry.forks, entry.draws = trace.forks, trace.draws
            if entry.forked > _MOST_FORKS[loop.iterates]:
                trace.lessons.loops.add(loop)
                trace.stop(Restart())
        elif trace.draws > entry.draws and trace.continua.describe(entry.level) == entry.continua:
            with suppress(Unmergeable):
                _begin_round(trace, entry, loop, frame, iterator)
            entry.draws = trace.draws
        return iterator


def _begin_round(trace: Any, entry: _Entry, loop: Loop, frame: FrameType, iterator: Any) -> None:
    code, own = frame.f_code, dict(frame.f_locals)
    cells = {*code.co_cellvars, *code.co_freevars}
    read = loop.live | cells if {"locals", "vars", "eval"}.isdisjoint(code.co_names) else own
    kept = {name: own[name] for name in sorted(own) if name in read or name not in loop.assigned}
    numbers = {
        name: value
        for name, value in kept.items()
        if name in loop.assigned and not trace.plain and _can_vary(value)
    }
    rest: list[Any] = [[(name, value) for name, value in kept.items() if name not in numbers]]
    if type(iterator) is Counting:
        numbers[""] = iterator.position
    rest.append(iterator.values if type(iterator) is Counting else iterator)
    caller = frame.f_back
    while caller is not None and caller is not trace.frame:
        if is_users(caller):
            rest.append(list(caller.f_locals.items()))
        caller = caller.f_back
    numbers = {name: settled(x) if type(x) is Traced else x for name, x in numbers.items()}
    values = tuple(map(trace.node, numbers.values()))
    trace.facts = dict(entry.facts)
    key, pinned = trace.describe(rest, entry.level)

    for name in (
        own.keys() - kept.keys()
    ) & loop.assigned:  # or a loop further in would tell the rounds apart
        _set_local(frame, name, None)
    for number in pinned:
        number._node = None
    level = trace.level = entry.level + 1
    trace.entered, trace.facts = entry.entered, dict(entry.facts)
    trace.known = {node: value for node, value in trace.known.items() if node.level < level}
    variables = tuple(
        trace.graph.input(("round", level, name), node.kinds, level=level)
        for name, node in zip(numbers, values, strict=True)
    )
    trace.events.append(Round(entry.name, (key, variables), level, variables, values))
    for (name, number), node in zip(numbers.items(), variables, strict=True):
        real = value_of(number)
        trace.known[node] = real.item() if hasattr(real, "item") else real
        if name:
            _set_local(frame, name, Traced(real, node, trace))
        else:
            iterator.position = Traced(real, node, trace)


def _can_vary(value: Any) -> bool:
    if type(value) is Traced:
        return value._node is None or not value._node.continuous
    return type(value) in NUMBERS and (type(value) is not int or abs(value) < LARGEST)


def _set_local(frame: FrameType, name: str, value: Any) -> None:
    frame.f_locals[name] = value
    if sys.version_info < (3, 13):  # where `f_locals` is only a copy
        ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))
