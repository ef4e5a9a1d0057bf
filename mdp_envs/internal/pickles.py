"""Keeping released pickles readable after the class or function that they name has moved."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TypeVar

Moved = TypeVar("Moved")


def formerly(path: str) -> Callable[[Moved], Moved]:
    """Make a class or function reachable by the dotted ``path`` that a release pickled it under.

    The module in ``path`` must be one that no longer exists, or one that is imported already.
    Renamed attributes are the business of the class's own ``__setstate__``.
    """
    module, _, name = path.rpartition(".")

    def register(moved: Moved) -> Moved:
        setattr(_module(module), name, moved)
        return moved

    return register


def moved_modules(package: str, new_names: Mapping[str, str]) -> None:
    """Let the released path of each module lead to its new name within ``package``."""
    for old, new in new_names.items():
        vars(_module(old))["__getattr__"] = partial(_forward, f"{package}.{new}")


def _module(path: str) -> ModuleType:
    """The module at ``path``. An empty one is made if there is none."""
    module = sys.modules.setdefault(path, ModuleType(path))
    parent, _, name = path.rpartition(".")
    if parent in sys.modules:
        vars(sys.modules[parent]).setdefault(name, module)
    return module


def _forward(path: str, name: str) -> object:
    if name.startswith("__"):  # tools that inspect every module must not import this one
        raise AttributeError(name)
    return getattr(import_module(path), name)
