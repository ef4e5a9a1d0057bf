"""Telling quickly whether any of many objects has changed, with no Python loop over them."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import chain
from operator import call, is_not
from typing import Any

import numpy as np

from mdp_envs.internal.types import Array

_SEPARATOR = (object(),)  # or moving an item from one list to the next would go unnoticed


class Watch:
    """Compares containers and variables with what they held when `start` was called.

    Items are compared by identity, so none of the user's code runs.
    """

    def __init__(self) -> None:
        self._views: list[Iterable[object]] = []
        self._getters: list[Callable[[], object]] = []
        self._arrays: list[Array] = []

    def add(self, container: Any) -> bool:
        """Watch a list, a dict, a set, a deque or an array. Return False for anything else."""
        if isinstance(container, dict):
            self._views += [dict.keys(container), dict.values(container), _SEPARATOR]
        elif isinstance(container, np.ndarray):
            self._arrays.append(container)
        elif type(container) in (list, set, deque):
            self._views += [container, _SEPARATOR]
        else:
            return False
        return True

    def add_attributes(self, variables: dict[str, object]) -> None:
        """Watch the values of an object's ``__dict__``."""
        self._views += [variables.values(), _SEPARATOR]

    def add_variable(self, getter: Callable[[], object]) -> None:
        """Watch what ``getter`` returns."""
        self._getters.append(getter)

    def start(self) -> None:
        """Take what everything holds now as unchanged."""
        self._items = list(chain.from_iterable(self._views))
        self._values = list(map(call, self._getters))
        self._bytes = list(map(np.ndarray.tobytes, self._arrays))

    def changed(self) -> bool:
        """Whether anything holds something else now."""
        return bool(
            any(map(is_not, chain.from_iterable(self._views), self._items))
            or (self._getters and any(map(is_not, map(call, self._getters), self._values)))
            or (self._arrays and list(map(np.ndarray.tobytes, self._arrays)) != self._bytes)
        )
