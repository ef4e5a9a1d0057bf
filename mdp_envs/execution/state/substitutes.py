"""Replacements for objects that an environment holds and that must not be used."""

import io
import sys
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import lru_cache, partial, wraps
from types import BuiltinMethodType, MethodType
from typing import Any, NoReturn

from mdp_envs.execution.draws.patches import Patches
from mdp_envs.execution.errors import at
from mdp_envs.execution.run import Run, active, current
from mdp_envs.execution.tracing.numbers import plain
from mdp_envs.internal.libraries import is_library

# Changes to these cannot be seen or undone, so the user's code gets a copy.
_COPIED = {("pandas", "DataFrame"), ("pandas", "Series")}


class Forbidden:
    """The proxy for an object whose state cannot be saved. Using it in a run is a refusal."""

    def __init__(self, original: object, what: str) -> None:
        self._original, self._what = original, what

    def _real(self) -> Any:
        if active.run is not None:
            self._refuse(active.run)
        return self._original

    def _refuse(self, run: Run) -> NoReturn:
        run.refuse(
            f"{self._what} is used{at(run.line())}, and its state cannot be saved. Keep the state "
            "in numbers, lists or arrays, and draw from self.np_random."
        )

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._real(), name)

    def __call__(self, *arguments: object, **keywords: object) -> object:
        return self._real()(*arguments, **keywords)

    def __iter__(self) -> Iterator[object]:
        return iter(self._real())

    def __next__(self) -> object:
        return next(self._real())


class Muted:
    """The proxy for an open file or a CSV writer, and drops what a run writes to it."""

    def __init__(self, original: object) -> None:
        self._original = original

    def __getattr__(self, name: str) -> object:
        if active.run is not None and name.startswith(("write", "flush", "close", "seek", "trunc")):
            return _drop
        return getattr(self._original, name)


def _drop(*written: object, **_: object) -> int:
    current().discard(written)
    return 0


def substitute(value: Any, label: str, patches: Patches) -> Any:
    """What the user's code should find in place of ``value``. Usually that is ``value``."""
    if (known := patches.replacements.get(id(value))) is not None:
        return known[1]
    kind = type(value)
    new = value
    if kind is tuple:
        items = [substitute(item, label, patches) for item in value]
        if any(item is not old for item, old in zip(items, value, strict=True)):
            new = tuple(items)
    elif kind is partial:
        parts = value.func, value.args, tuple(value.keywords.values())
        if (changed := substitute(parts, label, patches)) is not parts:
            keywords = dict(zip(value.keywords, changed[2], strict=True))
            new = partial(changed[0], *changed[1], **keywords)
    elif kind in (MethodType, BuiltinMethodType):
        if (owner := substitute(value.__self__, label, patches)) is not value.__self__:
            new = getattr(owner, value.__name__)
    else:
        proxy = patches.proxy(value, label)
        new = _guard(value, label) if proxy is None else proxy
    if new is not value:
        patches.replacements[id(value)] = value, new
    return new


def _own_cache(cached: Any) -> Callable[..., object]:
    """A cached function that uses a separate cache in a run, and refuses to cache a draw."""

    @lru_cache(**cached.cache_parameters())
    def compute(*arguments: object, **keywords: object) -> object:
        run = current()
        before = run.draws
        result = cached.__wrapped__(*arguments, **keywords)
        if before != run.draws:
            run.refuse(
                f"The cached function {cached.__name__}, called{at(run.line())}, remembers its "
                "draws, and its cache cannot be saved. Keep what it draws in an attribute."
            )
        return result

    @wraps(cached.__wrapped__)
    def call(*arguments: object, **keywords: object) -> object:
        if active.run is None:
            return cached(*arguments, **keywords)
        return compute(*plain(arguments), **plain(keywords))

    for name in ("cache_clear", "cache_info", "cache_parameters"):
        setattr(call, name, getattr(compute, name))
    return call


def _guard(value: Any, label: str) -> object:
    kind = type(value)
    library = str(kind.__module__).partition(".")[0]
    if (library, kind.__name__) in _COPIED:
        return deepcopy(value)
    if library == "functools" and hasattr(value, "cache_parameters"):
        return value if is_library(value.__module__) else _own_cache(value)
    if library == "numba" and "random" in getattr(getattr(value, "__code__", None), "co_names", ()):
        return Forbidden(value, f"The compiled function {label}, which draws,")
    if library == "ctypes" and kind.__name__ in ("CDLL", "PyDLL", "_FuncPtr"):
        return Forbidden(value, f"The C library in {label}")
    if (library, kind.__name__) == ("_csv", "writer"):
        return Muted(value)
    if issubclass(kind, io.IOBase) and value not in (sys.stdout, sys.stderr):
        writes = not value.closed and value.writable()
        return Muted(value) if writes else Forbidden(value, f"The file {label}")
    if issubclass(kind, Iterator) and not hasattr(value, "__dict__"):
        try:
            value.__reduce_ex__(4)
        except TypeError:
            return Forbidden(value, f"The iterator {label}")
    return value
