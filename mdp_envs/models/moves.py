"""Writing a sparse table as the moves that can happen, with no loop over states."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.internal.memory import require_memory

# Bytes at the peak of building and checking a table, for each move and each (state, action).
_MOVE_BYTES, _ROW_BYTES = 64, 80


def require_room(n_states: int, n_actions: int, n_moves: int, /, **sizes: int) -> None:
    """Refuse a table that cannot fit, naming the keywords, ``sizes``, that made it so large."""
    given = ", ".join(f"{keyword}={size}" for keyword, size in sizes.items())
    require_memory(
        n_states * n_actions * (n_moves * _MOVE_BYTES + _ROW_BYTES),
        f"A model with {given}",
        f"Choose a smaller {' or '.join(sizes)}.",
    )


def table(n_states: int, n_actions: int, targets: ArrayLike, values: ArrayLike) -> sp.csr_array:
    """The ``(S * A, S)`` table in which move k of action a leads from s to ``targets[s, a, k]``.

    Both arrays broadcast to ``(S, A, K)``. A move past either end stops there, and moves that
    meet add up their ``values``: probabilities for ``P``, or rewards for ``r``.
    """
    shape = np.broadcast_shapes((n_states, n_actions, 1), np.shape(targets), np.shape(values))
    n_entries = n_states * n_actions * shape[2]
    index = np.int32 if n_entries < 2**31 else np.int64
    columns, data = np.empty(shape, dtype=index), np.empty(shape)
    columns[:], data[:] = np.clip(np.asarray(targets), 0, n_states - 1), values
    starts = np.arange(0, n_entries + 1, shape[2], dtype=index)
    parts = data.ravel(), columns.ravel(), starts
    return sp.csr_array(parts, shape=(n_states * n_actions, n_states))


def walk(n_states: int, probabilities: ArrayLike) -> sp.csr_array:
    """The table of a walk between two walls. ``probabilities[..., a, :]`` is (down, stay, up)."""
    targets = np.arange(n_states)[:, None, None] + np.array([-1, 0, 1])
    return table(n_states, np.shape(probabilities)[-2], targets, probabilities)
