"""Copies of the user's code that report what no proxy can see.

The copy does what the original does, but for calls, subscripts, ``in``, ``is``, patterns and the
heads of loops, which go through hooks. A hook is reached as ``hook + value``, since that is the one
way to call an object whose bytecode is the same in every version of Python.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

from bytecode import BinaryOp, Bytecode, Compare, Instr, Label, TryBegin, TryEnd
from bytecode.instr import InstrLocation

_VERSION = sys.version_info[:2]
_BUILDING = {"LIST_APPEND", "SET_ADD", "MAP_ADD"}
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_INDEXING = (
    *("LOAD_FAST", "LOAD_CONST", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"),
    *("BINARY_OP", "BINARY_SUBSCR"),
)
_SUBSCRIPT = getattr(BinaryOp, "SUBSCR", None)  # an operator from Python 3.14 on
_PATTERNS = {"MATCH_SEQUENCE", "MATCH_MAPPING"}


class Hooks(NamedTuple):
    """Objects whose ``__add__`` gets a value from the stack, and gives what replaces it.

    ``enter`` and ``head`` make the hooks of one loop, which get its iterator or None. ``recur``
    makes the hook at the start of a function that may call itself.
    """

    callee: object
    get_item: object
    get_row: object
    set_item: object
    contains: object
    lacks: object
    is_same: object
    differs: object
    match: object
    select: object
    enter: Callable[["Loop"], object]
    head: Callable[["Loop"], object]
    recur: Callable[["Loop"], object]


@dataclass(eq=False)
class Loop:
    """A loop whose rounds leave nothing on the stack but its iterator."""

    flow: "_Flow"
    head: int
    body: set[int]
    iterates: bool
    parameters: tuple[str, ...] = ()  # of a function that calls itself

    @cached_property
    def live(self) -> set[str]:
        """The local variables that may be read after the head, before they are set."""
        names = {name for k in range(len(self.flow.items)) for name in self.flow.reads(k)}
        return {name for name in names if self.flow.is_read(name, self.head)}

    @cached_property
    def reads_item(self) -> bool:
        """Whether a ``for`` loop uses the items that it takes."""
        store = next(
            k
            for k in sorted(self.body)
            if getattr(self.flow.items[k], "name", "FOR_ITER") != "FOR_ITER"
        )
        names = self.flow.writes(store)
        return not names or bool(self.flow.reads(store)) or self.flow.is_read(names[0], store + 1)

    @cached_property
    def assigned(self) -> set[str]:
        """The local variables that the loop sets."""
        return {*self.parameters, *(name for k in self.body for name in self.flow.writes(k))}


class _Flow:
    """The control-flow graph of a list of instructions."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items
        places = {id(item): k for k, item in enumerate(items) if isinstance(item, Label)}
        self.successors: list[list[int]] = []
        handler: list[int] = []
        for k, item in enumerate(items):
            if isinstance(item, TryBegin | TryEnd):
                handler = [places[id(item.target)]] if isinstance(item, TryBegin) else []
            is_instruction = isinstance(item, Instr)
            onward = [] if k + 1 == len(items) or (is_instruction and item.is_final()) else [k + 1]
            jump = [places[id(item.arg)]] if is_instruction and item.has_jump() else []
            self.successors.append(onward + jump + handler)

    def reached(self, start: int, avoiding: Callable[[int], bool]) -> set[int]:
        pending, seen = [start], {start}
        while pending:
            if not avoiding(k := pending.pop()):
                new = [each for each in self.successors[k] if each not in seen]
                seen.update(new)
                pending += new
        return seen

    def reads(self, k: int) -> tuple[str, ...]:
        item = self.items[k]
        if not isinstance(item, Instr) or "FAST" not in item.name or item.name.endswith("CLEAR"):
            return ()
        names: Any = item.arg if isinstance(item.arg, tuple) else (item.arg,)
        reads = names[1:] if item.name.startswith("STORE") else names
        return tuple(x for x in reads if isinstance(x, str)) if "LOAD" in item.name else ()

    def writes(self, k: int) -> tuple[str, ...]:
        item = self.items[k]
        if not isinstance(item, Instr) or not item.name.startswith("STORE_FAST"):
            return ()
        names: Any = item.arg if isinstance(item.arg, tuple) else (item.arg,)
        return tuple(names[:1] if "LOAD" in item.name else names)

    def is_read(self, name: str, start: int) -> bool:
        reached = self.reached(start, lambda k: name in self.writes(k))
        return any(name in self.reads(k) and name not in self.writes(k) for k in reached)

    def only_sets_a_flag(self, k: int) -> bool:
        """Whether the jump at ``k`` skips nothing but setting a bound local to a boolean."""
        following: list[Any] = [*self.items[k : k + 4], None, None, None]
        jump, load, store, label = following[:4]
        if not (_jumps_to(jump, label) and jump.name.endswith("IF_FALSE")):
            return False
        names = [each.name for each in (load, store) if isinstance(each, Instr)]
        if names != ["LOAD_CONST", "STORE_FAST"] or type(load.arg) is not bool:
            return False
        deleted = any(getattr(each, "name", "") == "DELETE_FAST" for each in self.items)
        return not deleted and k not in self.reached(0, lambda at: store.arg in self.writes(at))

    def rows(self) -> dict[int, int]:
        """From the first subscript of each ``a[i][j]`` to the second, if no call comes between."""
        found = {}
        for k in [k for k, item in enumerate(self.items) if _is_subscript(item)]:
            depth = 0
            for later, item in enumerate(self.items[k + 1 : k + 12], start=k + 1):
                if _is_subscript(item) and depth == 1:
                    found[k] = later
                elif isinstance(item, Instr) and item.name.startswith(_INDEXING):
                    # Only what lies above the row may be taken from the stack.
                    unary = 1 if item.name == "LOAD_ATTR" else 0
                    taken = 2 if item.name.startswith("BINARY") else unary
                    if depth >= taken:
                        depth += item.stack_effect()
                        continue
                break
        return found

    def loops(self) -> dict[int, tuple[Loop, list[int]]]:
        """By the position of its head, each loop with the jumps back to that head."""
        found = {}
        for head, item in enumerate(self.items):
            back = [k for k in range(head, len(self.items)) if _jumps_to(self.items[k], item)]
            outside = self.reached(0, head.__eq__) if back else set()
            if back := [k for k in back if k not in outside]:
                onward = self.reached(head, lambda _: False) - outside | {head}
                body = {k for k in onward if head <= k <= max(back)}
                first = next(x for x in self.items[head:] if isinstance(x, Instr))
                found[head] = Loop(self, head, body, first.name == "FOR_ITER"), back
        for k, item in enumerate(self.items):
            if getattr(item, "name", None) in (*_BUILDING, "YIELD_VALUE"):
                # A comprehension's result and a generator's consumer change unseen in each round.
                around = sorted((h for h, (x, _) in found.items() if k in x.body), reverse=True)
                for head in around if item.name == "YIELD_VALUE" else around[: item.arg - 1]:
                    found[head][0].head = -1
        return {head: pair for head, pair in found.items() if pair[0].head >= 0}


def _is_subscript(item: Any) -> bool:
    name = getattr(item, "name", None)
    return name == "BINARY_SUBSCR" or (name == "BINARY_OP" and item.arg == _SUBSCRIPT)


def _jumps_to(item: object, label: object) -> bool:
    return isinstance(label, Label) and isinstance(item, Instr) and item.arg is label


def instrumented(
    code: CodeType, hooks: Hooks, note: Callable[[CodeType, CodeType], object]
) -> CodeType:
    """The copy of ``code``. ``note`` gets each copy, nested ones too, with its original."""
    bytecode = Bytecode.from_code(code)
    items: list[Any] = list(bytecode)
    flow = _Flow(items)
    loops, skipped = flow.loops(), range(0)
    heads = {head: Label() for head in loops}
    returns = {k: heads[head] for head, (_, back) in loops.items() for k in back}
    rows = flow.rows()
    new: list[Any] = []
    previous: Any = None
    for k, item in enumerate(items):
        if k in skipped:
            continue
        if flow.only_sets_a_flag(k):
            # `if test: flag = constant` becomes a select, as a branch would double the paths.
            skipped, flag = range(k, k + 3), items[k + 2].arg
            steps = [("LOAD_CONST", items[k + 1].arg), ("LOAD_FAST", flag), ("BUILD_TUPLE", 3)]
            before_test = getattr(previous, "name", None) if _VERSION >= (3, 13) else None
            if before_test == "TO_BOOL":  # which would branch
                new.pop()
            elif before_test == "COMPARE_OP":  # likewise, unless its flag is cleared
                plainly = Compare(previous.arg & 15)
                new[-1] = Instr("COMPARE_OP", plainly, location=previous.location)
            new += _located([*steps, *_through(hooks.select), ("STORE_FAST", flag)], item.location)
        elif k in loops:
            loop = loops[k][0]
            place = next(x for x in items[k:] if isinstance(x, Instr)).location
            new += [item, *_at_loop(hooks.enter(loop), loop, place), heads[k]]
            new += _at_loop(hooks.head(loop), loop, place)
        elif not isinstance(item, Instr):
            new.append(item)
        elif k in rows or k in rows.values():
            hook = hooks.get_row if k in rows else hooks.get_item
            new += _located([("BUILD_TUPLE", 2), *_through(hook)], item.location)
        elif k in returns:
            new.append(Instr(item.name, returns[k], location=item.location))
        elif item.name == "LOAD_CONST" and isinstance(item.arg, CodeType):
            inner = instrumented(item.arg, hooks, note)
            new.append(Instr("LOAD_CONST", inner, location=item.location))
        else:
            before, instead = _rewritten(item, previous, hooks)
            start = len(new)
            while (
                before
                and isinstance(new[start - 1], Instr)
                and new[start - 1].name in ("PRECALL", "KW_NAMES")
            ):
                start -= 1
            new[start:start] = _located(before, item.location)
            new += [item] if instead is None else _located(instead, item.location)
        previous = item
    if code.co_name in (*code.co_names, *code.co_freevars) and not code.co_flags & _SUSPENDS:
        start = next(k for k, x in enumerate(new) if getattr(x, "name", "") == "RESUME")
        whole = Loop(flow, 0, set(range(len(items))), False, code.co_varnames)
        new[start + 1 : start + 1] = _at_loop(hooks.recur(whole), whole, new[start].location)
    bytecode[:] = new
    copy: CodeType = bytecode.to_code()
    note(copy, code)
    return copy


Steps: TypeAlias = list[tuple[Any, ...]]  # instructions, each as its name and any argument


def _located(steps: Steps, location: InstrLocation | None) -> Iterator[Instr]:
    return (Instr(*each, location=location) for each in steps)


def _through(hook: object) -> Steps:
    return [("LOAD_CONST", hook), ("SWAP", 2), ("BINARY_OP", BinaryOp.ADD)]


def _at_loop(hook: object, loop: Loop, location: InstrLocation | None) -> Iterator[Instr]:
    steps = (
        _through(hook) if loop.iterates else [("LOAD_CONST", None), *_through(hook), ("POP_TOP",)]
    )
    return _located(steps, location)


def _rewritten(item: Instr, previous: Any, hooks: Hooks) -> tuple[Steps, Steps | None]:
    """What goes before an instruction, and what takes its place, if anything does."""
    name, argument = item.name, item.arg
    after_constant = isinstance(previous, Instr) and previous.name == "LOAD_CONST"
    if (depth := _depth_of_callee(name, argument)) is not None:
        swap = [("SWAP", depth)] if depth > 1 else []
        return [*swap, *_through(hooks.callee), *swap], None
    # A method is loaded as any attribute is, so that the hook sees it bound.
    bound: Steps = [("PUSH_NULL",), ("SWAP", 2)] if _VERSION < (3, 13) else [("PUSH_NULL",)]
    if name == "LOAD_METHOD":
        return [], [("LOAD_ATTR", argument), *bound]
    if name in ("LOAD_ATTR", "LOAD_SUPER_ATTR") and isinstance(argument, tuple) and argument[0]:
        return [], [(name, (False, *argument[1:])), *bound]
    if _is_subscript(item) and not after_constant:
        return [], [("BUILD_TUPLE", 2), *_through(hooks.get_item)]
    if name == "STORE_SUBSCR":
        return [], [("BUILD_TUPLE", 3), *_through(hooks.set_item), ("POP_TOP",)]
    if name == "CONTAINS_OP":
        return [], [
            ("BUILD_TUPLE", 2),
            *_through(hooks.lacks if argument else hooks.contains),
            *_truth(),
        ]
    if name == "IS_OP" and not (after_constant and previous.arg is None):
        return [], [
            ("BUILD_TUPLE", 2),
            *_through(hooks.differs if argument else hooks.is_same),
            *_truth(),
        ]
    return _through(hooks.match) if name in _PATTERNS else [], None


def _truth() -> Steps:
    """From Python 3.13 on, the jump after a test takes nothing but a real boolean."""
    return [("TO_BOOL",)] if _VERSION >= (3, 13) else []


def _depth_of_callee(name: str, argument: Any) -> int | None:
    above = 1 if _VERSION >= (3, 13) else 0  # the empty place for `self` lies above the function
    if name in ("CALL", "CALL_KW"):
        return int(argument) + above + (2 if name == "CALL_KW" else 1)
    if name == "CALL_FUNCTION_EX":
        return 2 + above + (1 if _VERSION >= (3, 14) else int(argument) & 1)
    return None
