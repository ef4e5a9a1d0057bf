"""One pass that copies a table of transitions and finds whether it is valid as it stands.

Most tables are. Any other goes through ``tables``, which repairs it or says what is wrong with it,
so the model and the errors are the same with and without this pass.
"""

import sys
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.arrays import sum_tolerance
from mdp_envs.internal.threads import BLOCK, by_blocks, in_parallel
from mdp_envs.internal.types import Array, Floats

Matrix: TypeAlias = Floats | sp.csr_array

_DENSE_SHARE = 0.25  # an array with fewer nonzeros than this is stored sparse
_SMALL = 2**11  # entries; up to here the number of calls matters, and not the number of passes
_FEWEST_COMPILED = 100_000  # entries; SciPy checks fewer in about a millisecond


class Screened(NamedTuple):
    """``(S * A, S)`` transitions in the form that a model stores. Borrowed arrays are read-only."""

    table: Matrix
    stochastic: bool = False  # whether every row is known to pass every check


def read_only(array: Array) -> Array:
    """A view of a borrowed array. The caller's own array stays writeable."""
    view = array.view()
    view.setflags(write=False)
    return view


def screen_dense(rows: Floats, copy: bool) -> Screened | None:
    """The array, copied or borrowed, or None if it is better stored sparse."""
    if rows.size > BLOCK and _is_sparse(rows[:: 1 + 16 * rows.size // BLOCK]) and _is_sparse(rows):
        return None
    if rows.size <= _SMALL and rows.item(rows.argmin()) > 0 and rows.item(rows.argmax()) <= 1:
        table = rows.copy() if copy else read_only(np.ascontiguousarray(rows))
        sums, allowed = np.add.reduce(table, 1).tolist(), sum_tolerance(rows.shape[1])
        return Screened(table, max(sums) - 1 <= allowed >= 1 - min(sums))
    out = np.empty(rows.shape) if copy or not rows.flags.c_contiguous else None
    lengths, sums = np.full(len(rows), rows.shape[1]), np.empty(len(rows))
    ones = np.ones(rows.shape[1])
    signs = by_blocks(partial(_screen_block, rows, out, ones, lengths, sums), rows.shape)
    if lengths.sum() < _DENSE_SHARE * rows.size:
        return None
    table = read_only(rows) if out is None else out
    return Screened(table, all(signs) and bool((np.abs(sums - 1) <= sum_tolerance(lengths)).all()))


def _is_sparse(rows: Floats) -> bool:
    return bool(np.count_nonzero(rows) < _DENSE_SHARE * rows.size)


def _screen_block(
    rows: Floats, out: Floats | None, ones: Floats, lengths: Array, sums: Floats, part: slice
) -> bool:
    """Count and sum these rows, and copy them to ``out``, if given. Return if none is negative."""
    block = rows[part]
    if out is not None:
        out[part] = block
        block = out[part]
    np.dot(block, ones, out=sums[part])
    if not (least := block.min()) > 0:
        lengths[part] = np.add.reduce(block != 0, 1, np.int32)
    return bool(least >= 0)


def screen_sparse(matrix: sp.sparray, copy: bool) -> Screened | None:
    """A large canonical CSR matrix, copied or borrowed. None leaves the matrix to SciPy.

    Loading Numba takes longer than SciPy's checks, so the kernel runs only once that is loaded.
    """
    if "numba" not in sys.modules or matrix.format != "csr" or matrix.dtype != np.float64:
        return None
    data, columns, bounds = parts = matrix.data, matrix.indices, matrix.indptr
    n_rows, n_entries = matrix.shape[0], len(data)
    if not (
        n_entries >= _FEWEST_COMPILED
        and max(n_entries, n_rows) < 2**31
        and (data.shape, columns.shape, bounds.shape) == ((n_entries,), (n_entries,), (n_rows + 1,))
        and columns.dtype == bounds.dtype in (np.int32, np.int64)
        and (bounds[0], bounds[-1]) == (0, n_entries)
        and all(part.flags.c_contiguous for part in parts)
    ):
        return None
    from mdp_envs.internal.jit import given_csr
    from mdp_envs.mdp.screening_kernel import screen_rows

    narrowed = copy or columns.dtype != np.int32
    new: tuple[Array, ...] = (
        np.empty(n_entries if copy else 0),
        np.empty(n_entries if narrowed else 0, np.int32),
        np.zeros(n_rows + 1 if narrowed else 0, np.int32),
    )
    found = in_parallel(screen_rows, n_rows, n_entries, given_csr(matrix), matrix.shape[1], new)
    canonical, stochastic = map(all, zip(*found, strict=True))
    if not canonical:
        return None
    kept = tuple(own if len(own) else read_only(part) for own, part in zip(new, parts, strict=True))
    table = sp.csr_array(kept, shape=matrix.shape)
    table.has_canonical_format = True
    return Screened(table, stochastic)
