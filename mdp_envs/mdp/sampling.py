"""Drawing entries from the rows of a sparse table of probabilities."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Floats, Indices

_CHUNK_ENTRIES = 2**16  # keeps the scratch arrays in cache, however large the table


class RowSampler:
    """Inverse-transform sampling from each row of a CSR matrix that stores no zeros.

    Sums start anew in each row, so a small probability is not lost in a large table. A row's last
    threshold is infinite, so rounding cannot carry a draw off its end.
    """

    def __init__(self, table: sp.csr_array) -> None:
        self.indptr = table.indptr
        self.thresholds = np.empty(table.nnz)
        lengths = np.diff(table.indptr)
        for length in np.flatnonzero(np.bincount(lengths)):
            starts = table.indptr[:-1][lengths == length, None]
            for chunk in np.array_split(starts, 1 + len(starts) * length // _CHUNK_ENTRIES):
                entries = chunk + np.arange(length)
                self.thresholds[entries] = np.cumsum(table.data[entries], axis=1)
        self.thresholds[table.indptr[1:] - 1] = np.inf
        self._halvings = int(lengths.max() - 1).bit_length()

    def draw(self, rows: Indices, uniform: Floats) -> Indices:
        """For each row, the position in the table's data of the entry that its number picks."""
        low = self.indptr[rows].astype(np.intp)
        last = self.indptr[rows + 1] - 1
        for power in reversed(range(self._halvings)):
            beyond = self.thresholds[np.minimum(low + ((1 << power) - 1), last)] <= uniform
            low += beyond * (1 << power)
        return low

    def passed(self, rows: Indices, entries: Indices) -> Floats:
        """The total probability of the entries that come before each of these in its row."""
        return np.where(entries > self.indptr[rows], self.thresholds[entries - 1], 0.0)
