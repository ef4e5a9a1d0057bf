"""Running a function that releases the GIL on several cores.

Numba's own threading layers either abort when two threads call them or hang after a fork. So the
kernels are serial, and a pool of Python threads runs them on ranges of items.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

Part = TypeVar("Part")

BLOCK = 2**17  # entries; a block stays cached between passes, and OpenBLAS takes it on one thread
_ENTRIES_PER_THREAD = 140_000  # with fewer, a product with a Garnet is faster on one thread
_ENTRIES_PER_ITEM = 2  # what the loop over one row or state costs besides its entries


@cache
def n_threads() -> int:
    """``NUMBA_NUM_THREADS`` if it is set, and otherwise the cores that this process may use."""
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    if given.isdigit():
        return max(int(given), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    function: Callable[..., Part], n_items: int, n_entries: int, *arguments: object
) -> list[Part]:
    """The results of ``function(first, last, *arguments)`` over ranges that cover the items."""
    work = n_entries + _ENTRIES_PER_ITEM * n_items
    n_parts = min(n_threads(), work // _ENTRIES_PER_THREAD, n_items)
    if n_parts <= 1 or not threading.main_thread().is_alive():  # pools close when that one ends
        return [function(0, n_items, *arguments)]
    edges = [n_items * part // n_parts for part in range(n_parts + 1)]
    others = [_pool().submit(function, *edges[k : k + 2], *arguments) for k in range(1, n_parts)]
    return [function(0, edges[1], *arguments), *(other.result() for other in others)]


def by_blocks(work: Callable[[slice], Part], shape: tuple[int, ...]) -> list[Part]:
    """The results of ``work`` on each block of rows, which are the same at any thread count.

    On the whole array BLAS would start its own threads, which keep the cores busy after it.
    """
    stride = 1 + BLOCK // shape[1]

    def some(first: int, last: int) -> list[Part]:
        with np.errstate(all="ignore"):  # the caller reports what is not finite
            return [work(slice(k * stride, (k + 1) * stride)) for k in range(first, last)]

    found = in_parallel(some, -(-shape[0] // stride), shape[0] * shape[1])
    return [result for results in found for result in results]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads(), thread_name_prefix="mdp-envs")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork
