"""The value of a variable that is taken to be dead, until an execution needs it.

A dead variable is not part of a state, so it has no real value. Its proxy records where it flows.
It is live once it is pinned or reaches an outcome, or once a branch on it changes the outcome.
Nothing here may call ``isinstance`` on a value that can be dead.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.nodes import NONE, NUMBERS, Node
from mdp_envs.execution.run import active, current
from mdp_envs.execution.tracing.numbers import ARITHMETIC, COMPARISONS, UNARY, Proxy, Traced
from mdp_envs.internal.libraries import is_users
from mdp_envs.internal.scanner import handlers, instructions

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
_CASTS: dict[Any, ops.Operation] = {
    int: ops.TRUNCATE,
    np.int64: ops.TRUNCATE,
    float: ops.SAME,
    np.float64: ops.SAME,
}
_CASTS |= {bool: ops.UNEQUAL, np.bool_: ops.UNEQUAL}
_TOTAL = {ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.NEGATE, ops.SAME, *ops.COMPARISONS}


class Origin:
    """Where a dead value comes from: a variable, the clock or a continuous draw.

    Attributes
    ----------
    indexed, written : bool
        Whether an element of the value was ever read, and whether it was changed in place.
    mixed : bool
        Whether an element may be other than a number, so that ``is`` could tell it from a proxy.
    shared : bool
        Whether the state reaches the same object by another name.
    measured : bool
        Whether the code has read the shape of the array that it holds.
    """

    indexed = written = mixed = shared = measured = False

    def __init__(self, label: str) -> None:
        self.label = label

    @property
    def unsafe(self) -> bool:
        """Whether a proxy could behave unlike the value without being noticed."""
        return (self.indexed and self.mixed) or (self.shared and (self.indexed or self.written))


class Needed(Exception):
    """The real value of ``origins`` is needed.

    ``effect`` says what the value changes, and is None if the code merely converts it.
    """

    def __init__(self, origins: frozenset[Any], effect: str | None, line: str | None) -> None:
        self.origins, self.effect, self.line = origins, effect, line


class Dead(Proxy):
    """Any value that depends on a dead variable. ``layout`` is an array of the same shape."""

    __slots__ = ("_layout", "_node")

    def __init__(self, node: Node, layout: Any = None) -> None:
        self._node, self._layout = node, layout

    def _plain(self, *_: Any, **__: Any) -> NoReturn:
        run = current()
        run.stop(Needed(self._node.dead, run.stage or None, run.line()))

    __index__ = __int__ = __float__ = __len__ = __iter__ = __call__ = _plain
    __hash__ = __array__ = __reduce_ex__ = _plain  # type: ignore[assignment]

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        self._plain()

    def __bool__(self) -> bool:
        return bool(_trace().guess(self._node))

    def _apply(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> "Dead":
        """Arithmetic is recorded, as it may be a clock's. Of the rest only the origins are."""
        trace = _trace()
        operation = ops.OPERATIONS.get(function) or _CASTS.get(function)
        numbers = all(type(x) is Dead or type(x) in NUMBERS for x in operands)
        if not (
            operation in _TOTAL or (operation in ops.DIVISIONS and type(operands[1]) in NUMBERS)
        ):
            self._may_raise()
        if operation is None or not numbers or (function is round and len(operands) > 1):
            return self._merged(*operands)
        nodes = [x._node if type(x) is Dead else trace.graph.constant(x) for x in operands]
        nodes += [trace.graph.constant(0)] * (function in (bool, np.bool_))
        return Dead(trace.graph.apply(operation, NONE, *nodes))

    def _merged(self, *others: Any, **_: Any) -> "Dead":
        """The result of any operation on this value and ``others``."""
        origins = self._node.dead.union(*(each._node.dead for each in dead_in(others)))
        return unknown(_trace().graph, origins)

    __copy__ = __deepcopy__ = __round__ = _merged

    def _may_raise(self) -> None:
        """An error that depends on the value is part of the law, if the code could catch it."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and frame is not current().frame:
            if is_users(frame) and any(frame.f_lasti in each for each in _guarded(frame.f_code)):
                self._plain()
            frame = frame.f_back

    def _reflected(self, function: Callable[..., Any], other: Any) -> "Dead":
        if hasattr(type(other), "clear"):  # `other += self` would have changed `other` in place
            self._plain()
        return self._apply(function, (other, self))

    def _in_place(self, function: Callable[..., Any], other: Any) -> "Dead":
        self._note(written=True, stored=_consumed(other))
        result = self._apply(function, (self, other))
        return result if self._layout is None else Dead(result._node, self._layout)

    def __getitem__(self, key: Any) -> "Dead":
        self._note(indexed=True)
        self._may_raise()
        return self._merged(key)

    def __setitem__(self, key: Any, value: Any = 0) -> None:
        self._note(written=True, stored=_consumed(value) if type(key) is slice else value)
        self._may_raise()

    __delitem__ = __setitem__

    def __contains__(self, item: Any) -> bool:
        self._note(indexed=True)
        return bool(self._merged(item))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _LAYOUT and self._layout is not None:
            return _trace().measure(self._node.dead, self._layout, name)
        if name in _READING:
            self._may_raise()
            return self._merged
        if name not in _WRITING and name not in _REMOVING:
            self._plain()

        def method(*arguments: Any, **keywords: Any) -> Dead | None:
            if name == "get" and len(arguments) < 2:
                self._plain()
            if name in ("pop", "popleft"):
                self._may_raise()
            stored: Any = arguments[-1] if arguments and not keywords else keywords or 0
            if any(map(callable, keywords.values())):  # a key, which would have been called
                self._plain()
            if name in ("extend", "extendleft", "update"):
                stored = _consumed(stored)
            self._note(written=name != "get", indexed=name in _REMOVING, stored=stored)
            return self._merged(*arguments) if name in _REMOVING else None

        return method

    def __format__(self, specification: str = "") -> str:
        run: Any = active.run
        labels = ", ".join(sorted(origin.label for origin in self._node.dead))
        shown = f"<a value of {labels}>"
        return str(run.texts.of(self, str, shown)) if run is not None and run.traces else shown

    __str__ = __repr__ = __format__

    def _note(self, *, indexed: bool = False, written: bool = False, stored: Any = 0) -> None:
        kind = type(stored._value if type(stored) is Traced else stored)
        current().discard([stored])
        for origin in self._node.dead:
            origin.indexed |= indexed
            origin.written |= written
            origin.mixed |= kind is not Dead and kind not in NUMBERS
            if origin.unsafe:
                self._plain()


def _define(name: str, function: Callable[..., Any]) -> None:
    setattr(Dead, f"__{name}__", lambda self, *other: self._apply(function, (self, *other)))
    if name in (*ARITHMETIC, "matmul"):
        setattr(Dead, f"__r{name}__", lambda self, other: self._reflected(function, other))
        setattr(Dead, f"__i{name}__", lambda self, other: self._in_place(function, other))


for _name in (*ARITHMETIC, *COMPARISONS, "matmul"):
    _define(_name, getattr(operator, f"__{_name}__"))
for _name, _function in UNARY.items():
    _define(_name, _function)


def unknown(graph: Any, origins: frozenset[Any]) -> Dead:
    """A value of which only the origins are known."""
    return Dead(graph.input(("unknown", origins), NONE, dead=origins, operation=ops.OPAQUE))


def dead_in(values: Any, depth: int = 3) -> Iterator[Dead]:
    """The dead values among ``values``, and inside their lists, tuples and arrays."""
    for value in values:
        kind = type(value)
        if kind is Dead:
            yield value
        elif kind in (list, tuple) and depth:
            yield from dead_in(value, depth - 1)
        elif issubclass(kind, Proxy) and kind is not Traced:
            yield from dead_in(value._items.flat, 0)


def _consumed(items: Any) -> Any:
    """The items of an iterator. Its code must run, whatever becomes of them."""
    return list(items) if type(items) is not Dead and issubclass(type(items), Iterator) else items


def _trace() -> Any:
    return current()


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
