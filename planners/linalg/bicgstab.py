"""The recurrence of BiCGSTAB, apart from the matrix, its preconditioner and the vector arithmetic.

See van der Vorst, "Bi-CGSTAB: A fast and smoothly converging variant of Bi-CG for the solution of
nonsymmetric linear systems" (1992).

Inner products are summed in a fixed order. BLAS's would depend on its number of threads.
"""

from abc import ABC, abstractmethod

import numpy as np

from mdp_envs.internal.types import Floats


class Iteration(ABC):
    """One solve, from ``x = 0``. The arithmetic here is NumPy's, and ``krylov`` compiles it."""

    def __init__(self, residual: Floats) -> None:
        self.residual, self.x = residual, np.zeros(len(residual))
        # A random shadow residual avoids the breakdown that a sparse right-hand side can cause.
        self.shadow = self.noise(len(residual))
        self.products = 0

    def run(self, accuracy: float, most_products: int, norm_given: float = np.inf) -> bool:
        """Whether the residual's norm fell to ``accuracy`` of its own, or of ``norm_given``."""
        direction = self.residual.copy()
        along, across = np.empty((2, len(direction)))
        rho, square = self.dots(self.residual, self.shadow)
        goal = accuracy**2 * min(square, norm_given**2)
        while goal < square < np.inf and self.products < most_products:  # a breakdown gives NaN
            step, (mixed, _) = self.product(direction, self.shadow, along)
            alpha = np.divide(rho, mixed)
            square = self.advance(step, along, alpha)[1]
            self.products += 1
            if square <= goal:
                break
            step, (mixed, length) = self.product(self.residual, self.residual, across)
            omega = np.divide(mixed, length)
            previous, (rho, square) = rho, self.advance(step, across, omega)
            self.products += 1
            self.turn(direction, along, np.divide(rho * alpha, previous * omega), omega)
        return bool(square <= goal)

    @abstractmethod
    def product(self, y: Floats, other: Floats, out: Floats) -> tuple[Floats, tuple[float, float]]:
        """The step in x that ``y`` stands for, and ``dots(out, other)`` of its image ``out``."""

    def noise(self, n: int) -> Floats:
        """The same n pseudo-random numbers on every call."""
        return np.random.default_rng(0).random(n)

    def dots(self, a: Floats, b: Floats) -> tuple[float, float]:
        """``a @ b`` and ``a @ a``."""
        return np.einsum("i,i", a, b), np.einsum("i,i", a, a)

    def advance(self, step: Floats, image: Floats, length: float) -> tuple[float, float]:
        """Move x along ``step``, and return ``dots(residual, shadow)``."""
        self.x += length * step
        self.residual -= length * image
        return self.dots(self.residual, self.shadow)

    def turn(self, direction: Floats, along: Floats, beta: float, omega: float) -> None:
        direction[:] = self.residual + beta * (direction - omega * along)
