"""Compiling kernels. Importing this loads Numba, so it is done only for large models."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Array

Csr = tuple[Array, Array, Array]  # data, columns, row starts

# Kernels that run as plain Python use signed integers: NumPy 1 adds an int to a uint64 as floats.
COMPILING = not numba.config.DISABLE_JIT
int64: Any = numba.int64 if COMPILING else int
uint64: Any = numba.uint64 if COMPILING else int
_UNSIGNED = {np.dtype(f"i{n}"): np.dtype(f"u{n}") for n in (1, 2, 4, 8) if COMPILING}


@cache
def kernel(function: Callable[..., object]) -> Any:
    """Compile on first use, without fast-math, and keep the result on disk if that is allowed."""
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return numba.njit(function, nogil=True, error_model="numpy")


inline = numba.njit(inline="always", error_model="numpy")


def given(array: Array) -> Array:
    """An input for a kernel: read-only, so that one compiled form serves every caller.

    Indices become unsigned, which spares the kernel a test for negative ones at each use.
    """
    view = array.view(_UNSIGNED.get(array.dtype, array.dtype))
    view.setflags(write=False)
    return view


def given_csr(P: sp.csr_array) -> Csr:
    return given(P.data), given(P.indices), given(P.indptr)
