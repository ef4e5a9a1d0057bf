"""Naming each state by its observation."""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from mdp_envs.internal.name_table import END, NameTable, counted
from mdp_envs.internal.names import Names
from mdp_envs.internal.row_index import RowIndex
from mdp_envs.internal.types import Mask
from mdp_envs.observations.columns import parts
from mdp_envs.observations.kinds import ListedObservations

_WIDEST_NAME = 64  # numbers in an observation; wider ones do not name their states


def names_of(observations: ListedObservations, terminal: Mask) -> Names:
    """Each state's observation as its name, held in arrays where that has only numbers.

    A state that looks like an earlier one is ``(key, "end")`` if it is terminal, and otherwise
    ``(key, 2)``, ``(key, 3)`` and so on. If that leaves two alike, no state has a name.
    """
    given: NameTable | list[Hashable] | None = None
    if sum(math.prod(part.shape or ()) for _, part in parts(observations.space)) <= _WIDEST_NAME:
        keys = observations.key_table()
        given = _listed(observations, terminal) if keys is None else _with_counts(keys, terminal)
    return Names("state", len(observations), given)


def _with_counts(keys: NameTable, terminal: Mask) -> NameTable | None:
    first, states = RowIndex(keys.columns).first, np.arange(len(keys))
    if np.array_equal(first, states):
        return keys
    ends = terminal & (first != states)
    if np.bincount(first[ends]).max(initial=0) > 1:
        return None
    order, sizes = np.argsort(first, kind="stable"), np.bincount(first)
    counts = np.empty(len(keys), np.int64)
    counts[order] = 1 + states - (sizes.cumsum() - sizes).repeat(sizes)
    counts[ends] = END
    return NameTable(keys.form, keys.columns, counts)


def _listed(observations: ListedObservations, terminal: Mask) -> list[Hashable] | None:
    met: Counter[Hashable] = Counter()
    names = []
    for state, ended in enumerate(terminal.tolist()):
        key = observations.key(state)
        met[key] += 1
        names.append(counted(key, END if ended and met[key] > 1 else met[key]))
    return names if len(set(names)) == len(names) else None
