"""The compiled pass of ``screening`` over a CSR matrix."""

from mdp_envs.internal.arrays import sum_tolerance
from mdp_envs.internal.jit import Csr, inline, int64, kernel, uint64
from mdp_envs.internal.types import Array

_sum_tolerance = inline(sum_tolerance)
_ROWS = 256  # a block of rows stays in the cache between the loops over it


@inline
def _copy(source: Array, target: Array, first: int, last: int) -> None:
    if len(target):
        for place in range(first, last):
            target[place] = source[place]


@kernel
def screen_rows(first: int, last: int, P: Csr, n_states: int, new: Csr) -> tuple[bool, bool]:
    """Copy these rows into the arrays of ``new`` that are not empty, and check them.

    Returns whether they are canonical (positive entries, in ascending columns that are in range),
    and whether they also sum to 1. The indices are unsigned, so a negative one is out of range.
    """
    data, columns, bounds = P
    one, stochastic = uint64(1), True
    for block in range(first, last, _ROWS):
        top, bottom = uint64(block), uint64(min(block + _ROWS, last))
        begin, end = uint64(bounds[top]), uint64(bounds[bottom])
        faulty = end > uint64(len(data))
        for row in range(top, bottom):
            faulty |= bounds[row] > bounds[row + one]
        if faulty:
            return False, False
        _copy(data, new[0], begin, end)
        _copy(columns, new[1], begin, end)
        _copy(bounds, new[2], top + one, bottom + one)
        for entry in range(begin, end):
            faulty |= (not data[entry] > 0) | (columns[entry] >= uint64(n_states))
        descents = 0  # each must be explained by the start of a row
        for entry in range(begin + one, end):
            descents += columns[entry] <= columns[entry - one]
        for row in range(top, bottom):
            start, stop, total = uint64(bounds[row]), uint64(bounds[row + one]), 0.0
            if begin < start < stop:
                descents -= columns[start] <= columns[start - one]
            for entry in range(start, stop):
                total += data[entry]
            stochastic &= abs(total - 1) <= _sum_tolerance(int64(stop - start))
        if faulty or descents:
            return False, False
    return True, stochastic
