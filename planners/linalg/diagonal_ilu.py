"""BiCGSTAB with an incomplete factorisation that changes only the diagonal.

With ``I - gamma P = D0 - L - U``, the preconditioner is ``(D - U) D^-1 (D - L)``. It costs one
pass to set up, and a preconditioned product costs one more, as the factors share the matrix's own
entries: Eisenstat, "Efficient implementation of a class of preconditioned conjugate gradient
methods" (1981). That suits a chain with a drift, which a few sweeps nearly solve.
"""

import numpy as np

from mdp_envs.internal.jit import Csr, given_csr, inline, kernel, uint64
from mdp_envs.internal.types import Array, Floats
from planners.linalg.krylov import CompiledIteration
from planners.linalg.rounding import size_of
from planners.linalg.system import SparseChain

# This share of the fill-in is moved to the diagonal. All of it would keep the row sums exact, but
# lets pivots vanish. Tuned on the benchmark's grids and queueing networks.
_COMPENSATED = 0.8

Triangle = tuple[Array, Array, Array, Array]  # CSR rows in sweep order, and the adjacent weights


def solve_by_sweeps(
    chain: SparseChain, b: Floats, accuracy: float, most_products: int
) -> Floats | None:
    """``x``, or None if the preconditioned residual does not fall to ``accuracy`` of its start."""
    if not 0 < (scale := size_of(b)) < np.inf:
        return b.copy()
    iteration = _Split(chain, b / scale)  # so that no square overflows or vanishes
    return iteration.x * scale if iteration.run(accuracy, most_products) else None


class _Split(CompiledIteration):
    """The equations with one factor on each side. Each row is divided by its entry of ``D``."""

    def __init__(self, chain: SparseChain, b: Floats) -> None:
        n, P = len(b), given_csr(chain.P)
        entries = np.empty(len(P[0])), np.empty_like(P[1])  # the triangles grow from opposite ends
        lower, upper = ((*entries, np.empty_like(P[2]), np.empty(n)) for _ in range(2))
        diagonal, self._step, self._work = np.empty((3, n))
        _split(P, chain.gamma, lower, upper, diagonal, self._work, b)
        self._matrix = lower, upper, diagonal
        super().__init__(b)

    def product(self, y: Floats, other: Floats, out: Floats) -> tuple[Floats, tuple[float, float]]:
        return self._step, _product(*self._matrix, y, other, self._step, self._work, out)


@kernel
def _split(
    P: Csr, gamma: float, lower: Triangle, upper: Triangle, diagonal: Array, back: Array, b: Array
) -> None:
    """Fill the triangles from the last state to the first, and turn b into ``(D - U)^-1 b``.

    ``diagonal`` is ``D0 / D - 2``. ``back[t]`` is the share of a move to t that counts as a return.
    """
    data, columns, bounds = P
    n, one = uint64(len(b)), uint64(1)
    low, high = uint64(len(data)), uint64(0)
    lower[2][n], upper[2][0] = low, high
    for step in range(n):
        s = n - one - step
        below = above = returning = 0.0
        for entry in range(bounds[s], bounds[s + one]):
            t = columns[entry]
            if t < s:
                below += data[entry]
            elif t > s:
                above += data[entry]
                returning += data[entry] * back[t]
        leaving = (1 - gamma) + gamma * (below + above)
        scale = 1 / (leaving - gamma * returning)
        total = b[s] * scale
        diagonal[s] = leaving * scale - 2
        scale *= gamma
        back[s] = _COMPENSATED * below * scale
        previous = following = 0.0
        for entry in range(bounds[s], bounds[s + one]):
            t, weight = uint64(columns[entry]), data[entry] * scale
            total += weight * b[t] if t > s else 0.0
            if t + one < s:
                low -= one
                lower[0][low], lower[1][low] = weight, t
            elif t > s + one:
                upper[0][high], upper[1][high] = weight, t
                high += one
            elif t < s:
                previous += weight
            elif t > s:
                following += weight
        lower[2][s], upper[2][step + one] = low, high
        lower[3][s], upper[3][step], b[s] = previous, following, total


@inline
def _substituted(triangle: Triangle, row: int, x: Array, total: float, adjacent: float) -> float:
    """The adjacent state's value is the last to be ready, so it comes from a register, last."""
    data, columns, bounds, weights = triangle
    entry, end = uint64(bounds[row]), uint64(bounds[row + uint64(1)])
    while entry < end:
        total += data[entry] * x[columns[entry]]
        entry += uint64(1)
    return total + weights[row] * adjacent


@kernel
def _product(
    lower: Triangle,
    upper: Triangle,
    diagonal: Array,
    y: Array,
    other: Array,
    x: Array,
    work: Array,
    out: Array,
) -> tuple[float, float]:
    """``x = (I - L)^-1 y`` and ``out = (I - U)^-1 A x``, with ``dots(out, other)``."""
    n, value = uint64(len(x)), 0.0
    for s in range(n):
        x[s] = value = _substituted(lower, s, x, y[s], value)
    value = mixed = square = 0.0
    for step in range(n):
        s = n - uint64(1) - step
        work[s] = value = _substituted(upper, step, work, y[s] + diagonal[s] * x[s], value)
        out[s] = image = x[s] + value
        mixed += image * other[s]
        square += image * image
    return mixed, square
