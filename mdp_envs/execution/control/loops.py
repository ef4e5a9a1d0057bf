"""Loops that draw, as small Markov chains.

At the head of such a loop the whole state of the execution is described. The proxies that the loop
has made, and the numbers in its local variables, become new inputs. Rounds with one description
then share what follows them, so the paths close into circles.

Only the rounds of one entry into a loop are compared. The callers' half-evaluated expressions
cannot be read from Python, but they are the same in all of those rounds.
"""

import ctypes
import sys
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np

from mdp_envs.execution.control.instrumentation import Loop
from mdp_envs.execution.graph.nodes import NUMBERS, Node
from mdp_envs.execution.graph.operations import LARGEST
from mdp_envs.execution.paths import Enter, Round, Unmergeable
from mdp_envs.execution.run import Restart, active
from mdp_envs.execution.tracing.numbers import Traced, is_continuous, settled, value_of
from mdp_envs.execution.tracing.proxy import Numeric
from mdp_envs.execution.tracing.trace import Trace
from mdp_envs.internal.libraries import is_users
from mdp_envs.internal.scanner import instructions

# A while loop is merged once more of its rounds than this, in one run, have branched on a draw.
_MOST_FORKS_IN_WHILE = 2
_FEW_ROUNDS = 32  # the items of a shorter range stay plain, as they are often indices
_RANGE_ITERATOR = type(iter(range(0)))


@dataclass
class _Entry:
    """How the trace stood when a loop was entered, and when its last round began."""

    name: Hashable  # None if the loop's rounds are not merged
    level: int
    entered: int
    facts: dict[Node, float]
    continua: Hashable
    draws: int
    forks: int
    forked: int = 0
    age: int = 0  # of the proxies that have been made since


class Counting:
    """An iterator over a range, whose position can be a proxy."""

    def __init__(self, values: range, position: Numeric) -> None:
        self.values, self.position = values, position

    def __iter__(self) -> "Counting":
        return self

    def __next__(self) -> Numeric:
        if not self.position < len(self.values):
            raise StopIteration
        self.position += 1
        return self.values.start + self.values.step * (self.position - 1)


@dataclass(eq=False)
class _Hook:
    loop: Loop

    def __add__(self, iterator: object) -> object:
        trace: Trace | None = active.run  # type: ignore[assignment]
        if trace is None or not trace.traces:
            return iterator
        unshared = sys.getrefcount(iterator) <= _UNSHARED
        return self.act(trace, sys._getframe(1), iterator, unshared)

    def act(self, trace: Trace, frame: FrameType, iterator: object, unshared: bool) -> object:
        raise NotImplementedError


class _ReferenceCounter:
    def __add__(self, iterator: object) -> int:
        return sys.getrefcount(iterator)


# The reference count of an iterator that only its loop holds.
_UNSHARED = _ReferenceCounter() + iter(range(0))


class Entering(_Hook):
    """The hook before a loop."""

    def act(self, trace: Trace, frame: FrameType, iterator: object, unshared: bool) -> object:
        _enter(trace, self.loop, frame)
        merges = self.loop in trace.lessons.loops and not trace.plain
        if merges and unshared and type(iterator) is _RANGE_ITERATOR:
            recipe: Any = iterator.__reduce__()
            _, (values,), position = recipe
            if values[_FEW_ROUNDS:] or not self.loop.reads_item:
                return Counting(values, position or 0)
        return iterator


class Heading(_Hook):
    """The hook at the head of each round."""

    def act(self, trace: Trace, frame: FrameType, iterator: object, unshared: bool) -> object:
        if entry := trace.loops.get((id(frame), self.loop)):
            _go_round(trace, entry, self.loop, frame, iterator)
        return iterator


class Recurring(_Hook):
    """The hook at the start of a function. A recursive tail call begins a round."""

    def act(self, trace: Trace, frame: FrameType, iterator: object, unshared: bool) -> None:
        if _is_tail_call(frame):
            entry = trace.loops[id(frame), self.loop] = trace.loops[id(frame.f_back), self.loop]
            _go_round(trace, entry, self.loop, frame, None)
        else:
            _enter(trace, self.loop, frame)


def _is_tail_call(frame: FrameType) -> bool:
    caller: Any = frame.f_back
    return caller.f_code is frame.f_code and any(
        caller.f_lasti in x for x in _last_calls(frame.f_code)
    )


@lru_cache(maxsize=256)
def _last_calls(code: CodeType) -> list[range]:
    """The offsets of the tail calls, whose result the function returns at once."""
    steps = {each.offset: each for each in instructions(code)}
    after = dict(pairwise(steps))

    def returned(offset: int) -> str:
        while steps[offset].opname == "JUMP_FORWARD":
            offset = steps[offset].argval
        step = steps[offset]
        if step.opname in ("LOAD_CONST", "RETURN_CONST") and step.argval is None:
            ends = step.opname == "RETURN_CONST" or steps[after[offset]].opname == "RETURN_VALUE"
            return "None" if ends else ""
        return "its value" if step.opname == "RETURN_VALUE" else ""

    exits = [k for k in after.values() if steps[k].opname.startswith("RETURN")]
    before = {later: earlier for earlier, later in after.items()}
    gives_none = all("None" in (returned(k), returned(before[k])) for k in exits)
    return [
        range(offset, later)
        for offset, later in after.items()
        if steps[offset].opname in ("CALL", "CALL_KW") and not code.co_exceptiontable
        if returned(later) == "its value"
        or (gives_none and steps[later].opname == "POP_TOP" and returned(after[later]) == "None")
    ]


def _enter(trace: Trace, loop: Loop, frame: FrameType) -> None:
    entry = _Entry(None, trace.level, trace.entered, {}, None, trace.draws, trace.forks)
    if loop in trace.lessons.loops:
        entry.entered = trace.entered = trace.entered + 1
        entry.name, entry.facts = (loop, trace.entered), dict(trace.facts)
        entry.continua = trace.continua.describe(trace.level)
        entry.age = trace.age = trace.age + 1
        entry.draws = -1  # the first round may share its paths with the later ones
        trace.events.append(Enter(entry.name))
    trace.loops[id(frame), loop] = entry


def _go_round(trace: Trace, entry: _Entry, loop: Loop, frame: FrameType, iterator: object) -> None:
    drew, entry.draws = trace.draws > entry.draws, trace.draws
    if entry.name is None:
        if drew and trace.forks > entry.forks:
            entry.forked += 1
        entry.forks = trace.forks
        most = trace.lessons.most_forks_in_for if loop.iterates else _MOST_FORKS_IN_WHILE
        if entry.forked > most:
            trace.lessons.loops.add(loop)
            trace.stop(Restart())
    elif drew and trace.continua.describe(entry.level) == entry.continua:
        with suppress(Unmergeable):
            _begin_round(trace, entry, loop, frame, iterator)


def _begin_round(trace: Trace, entry: _Entry, loop: Loop, frame: FrameType, iterator: Any) -> None:
    if any(real is not None for real, _ in trace.seeded.values()):
        raise Unmergeable  # a generator with a fixed seed may have moved
    code, own = frame.f_code, dict(frame.f_locals)
    cells = {*code.co_cellvars, *code.co_freevars}
    read = loop.live | cells if {"locals", "vars", "eval"}.isdisjoint(code.co_names) else own
    kept = {name: own[name] for name in sorted(own) if name in read or name not in loop.assigned}
    numbers = {
        name: value
        for name, value in kept.items()
        if name in loop.assigned and not trace.plain and _can_vary(value)
    }
    rest: list[object] = [[(name, value) for name, value in kept.items() if name not in numbers]]
    if type(iterator) is Counting:
        numbers[""] = iterator.position
    rest.append(iterator.values if type(iterator) is Counting else iterator)
    called = frame
    while (caller := called.f_back) is not None and caller is not trace.frame:
        if is_users(caller) and not _is_tail_call(called):
            rest.append(sorted(x for x in caller.f_locals.items() if x[1] is not None))
        called = caller
    numbers = {name: settled(x) if type(x) is Traced else x for name, x in numbers.items()}
    values = list(map(trace.node, numbers.values()))
    trace.facts = dict(entry.facts)
    key, held, pinned = trace.describe(rest, entry.age)
    values += [trace.node(settled(number)) for number in held]

    # Clear the dead locals, or an inner loop would tell equal rounds apart by their values.
    for name in (own.keys() - kept.keys()) & loop.assigned:
        _set_local(frame, name, None)
    level = trace.level = entry.level + 1
    trace.entered, trace.facts = entry.entered, dict(entry.facts)
    trace.tested = {}
    trace.known = {node: value for node, value in trace.known.items() if node.level < level}
    fresh = [Traced(value_of(number), None, trace) for number in numbers.values()]
    for position, (number, value) in enumerate(zip([*fresh, *held], values, strict=True)):
        number._node = trace.graph.input(("round", level, position), value.kinds, level=level)
        trace.known[number._node] = np.asarray(number._value).item()
    variables: Any = tuple(number._node for number in (*fresh, *held))
    for number in pinned:
        number._node = None
    trace.events.append(
        Round(entry.name, (key, *numbers, variables), level, variables, tuple(values))
    )
    for name, number in zip(numbers, fresh, strict=True):
        if name:
            _set_local(frame, name, number)
        else:
            iterator.position = number


def _can_vary(value: object) -> bool:
    if type(value) is Traced:
        return not is_continuous(value)
    return type(value) in NUMBERS and (type(value) is not int or abs(value) < LARGEST)


def _set_local(frame: FrameType, name: str, value: object) -> None:
    frame.f_locals[name] = value
    if sys.version_info < (3, 13):  # where `f_locals` is only a copy
        ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))
