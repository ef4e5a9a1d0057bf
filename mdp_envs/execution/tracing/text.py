"""Proxies that are turned into text.

Text is a plain string, so what becomes of it cannot be recorded, and its value must be pinned.
Most text is only shown to a person, though. So a proxy first gives text with a mark in it, and a
line is pinned only if its mark never arrives in ``print``, a log, ``info`` or a dead variable.
"""

import re
import sys
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

from mdp_envs.execution.run import Restart, Run, active
from mdp_envs.execution.tracing.proxy import Proxy
from mdp_envs.internal.libraries import is_users
from mdp_envs.internal.scanner import instructions

MARK = "\0"
# Two flags that are kept in the set of places: some text has been marked; all text must be pinned.
MARKED, EVERYWHERE = "marked", "everywhere"
_NUMBERED = re.compile(f"{MARK}(\\d+){MARK}")


class Texts:
    """The marks of one trace. ``pinning`` holds the places in the code whose text is used."""

    def __init__(self, run: Run, pinning: set[Hashable]) -> None:
        self._run, self._pinning = run, pinning
        self._places: list[Hashable] = []
        self._undelivered: set[int] = set()

    def of(self, proxy: Proxy, show: Callable[[object], str], shown: str) -> str:
        """The text of a proxy: ``shown`` with a mark, or ``show`` of its pinned value."""
        if active.run is not self._run or self._run.is_inspected():
            return shown
        place, reused, frame = None, False, sys._getframe(1)
        while place is None and frame is not self._run.frame and frame.f_back:
            if is_users(frame):
                place = frame.f_code.co_filename, frame.f_lineno
                reused = _is_reused(frame.f_code, frame.f_lasti)
            frame = frame.f_back
        self._run.take_over()  # type: ignore[attr-defined]
        if place is None or reused or self._pinning & {place, EVERYWHERE}:
            return show(proxy._plain())
        self._undelivered.add(len(self._places))
        self._places.append(place)
        self._pinning.add(MARKED)
        return f"{shown}{MARK}{len(self._places) - 1}{MARK}"

    def discard(self, values: Iterable[Any], depth: int = 4) -> None:
        """Note that the text in ``values`` has no effect."""
        for value in values if self._undelivered else ():
            kind = type(value)
            if kind is str:
                self._undelivered -= set(map(int, _NUMBERED.findall(value)))
            elif depth and kind in (list, tuple, dict):
                self.discard(value.items() if kind is dict else value, depth - 1)

    def use(self, text: str) -> None:
        """Start again if ``text``, which is part of an outcome, has a mark."""
        self._pin(number for x in _NUMBERED.findall(text) if (number := int(x)) < len(self._places))

    def close(self) -> None:
        """Start again if any text may have had an effect."""
        self._pin(self._undelivered)

    def _pin(self, numbers: Iterable[int]) -> None:
        if places := {self._places[number] for number in numbers}:
            self._pinning |= places
            self._run.stop(Restart())


@lru_cache(maxsize=1024)
def _is_reused(code: CodeType, offset: int) -> bool:
    """Whether the text made here is put in a local variable that is read more than once."""
    steps = instructions(code)
    for before, step in pairwise(steps):
        if step.offset > offset and step.opname.startswith(("STORE", "POP_TOP", "RETURN")):
            if "FAST" not in step.opname or before.opname.startswith(("BUILD_MAP", "BUILD_CONST")):
                return False
            name = step.argval[0] if isinstance(step.argval, tuple) else step.argval
            loads = [x.argval for x in steps if "LOAD_FAST" in x.opname]
            return sum(x == name or (isinstance(x, tuple) and name in x) for x in loads) > 1
    return False
