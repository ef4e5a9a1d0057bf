"""The kernels that copy an operator's rows, and that renumber its states."""

import numpy as np

from mdp_envs.internal.jit import Csr, int64, kernel, uint64
from mdp_envs.internal.types import Array
from planners.bellman.numba_backend.prefetch import AHEAD, prefetch_row


@kernel
def row_starts(bounds: Array, rows: Array, out: Array) -> None:
    """Where each of ``rows`` will start once they are packed together."""
    out[0] = total = 0
    for k in range(len(rows)):
        total += int64(bounds[rows[k] + uint64(1)] - bounds[rows[k]])
        out[k + 1] = total


@kernel
def copy_rows(
    first: int, last: int, P: Csr, rows: Array, starts: Array, new_data: Array, new_columns: Array
) -> None:
    data, columns, bounds = P
    for k in range(uint64(first), uint64(last)):
        if k + AHEAD < last:
            prefetch_row(P, rows[k + uint64(AHEAD)])
        place = uint64(starts[k])
        for entry in range(bounds[rows[k]], bounds[rows[k] + uint64(1)]):
            new_data[place] = data[entry]
            new_columns[place] = columns[entry]
            place += uint64(1)


@kernel
def breadth_first(P: Csr, starts: Array) -> Array:
    """The states in breadth-first order, which gives neighbours close indices.

    A later search can only lead into earlier ones, and is placed ahead of them. Transitions are
    followed forwards only, so that a reset state does not make all states neighbours.
    """
    _, columns, bounds = P
    n_states = len(starts) - 1
    order = np.empty(n_states, dtype=np.intp)
    seen = np.zeros(n_states, dtype=np.bool_)
    queue = np.empty(n_states + 1, dtype=np.intp)
    unplaced = n_states
    for root in range(n_states):
        if seen[root]:
            continue
        queue[0], seen[root] = root, True
        head, tail = 0, 1
        while head < tail:
            s = queue[head]
            head += 1
            for entry in range(bounds[starts[s]], bounds[starts[s + 1]]):
                queue[tail] = columns[entry]
                tail += not seen[columns[entry]]
                seen[columns[entry]] = True
        unplaced -= tail
        for k in range(tail):
            order[unplaced + k] = queue[k]
    return order
