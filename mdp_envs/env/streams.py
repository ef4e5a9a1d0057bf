"""A random generator for each of many environments, read by array operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdp_envs.internal.types import Floats, Indices

BYTES_PER_STREAM = 1500  # a generator, and its shortest block


class Streams:
    """The uniform numbers that n separate generators would give, drawn ahead in blocks.

    One shared generator would be simpler. But then one environment's draws would depend on the
    others, and a seed would not mean here what it means to a single environment.
    """

    def __init__(self, n: int) -> None:
        # Not a power of two, or the next number of every stream would fall in one cache set.
        self._length = min(max(2**22 // n, 24), 504)
        self._generators: list[Any] = [None] * n
        self._blocks = np.zeros((n, self._length))
        self._first = np.arange(n) * self._length
        self._next = self._first.copy()  # positions in the flattened blocks
        self._safe_draws = self._length

    def seed(self, streams: Indices, seeds: Sequence[int | None]) -> None:
        """Start each of ``streams`` from its seed. With None it goes on, or starts at random."""
        for k in streams.tolist():
            if seeds[k] is not None or self._generators[k] is None:
                self._generators[k] = np.random.default_rng(seeds[k])
                self._generators[k].random(out=self._blocks[k])
                self._next[k] = self._first[k]

    def draw(self, streams: Indices | slice = slice(None)) -> Floats:
        """The next number of each of ``streams``, by default all."""
        if not self._safe_draws:
            self._refill()
        self._safe_draws -= 1
        numbers = self._blocks.take(self._next[streams])
        self._next[streams] += 1
        return numbers

    def _refill(self) -> None:
        unread = (self._first + self._length - self._next).tolist()
        for generator, block, kept in zip(self._generators, self._blocks, unread, strict=True):
            if kept:
                block[:kept] = block[-kept:]
            generator.random(out=block[kept:])
        self._next, self._safe_draws = self._first.copy(), self._length
