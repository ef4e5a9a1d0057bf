"""An exact LU factorisation of a chain whose moves all stay within a band.

It is the subtraction-free elimination of ``factors``. Each row is stored contiguously, without
indices, so a wide band runs on vector instructions.
"""

import numpy as np

from mdp_envs.internal.jit import Csr, given, given_csr, int64, kernel, uint64
from mdp_envs.internal.types import Array, Floats, Mask
from planners.linalg.system import FULL_ACCURACY, SMALLEST_PIVOT, SparseChain, System

# Both limits are where BiCGSTAB became faster, on the benchmark's bands and on narrow grids.
_MOST_FILL = 6  # places in the band per entry of the chain
_MOST_STEPS = 200  # multiplications per entry of the chain
_STEPS_A_CALL = 2**26  # Python handles Ctrl-C between calls of the kernel


def narrow_band(chain: SparseChain) -> tuple[int, int] | None:
    """The lower and upper bandwidths, or None if the band is too wide for its entries."""
    mean_length = chain.P.nnz / chain.n_states
    widest = int(_MOST_FILL * mean_length)
    down, up = _reach(given_csr(chain.P), widest)
    return (down, up) if down + up < widest and down * up <= _MOST_STEPS * mean_length else None


class BandFactors(System):
    """Place ``down + t - s`` of row ``s`` is for state ``t``. The middle holds 1 / pivot."""

    def __init__(self, chain: SparseChain, absorbing: Mask | None, down: int, up: int) -> None:
        super().__init__(n := chain.n_states)
        band, exits = np.zeros((n, down + up + 1)), np.empty(n)
        ends = given(np.empty(0, dtype=bool) if absorbing is None else absorbing)
        model = given_csr(chain.P), chain.gamma, ends, down
        stride = max(1, _STEPS_A_CALL // ((down + 4) * (up + 4)))
        for last in range(n, 0, -stride):
            _factorise(max(last - stride, 0), last, *model, band, exits)
        self._band, self._down = given(band), down

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        x = np.array(b, dtype=np.float64)
        (_substitute_transposed if transposed else _substitute)(self._band, self._down, x)
        return x


@kernel
def _reach(P: Csr, widest: int) -> tuple[int, int]:
    _, columns, bounds = P
    down = up = 0
    for s in range(len(bounds) - 1):
        for entry in range(bounds[uint64(s)], bounds[uint64(s + 1)]):
            move = int64(columns[entry]) - s
            down, up = max(down, -move), max(up, move)
        if down + up >= widest:
            break
    return down, up


@kernel
def _factorise(
    first: int, last: int, P: Csr, gamma: float, ends: Array, down: int, band: Array, exits: Array
) -> None:
    """Eliminate the states from ``last - 1`` down to ``first``."""
    data, columns, bounds = P
    n, width = band.shape
    flat, below = band.reshape(-1), uint64(down)
    for s in range(last - 1, first - 1, -1):
        here, row = uint64(s), uint64(s * width)
        if len(ends) and ends[here]:
            exits[here] = 1
            continue
        for entry in range(bounds[here], bounds[here + uint64(1)]):
            flat[row + below + uint64(columns[entry]) - here] += gamma * data[entry]
        exit_probability = 1 - gamma
        for move in range(min(width - 1 - down, n - 1 - s), 0, -1):
            mine, theirs = row + uint64(move), uint64((s + move) * width)
            weight = flat[mine + below]
            if weight != 0:
                exit_probability += weight * exits[uint64(s + move)]
                for place in range(below):
                    flat[mine + place] += weight * flat[theirs + place]
        pivot = exit_probability
        for place in range(row, row + below):
            pivot += flat[place]
        scale = 1 / max(pivot, SMALLEST_PIVOT)
        for place in range(row, row + uint64(width)):
            flat[place] *= scale
        flat[row + below], exits[here] = scale, exit_probability * scale


@kernel
def _substitute(band: Array, down: int, x: Array) -> None:
    n, width = band.shape
    for s in range(n - 1, -1, -1):
        total = x[uint64(s)] * band[uint64(s), uint64(down)]
        for move in range(min(width - 1 - down, n - 1 - s), 0, -1):
            total += band[uint64(s), uint64(down + move)] * x[uint64(s + move)]
        x[uint64(s)] = total
    for s in range(n):
        total = x[uint64(s)]
        for move in range(min(down, s), 0, -1):
            total += band[uint64(s), uint64(down - move)] * x[uint64(s - move)]
        x[uint64(s)] = total


@kernel
def _substitute_transposed(band: Array, down: int, x: Array) -> None:
    n, width = band.shape
    for s in range(n - 1, -1, -1):
        for move in range(1, min(down, s) + 1):
            x[s - move] += band[s, down - move] * x[s]
    for s in range(n):
        for move in range(1, min(width - 1 - down, n - 1 - s) + 1):
            x[s + move] += band[s, down + move] * x[s]
        x[s] *= band[s, down]
