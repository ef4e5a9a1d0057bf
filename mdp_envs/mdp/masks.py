"""Action masks for many states that share rows."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mdp_envs.internal.types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class SharedMasks:
    """Stands for an ``(S, A)`` array of booleans, of which only the rows that are read are made.

    Attributes
    ----------
    row : integer array ``(S,)``
        The row of each state. -1 allows every action.
    rows : boolean array ``(C, A)`` or None
        None allows every action everywhere.
    n_actions : int
    """

    row: Array
    rows: Mask | None
    n_actions: int

    @property
    def shape(self) -> tuple[int, int]:
        """``(S, A)``."""
        return len(self.row), self.n_actions

    def __getitem__(self, state: int) -> Mask:
        row = self.row[state]
        return np.ones(self.n_actions, bool) if self.rows is None or row < 0 else self.rows[row]

    def take(self, states: Indices, axis: Literal[0]) -> Mask:
        """A new array of the masks of some states."""
        if self.rows is None:
            return np.ones((len(states), self.n_actions), bool)
        row = self.row[states]
        masks = self.rows.take(row, axis)
        masks[row < 0] = True
        return masks

    def all(self) -> bool:
        """Whether every action is allowed everywhere."""
        return self.rows is None or bool(self.rows.all())

    def whole(self) -> Mask:
        """The ``(S, A)`` array. It takes no memory if every action is allowed."""
        if self.rows is None:
            return np.broadcast_to(np.frombuffer(b"\1", bool), self.shape)  # it cannot be unlocked
        return self.take(np.arange(len(self.row)), 0)
