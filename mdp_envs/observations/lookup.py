"""From observations back to their states.

A terminal state may look like any other state. An observation means a terminal state, the last of
those that have it, only if no other state has it.
"""

from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.row_index import RowIndex
from mdp_envs.internal.types import Indices, Mask
from mdp_envs.observations.columns import Column, NumberColumn

AMBIGUOUS, UNKNOWN = -1, -2
_MOST_IN_A_DICT = 2**14  # states; a dict finds one sooner, but needs an object for each


class Lookup(Protocol):
    """The state that each observation stands for."""

    fully_observed: bool  # whether no observation is ambiguous

    def states_of(self, batches: Sequence[ArrayLike]) -> Indices:
        """A state, `AMBIGUOUS` or `UNKNOWN` for each observation, given a batch for each column."""
        ...


def lookup_for(columns: Sequence[Column], terminal: Mask) -> Lookup:
    """The look-up for the first ``len(terminal)`` states of these columns."""
    dense = [column for column in columns if isinstance(column, NumberColumn) and column.is_dense]
    if len(terminal) > _MOST_IN_A_DICT and dense and len(dense) == len(columns):
        return _ArrayLookup(dense, terminal)
    return _DictLookup(columns, terminal)


class _DictLookup:
    def __init__(self, columns: Sequence[Column], terminal: Mask) -> None:
        self._columns = columns
        signatures = self._signatures([None] * len(columns))
        order = np.argsort(~terminal, kind="stable").tolist()  # the last in a dict wins
        self._states = dict(zip(map(signatures.__getitem__, order), order, strict=True))
        found = np.fromiter(map(self._states.get, signatures[: len(terminal)]), np.intp)
        shared = np.flatnonzero((found != np.arange(len(terminal))) & ~terminal).tolist()
        self._states.update(dict.fromkeys(map(signatures.__getitem__, shared), AMBIGUOUS))
        self.fully_observed = not shared

    def states_of(self, batches: Sequence[ArrayLike]) -> Indices:
        return np.array([self._states.get(x, UNKNOWN) for x in self._signatures(batches)], np.intp)

    def _signatures(self, batches: Sequence[ArrayLike | None]) -> list[Hashable]:
        pairs = zip(self._columns, batches, strict=True)
        each = [column.signatures(batch) for column, batch in pairs]
        return each[0] if len(each) == 1 else list(zip(*each, strict=True))


class _ArrayLookup:
    def __init__(self, columns: Sequence[NumberColumn], terminal: Mask) -> None:
        n = len(terminal)
        self._columns = columns
        self._index = RowIndex([x for column in columns for x in column.compared()[:n].T])
        first, ended, going = self._index.first, np.flatnonzero(terminal), np.flatnonzero(~terminal)
        self._states = np.full(n + 1, UNKNOWN)  # by the first equal row; the last entry is for -1
        np.maximum.at(self._states, first[ended], ended)
        self._states[first[going]] = going
        shared = np.flatnonzero(np.bincount(first[going]) > 1)
        self._states[shared] = AMBIGUOUS
        self.fully_observed = not len(shared)

    def states_of(self, batches: Sequence[ArrayLike]) -> Indices:
        rows = [column.compared(x) for column, x in zip(self._columns, batches, strict=True)]
        if len(set(map(len, rows))) > 1:
            raise ValueError("The parts of the batch have different lengths.")
        return self._states[self._index.find([x for part in rows for x in part.T])]
