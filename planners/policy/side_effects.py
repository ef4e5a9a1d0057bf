"""Calling an agent without changing it, and noticing whether it draws."""

import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from planners.policy.networks import eval_mode, is_module
from planners.policy.randomness import state_access
from planners.policy.reach import held_by


@contextmanager
def watching(agent: object) -> Iterator[Callable[[], bytes]]:
    """Let ``agent`` be called, and afterwards put back what calling it changes.

    That concerns the global generators, and what the agent holds in attributes, closures, defaults
    and globals: generators return to their state, a ``defaultdict`` loses its new keys, and torch
    modules are in eval mode meanwhile. Yields ``drew()``, which returns ``b""`` until a generator
    has moved, and then the pickled states of all generators.
    """
    held, torch = held_by(agent), sys.modules.get("torch")
    generators = [each for each in map(state_access, [random, np.random, torch, *held]) if each]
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


def _put_back(get: Callable[[], object], put: Callable[[object], object], state: object) -> None:
    if pickle.dumps(get()) != pickle.dumps(state):
        put(state)


def _shorten(table: dict[object, object], size: int) -> None:
    while len(table) > size:
        table.popitem()
