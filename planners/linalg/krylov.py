"""BiCGSTAB in compiled arithmetic, and its form for an incomplete factorisation."""

import numpy as np

from mdp_envs.internal.jit import kernel
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.linalg.bicgstab import Iteration
from planners.linalg.factors import Factors
from planners.linalg.system import MarkovChain

_DEFLATED_ABOVE = 0.9995  # on the benchmark's queues, deflation saves no steps below this


class CompiledIteration(Iteration):
    """Each update of the vectors is one pass."""

    def noise(self, n: int) -> Floats:
        _fill_with_noise(out := np.empty(n))
        return out

    def dots(self, a: Floats, b: Floats) -> tuple[float, float]:
        return _dots(a, b)

    def advance(self, step: Floats, image: Floats, length: float) -> tuple[float, float]:
        return _advance(self.x, step, self.residual, image, length, self.shadow)

    def turn(self, direction: Floats, along: Floats, beta: float, omega: float) -> None:
        _turn(direction, self.residual, along, beta, omega)


class _Preconditioned(CompiledIteration):
    """Right preconditioning, with deflation if the discount is near 1.

    Constant vectors have the smallest eigenvalue, 1 - gamma, which the factors approximate worst.
    So each direction's stationary mean is solved exactly, into ``level``.
    """

    def __init__(
        self, chain: MarkovChain, ends: Indices, factors: Factors, b: Floats, transposed: bool
    ) -> None:
        super().__init__(b)
        self._chain, self._ends, self._factors, self._transposed = chain, ends, factors, transposed
        self._step, self._mean = np.zeros(len(b)), 0.0
        self.deflating = not (transposed or len(ends)) and _DEFLATED_ABOVE < chain.gamma < 1
        self.level, self.square = 0.0, np.inf
        if self.deflating:
            self.level, self.square = _dots(b, factors.shares)
            self.residual -= self.level

    def product(self, y: Floats, other: Floats, out: Floats) -> tuple[Floats, tuple[float, float]]:
        chain, step = self._chain, self._step
        self._factors.solve_into(step, y, self._transposed)
        self._mean = _dots(y, self._factors.shares)[0] if self.deflating else 0.0
        moved = chain.arrivals(step) if self._transposed else chain.expect(step)
        _subtract(step, self._mean, chain.gamma, moved, out)
        out[self._ends] = 0
        return step, _dots(out, other)

    def advance(self, step: Floats, image: Floats, length: float) -> tuple[float, float]:
        self.level += length * self._mean
        return super().advance(step, image, length)


def bicgstab(
    chain: MarkovChain,
    absorbing: Mask | None,
    factors: Factors,
    b: Floats,
    accuracy: float,
    transposed: bool,
    most_steps: int,
) -> tuple[Floats | None, int]:
    """``x`` with a residual of at most ``accuracy * |b|``, or None; and the steps that it took."""
    ends = np.empty(0, dtype=np.intp) if absorbing is None else np.flatnonzero(absorbing)
    residual = b.copy()
    residual[ends] = 0
    scale = np.abs(residual).max()
    if not 0 < scale < np.inf:  # an overflow is passed on: no richer method would mend it
        return np.full(len(b), scale), 0
    residual /= scale  # so that no square overflows or vanishes
    iteration = _Preconditioned(chain, ends, factors, residual, transposed)
    converged = iteration.run(accuracy, 2 * most_steps, np.sqrt(iteration.square))
    x = iteration.x + iteration.level / (1 - chain.gamma) if iteration.deflating else iteration.x
    return (x * scale if converged else None), (iteration.products + 1) // 2


@kernel
def _fill_with_noise(out: Array) -> None:
    """A linear congruential generator, which takes less time than one product."""
    state = np.uint64(1)
    for i in range(len(out)):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        out[i] = (state >> np.uint64(40)) / 2.0**24


@kernel
def _dots(a: Array, b: Array) -> tuple[float, float]:
    """``a @ b`` and ``a @ a``, each in two running sums, so that additions overlap."""
    ab = aa = ab_odd = aa_odd = 0.0
    for pair in range(len(a) // 2):
        even, odd = a[2 * pair], a[2 * pair + 1]
        ab, ab_odd = ab + even * b[2 * pair], ab_odd + odd * b[2 * pair + 1]
        aa, aa_odd = aa + even * even, aa_odd + odd * odd
    if len(a) % 2:
        ab, aa = ab + a[-1] * b[-1], aa + a[-1] * a[-1]
    return ab + ab_odd, aa + aa_odd


@kernel
def _subtract(x: Array, shift: float, gamma: float, moved: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = x[i] - gamma * moved[i] + shift


@kernel
def _advance(
    x: Array, step: Array, residual: Array, image: Array, length: float, shadow: Array
) -> tuple[float, float]:
    mixed = square = 0.0
    for i in range(len(x)):
        x[i] += length * step[i]
        residual[i] = left = residual[i] - length * image[i]
        mixed += left * shadow[i]
        square += left * left
    return mixed, square


@kernel
def _turn(direction: Array, residual: Array, along: Array, beta: float, omega: float) -> None:
    for i in range(len(direction)):
        direction[i] = residual[i] + beta * (direction[i] - omega * along[i])
