"""The objects that an agent's code can reach through attributes, closures and globals."""

import gc
from collections import deque
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, ModuleType

import numpy as np

from mdp_envs.internal.libraries import is_library
from mdp_envs.internal.scanner import scan

# The search stops at these limits, so that its time is bounded. Larger containers are tables and
# replay buffers, which hold no generators.
_MOST_OBJECTS = 50_000
_MOST_ITEMS = 1_000


def held_by(agent: object) -> list[object]:
    """``agent`` and the objects that its code can reach, nearest first."""
    found, waiting = {id(agent): agent}, deque([agent])
    while waiting and len(found) < _MOST_OBJECTS:
        for part in _parts(waiting.popleft()):
            if id(part) not in found and not isinstance(part, int | float | str | np.ndarray):
                found[id(part)] = part
                waiting.append(part)
    return list(found.values())


def named_by(function: object) -> list[object]:
    """The constants and the outer variables that the code of ``function`` itself uses."""
    if not isinstance(function, FunctionType):
        return []
    found = [*function.__code__.co_consts, *(function.__defaults__ or ())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            found.append(cell.cell_contents)
    return found + [function.__globals__.get(name) for name in scan(function.__code__).names]


def _parts(thing: object) -> list[object]:
    if isinstance(thing, FunctionType):
        parts: list[object] = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        if is_library(thing.__module__):
            return parts
        names = scan(thing.__code__).names
        parts += [thing.__globals__.get(name) for name in names]
        for part in parts:  # appended to, to follow `package.module.name`
            if isinstance(part, ModuleType) and not is_library(part.__name__):
                inner = (vars(part).get(name) for name in names)
                parts += [new for new in inner if all(new is not old for old in parts)]
        return parts
    if isinstance(thing, type):
        return [] if is_library(thing.__module__) else [*vars(thing).values(), *thing.__bases__]
    if isinstance(thing, ModuleType | CodeType | FrameType):
        return []
    if isinstance(thing, dict | list | tuple | set | deque) and len(thing) > _MOST_ITEMS:
        return [getattr(thing, "default_factory", None)]
    return gc.get_referents(thing)
