"""Asking a user's code for its actions without changing it, and noticing whether it draws."""

import gc
import os
import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import CellType, CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from mdp_envs.execution.variables import Attributes
from mdp_envs.internal.libraries import is_library
from mdp_envs.internal.scanner import scan

# The search stops at these limits, so that its time is bounded. Larger containers are tables and
# replay buffers, which hold no generators.
_MOST_OBJECTS = 50_000
_MOST_ITEMS = 1_000


@contextmanager
def watching(agent: Any) -> Iterator[Callable[[], bytes]]:
    """Let ``agent`` be called, and afterwards put back what calling it changes.

    That concerns the global generators, and what the agent holds in attributes, closures, defaults
    and globals: generators return to their state, a ``defaultdict`` loses its new keys, and torch
    modules are in eval mode meanwhile. Yields ``drew()``, which is empty until a generator has
    moved, and then tells the generators' states apart.
    """
    held, torch = held_by(agent), sys.modules.get("torch")
    generators = [each for each in map(_generator, [random, np.random, torch, *held]) if each]
    with ExitStack() as undo:
        for get, put in generators:
            undo.callback(_put_back, get, put, get())
        for each in held:
            if isinstance(each, dict) and hasattr(each, "__missing__"):
                undo.callback(_shorten, each, len(each))
        if torch:
            undo.enter_context(eval_mode(*filter(is_module, held)))

        def states() -> bytes:
            return pickle.dumps([get() for get, _ in generators])

        before = states()
        yield lambda: b"" if (now := states()) == before else now


def is_module(thing: Any) -> bool:
    """Whether ``thing`` is a torch module. Torch is never imported for the answer."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


@contextmanager
def eval_mode(*networks: Any) -> Iterator[None]:
    """No gradients and no dropout, and batch statistics stand still. Each part keeps its mode."""
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:
            module.training = False
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def watching_entropy() -> Iterator[list[bool]]:
    """Yield a list that gains an entry when this thread asks the system for random bytes.

    A generator that is made anew in each call, without a seed, shows only in this way.
    """
    calls: list[bool] = []

    def note(frame: FrameType, event: str, function: Any) -> None:
        # `random.Random` asks from compiled code, which a profiler does not see.
        seeding = event == "call" and frame.f_code is random.Random.seed.__code__
        if (event == "c_call" and function is os.urandom) or (
            seeding and frame.f_locals["a"] is None
        ):
            calls.append(True)

    if sys.getprofile() is not None:  # the user's profiler must go on
        yield calls
        return
    sys.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(None)


class HeldNumbers:
    """The numbers that an agent holds in variables, such as an epsilon that decays."""

    def __init__(self, agent: Any) -> None:
        places: list[tuple[Any, str]] = []
        for thing in held_by(agent):
            if isinstance(thing, CellType):
                places.append((Attributes(thing), "cell_contents"))
            elif isinstance(thing, FunctionType) and not is_library(thing.__module__):
                places += [(thing.__globals__, name) for name in scan(thing.__code__).names]
            elif not is_library(type(thing).__module__) and not isinstance(thing, type):
                with suppress(AttributeError, TypeError):  # it has no attributes, or is a proxy
                    places += [(vars(thing), name) for name in vars(thing)]
        self._places = [(own, name) for own, name in places if _is_number(own.get(name, None))]

    def get(self) -> tuple[Any, ...]:
        """Their present values, with None for one that is no longer a number."""
        values = (own.get(name, None) for own, name in self._places)
        return tuple(value if _is_number(value) else None for value in values)

    def put(self, values: tuple[Any, ...]) -> None:
        """Give them these values."""
        for (own, name), value in zip(self._places, values, strict=True):
            if value is not None:
                own[name] = value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


def held_by(agent: Any) -> list[Any]:
    """``agent`` and the objects that its code can reach, nearest first."""
    found, waiting = {id(agent): agent}, deque([agent])
    while waiting and len(found) < _MOST_OBJECTS:
        for part in _parts(waiting.popleft()):
            if id(part) not in found and not isinstance(part, int | float | str | np.ndarray):
                found[id(part)] = part
                waiting.append(part)
    return list(found.values())


def named_by(function: Any) -> list[Any]:
    """The constants and the outer variables that the code of ``function`` itself uses."""
    if not isinstance(function, FunctionType):
        return []
    found = [*function.__code__.co_consts, *(function.__defaults__ or ())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            found.append(cell.cell_contents)
    return found + [function.__globals__.get(name) for name in scan(function.__code__).names]


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType):
        parts = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
        if is_library(thing.__module__):
            return parts
        names = scan(thing.__code__).names
        parts += [thing.__globals__.get(name) for name in names]
        for part in parts:  # grows, to follow `package.module.name`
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


def _generator(thing: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]] | None:
    """The functions that get and set the state of ``thing``, if it is a source of randomness."""
    torch = sys.modules.get("torch")
    if isinstance(thing, random.SystemRandom):  # it has no state
        return None
    if thing is random or isinstance(thing, random.Random):
        return thing.getstate, thing.setstate
    if thing is np.random or isinstance(thing, np.random.RandomState):
        return lambda: thing.get_state(legacy=False), thing.set_state
    if isinstance(thing, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(thing, "bit_generator", thing)
        return lambda: bits.state, lambda state: setattr(bits, "state", state)
    if torch and (thing is torch or isinstance(thing, torch.Generator)):
        source = torch.default_generator if thing is torch else thing
        return lambda: source.get_state().numpy(), lambda x: source.set_state(torch.from_numpy(x))
    if isinstance(thing, gym.Space | gym.Env) and vars(thing).get("_np_random") is None:
        # It makes its generator when it first draws.
        return (
            lambda: vars(thing).get("_np_random") is None,
            lambda _: setattr(thing, "_np_random", None),
        )
    return None


def _put_back(get: Callable[[], Any], put: Callable[[Any], Any], state: Any) -> None:
    if pickle.dumps(get()) != pickle.dumps(state):
        put(state)


def _shorten(table: dict[Any, Any], size: int) -> None:
    while len(table) > size:
        table.popitem()
