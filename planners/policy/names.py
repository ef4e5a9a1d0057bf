"""What an agent calls a problem's states and actions: an environment's own, or a model's names."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mdp_envs.internal.resolver import Spelling, resolve
from mdp_envs.internal.types import Floats
from mdp_envs.mdp.access import actions_of, states_of
from planners.problem import Problem


def state_keys(problem: Problem) -> list[Hashable]:
    """The key of each observed state in a dict. States that look alike share one."""
    key = problem.observations.key if problem.from_environment else states_of(problem.mdp).name
    return list(map(key, range(len(problem.observations))))


class ActionReader:
    """Reads an environment's own actions, or the names of a bare model's."""

    def __init__(self, problem: Problem) -> None:
        self._actions = actions = problem.actions
        self._names = names = actions_of(problem.mdp)
        self._by_name = names.named and not problem.from_environment
        self._numbered = any(map(_is_number, names.all or ()))
        indices = range(names.size)
        index = Spelling(indices if actions.are_indices else (), accepts=_is_int)
        word = Spelling(actions.names or (), accepts=lambda value: isinstance(value, str))
        own = Spelling(indices, key_of=lambda value: int(actions.indices_of([value])[0]))
        if not self._by_name:
            name = Spelling(names.all or (), accepts=lambda value: not _is_number(value))
            self._precedence = [index, word, own, name]
        elif self._numbered:
            self._precedence = [word, names.spelling]
        else:  # no name is a number, so an integer can only be an index
            self._precedence = [word, names.spelling, index]

    def index(self, action: object) -> int:
        """The index of one action. What is no action is a ValueError."""
        if isinstance(action, np.ndarray | np.generic) and not action.ndim:
            action = action.item()
        if (index := resolve(action, self._precedence)) is not None:
            return index
        if self._by_name and (self._numbered or not _is_int(action)):
            raise self._names.unknown(action)
        raise ValueError(f"{action!r:.100} is no action of {self._actions.space}.")

    def row(self, entry: Any, absent: float) -> Floats:
        """One number per action, from a row or from a dict by action that may leave some out."""
        A = self._names.size
        if not isinstance(entry, Mapping):
            row = np.array(entry.tolist() if hasattr(entry, "tolist") else entry, dtype=np.float64)
            if row.size != A:
                raise ValueError(f"{entry!r:.100} is not a row of {A} numbers, one per action.")
            return row.ravel()
        default = getattr(entry, "default_factory", None)
        row = np.full(A, absent if default is None else default(), dtype=np.float64)
        for action, number in entry.items():
            row[self.index(action)] = number
        return row


def _is_int(value: object) -> bool:
    return isinstance(value, int)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)
