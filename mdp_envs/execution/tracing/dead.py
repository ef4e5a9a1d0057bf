"""The value of a variable that is taken to be dead, until an execution needs it.

A dead variable is not part of a state, so it has no real value. Its proxy records where it flows.
It is live once it is pinned or reaches an outcome, or once a branch on it changes the outcome.
Nothing here may call ``isinstance`` on a value that can be dead.
"""

import operator
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any, NoReturn, final

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.nodes import NONE, NUMBERS, Graph, Node
from mdp_envs.execution.graph.origins import Origin
from mdp_envs.execution.run import active, current
from mdp_envs.execution.tracing.numbers import ARITHMETIC, COMPARISONS, UNARY, Traced
from mdp_envs.execution.tracing.proxy import Proxy
from mdp_envs.execution.tracing.recorder import Recorder, current_trace
from mdp_envs.internal.libraries import is_users
from mdp_envs.internal.scanner import handlers, instructions
from mdp_envs.internal.types import Array

_WRITING = {
    *("append", "appendleft", "extend", "extendleft", "insert", "add", "update", "clear"),
    *("discard", "fill", "sort", "reverse"),
}
_READING = {
    *("copy", "sum", "mean", "std", "min", "max", "count", "astype", "tolist", "item", "round"),
    *("flatten", "keys", "values", "items", "isoformat", "strftime", "timestamp", "total_seconds"),
}
_REMOVING = {"pop", "popleft", "setdefault", "get"}
_LAYOUT = {"shape", "ndim", "size", "dtype"}
_CASTS: dict[object, ops.Operation] = {
    int: ops.TRUNCATE,
    np.int64: ops.TRUNCATE,
    float: ops.SAME,
    np.float64: ops.SAME,
}
_CASTS |= {bool: ops.UNEQUAL, np.bool_: ops.UNEQUAL}
_NEVER_RAISING = {ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.NEGATE, ops.SAME, *ops.COMPARISONS}


class Needed(Exception):
    """The real value of ``origins`` is needed.

    ``effect`` says what the value changes, and is None if the code merely converts it.
    """

    def __init__(self, origins: frozenset[Origin], effect: str | None, line: str | None) -> None:
        self.origins, self.effect, self.line = origins, effect, line


@final
class Dead(Proxy):
    """Any value that depends on a dead variable. ``layout`` is an array of the same shape."""

    __slots__ = ("_layout", "_node")

    def __init__(self, node: Node, layout: Array | None = None) -> None:
        self._node, self._layout = node, layout

    def _plain(self, *_: object, **__: object) -> NoReturn:
        run = current()
        run.stop(Needed(self._node.dead, run.stage or None, run.line()))

    __index__ = __int__ = __float__ = __len__ = __iter__ = __call__ = _plain
    __hash__ = __array__ = __reduce_ex__ = _plain  # type: ignore[assignment]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        self._plain()

    def __bool__(self) -> bool:
        return bool(current_trace().guess(self._node))

    def _apply(self, function: Callable[..., object], operands: tuple[Any, ...]) -> "Dead":
        """Record arithmetic, as the value may be a clock. Other results keep only their origins."""
        trace = current_trace()
        operation = ops.OPERATIONS.get(function) or _CASTS.get(function)
        numbers = all(type(x) is Dead or type(x) in NUMBERS for x in operands)
        if not (
            operation in _NEVER_RAISING
            or (operation in ops.DIVISIONS and type(operands[1]) in NUMBERS)
        ):
            self._may_raise()
        if operation is None or not numbers or (function is round and len(operands) > 1):
            return self._merged(*operands)
        nodes = [x._node if type(x) is Dead else trace.graph.constant(x) for x in operands]
        if function in (bool, np.bool_):  # which is recorded as `!= 0`
            nodes.append(trace.graph.constant(0))
        return Dead(trace.graph.apply(operation, NONE, *nodes))

    def _merged(self, *others: object, **_: object) -> "Dead":
        """The result of any operation on this value and ``others``."""
        origins = self._node.dead.union(*(each._node.dead for each in dead_in(others)))
        return unknown(current_trace().graph, origins)

    __copy__ = __deepcopy__ = __round__ = _merged

    def _may_raise(self) -> None:
        """Make the value live if the code could catch an error that depends on it."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame is not current().frame:
            if is_users(frame) and any(frame.f_lasti in each for each in _guarded(frame.f_code)):
                self._plain()
            frame = frame.f_back

    def _reflected(self, function: Callable[..., object], other: object) -> "Dead":
        if hasattr(type(other), "clear"):  # `other += self` would have changed `other` in place
            self._plain()
        return self._apply(function, (other, self))

    def _in_place(self, function: Callable[..., object], other: object) -> "Dead":
        self._note(written=True, stored=_consumed(other))
        result = self._apply(function, (self, other))
        return result if self._layout is None else Dead(result._node, self._layout)

    def __getitem__(self, key: object) -> "Dead":
        self._note(indexed=True)
        self._may_raise()
        return self._merged(key)

    def __setitem__(self, key: object, value: object = 0) -> None:
        self._note(written=True, stored=_consumed(value) if type(key) is slice else value)
        self._may_raise()

    __delitem__ = __setitem__

    def __contains__(self, item: object) -> bool:
        self._note(indexed=True)
        return bool(self._merged(item))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _LAYOUT and self._layout is not None:
            return current_trace().measure(self._node.dead, self._layout, name)
        if name in _READING:
            self._may_raise()
            return self._merged
        if name not in _WRITING and name not in _REMOVING:
            self._plain()

        def method(*arguments: object, **keywords: object) -> Dead | None:
            if name == "get" and len(arguments) < 2:
                self._plain()
            if name in ("pop", "popleft"):
                self._may_raise()
            stored: object = arguments[-1] if arguments and not keywords else keywords or 0
            if any(map(callable, keywords.values())):  # as in `sort(key=f)`, which calls `f`
                self._plain()
            if name in ("extend", "extendleft", "update"):
                stored = _consumed(stored)
            self._note(written=name != "get", indexed=name in _REMOVING, stored=stored)
            return self._merged(*arguments) if name in _REMOVING else None

        return method

    def __format__(self, specification: str = "") -> str:
        run: Recorder | None = active.run  # type: ignore[assignment]
        labels = ", ".join(sorted(origin.label for origin in self._node.dead))
        shown = f"<a value of {labels}>"
        return str(run.texts.of(self, str, shown)) if run is not None and run.traces else shown

    __str__ = __repr__ = __format__

    def _note(self, *, indexed: bool = False, written: bool = False, stored: object = 0) -> None:
        kind = type(stored._value if type(stored) is Traced else stored)
        current().discard([stored])
        for origin in self._node.dead:
            origin.indexed |= indexed
            origin.written |= written
            origin.mixed |= kind is not Dead and kind not in NUMBERS
            if origin.unsafe:
                self._plain()


def _define(name: str, function: Callable[..., object]) -> None:
    setattr(Dead, f"__{name}__", lambda self, *other: self._apply(function, (self, *other)))
    if name in (*ARITHMETIC, "matmul"):
        setattr(Dead, f"__r{name}__", lambda self, other: self._reflected(function, other))
        setattr(Dead, f"__i{name}__", lambda self, other: self._in_place(function, other))


for _name in (*ARITHMETIC, *COMPARISONS, "matmul"):
    _define(_name, getattr(operator, f"__{_name}__"))
for _name, _function in UNARY.items():
    _define(_name, _function)


def unknown(graph: Graph, origins: frozenset[Origin]) -> Dead:
    """A value of which only the origins are known."""
    return Dead(graph.input(("unknown", origins), NONE, dead=origins, operation=ops.OPAQUE))


def dead_in(values: Iterable[Any], depth: int = 3) -> Iterator[Dead]:
    """The dead values among ``values``, and inside their lists, tuples and arrays."""
    for value in values:
        kind = type(value)
        if kind is Dead:
            yield value
        elif kind in (list, tuple) and depth:
            yield from dead_in(value, depth - 1)
        elif issubclass(kind, Proxy) and kind is not Traced:
            yield from dead_in(value._items.flat, 0)


def _consumed(items: Any) -> object:
    """Exhaust an iterator into a list, as its code must run even if the items are dead."""
    return list(items) if type(items) is not Dead and issubclass(type(items), Iterator) else items


@lru_cache(maxsize=1024)
def _guarded(code: CodeType) -> list[range]:
    """The offsets of the instructions that stand in a ``try`` block with an ``except``."""
    names = {each.offset: each.opname for each in instructions(code)}
    offsets = list(names)
    guarded = []
    for covered, start in handlers(code):
        first = offsets.index(start)
        handler = [names[offset] for offset in offsets[first : first + 2]]
        only_cleans = handler[0] != "PUSH_EXC_INFO" or (
            handler[1] == "WITH_EXCEPT_START" and "suppress" not in code.co_names
        )
        if not only_cleans:
            guarded.append(covered)
    return guarded
