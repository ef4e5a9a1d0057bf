"""Solving a chain's equations by products alone, for a chain that has no matrix to factorise."""

from collections.abc import Callable

import numpy as np

from mdp_envs.internal.types import Floats, Mask
from planners.errors import ConvergenceError
from planners.linalg.bicgstab import Iteration
from planners.linalg.rounding import EPS, size_of
from planners.linalg.system import FULL_ACCURACY, MarkovChain, System

_MOST_STEPS = 100  # of BiCGSTAB, between restarts
_GROWTH, _MOST_POWER = 4, 1024  # of the preconditioner's degree
_MOVING = 0.875  # the share of a step that the preconditioner takes
_ROUNDING = 64 * EPS  # of the solution: a smaller residual cannot be told from its own rounding
_ROUGHEST = 1e-2  # of the right-hand side: a larger residual is never put down to rounding


class MatrixFreeSystem(System):
    """Restarted BiCGSTAB, with a polynomial preconditioner whose degree rises while that fails.

    It raises `ConvergenceError` where the highest degree makes no progress.
    """

    exact = False

    def __init__(self, chain: MarkovChain, absorbing: Mask | None) -> None:
        super().__init__(chain.n_states)
        self._chain, self._power = chain, 1
        self._live = np.ones(chain.n_states, dtype=bool) if absorbing is None else ~absorbing

    def learn_from(self, other: System | None, changed: float) -> System:
        if isinstance(other, MatrixFreeSystem):
            self._power = other._power
        return self

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        product = self._chain.arrivals if transposed else self._chain.expect
        discounts, b = np.where(self._live, self._chain.gamma, 0.0), np.where(self._live, b, 0.0)
        if not 0 < (scale := size_of(b)) < np.inf:  # the caller reports an overflow
            return np.where(self._live, scale, 0.0)
        # The scale keeps squares from overflowing or vanishing.
        return scale * self._restarted(lambda x: discounts * product(x), b / scale, accuracy)

    def _restarted(self, step: Callable[[Floats], Floats], b: Floats, accuracy: float) -> Floats:
        """Solve ``x = b + step(x)``. Each restart is judged by its true residual."""
        x, residual = np.zeros(len(b)), b
        first = left = _norm(b)
        while left > max(accuracy * first, min(_ROUNDING * _norm(x), _ROUGHEST * first)):
            iteration = PolynomialIteration(step, residual, self._power)
            with np.errstate(all="ignore"):  # a breakdown gives NaN, which is never accepted
                # The preconditioner stretches some parts of a residual by its degree.
                wanted = min(accuracy * first / left, 0.1) / self._power
                converged = iteration.run(wanted, _MOST_STEPS)
                trial = x + iteration.x
                if self._power > 1:  # as many plain steps, which damp what it has stretched least
                    trial += iteration.residual
                remainder = b + step(trial) - trial
                before, after = left, _norm(remainder)
            if after < before:
                x, residual, left = trial, remainder, after
            halved = after < before / 2
            if self._power < _MOST_POWER and not (converged and halved):
                self._power *= _GROWTH
            elif not halved:
                raise ConvergenceError(
                    "An iterative solve of this policy's values makes no progress, as its episodes "
                    "are too long. Use a smaller gamma, or a horizon."
                )
        return x


class PolynomialIteration(Iteration):
    """The equations ``x = (b + ... + G^(k-1) b) + G^k x``, where ``step`` multiplies by G.

    They have the solution of ``x = b + G x``. The ``power`` k moves their eigenvalues towards 1,
    and spreads the cost of NumPy's vector arithmetic over k products. If k is above 1, G is made
    to stay put at times, or else a periodic chain's ``G^k`` would have further eigenvalues of 1.
    """

    def __init__(self, step: Callable[[Floats], Floats], b: Floats, power: int) -> None:
        self._step, self._power = step, power
        if power > 1:
            self._step, b = lambda x: _MOVING * step(x) + (1 - _MOVING) * x, _MOVING * b
        total = b.copy()
        for _ in range(power - 1):
            total = b + self._step(total)
        super().__init__(total)

    def product(self, y: Floats, other: Floats, out: Floats) -> tuple[Floats, tuple[float, float]]:
        moved = y
        for _ in range(self._power):
            moved = self._step(moved)
        np.subtract(y, moved, out=out)
        return y, self.dots(out, other)


def _norm(x: Floats) -> float:
    return float(np.sqrt(np.einsum("i,i", x, x)))
