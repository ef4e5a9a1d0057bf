"""The equations ``x = b + gamma P x`` of a Markov chain, with ``x = 0`` in its absorbing states.

The matrix is never formed as ``I - gamma P``, where a probability of staying near 1 would cancel.
Each diagonal entry is the sum of the row's other probabilities and of its exit probability, which
is ``1 - gamma`` plus the discounted probability of entering an absorbing state.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Floats

FULL_ACCURACY = 1e-11
SMALLEST_PIVOT = 1e-308
_MOST_STEPS = 1e14  # this many rounding errors of 1e-16 add up to 1% of a solution


class MarkovChain(Protocol):
    """A square stochastic matrix P with a discount, known by its products ``P v`` and ``w P``."""

    @property
    def gamma(self) -> float: ...
    @property
    def n_states(self) -> int: ...
    def expect(self, values: Floats) -> Floats: ...
    def arrivals(self, weights: Floats) -> Floats: ...


class SparseChain(MarkovChain, Protocol):
    """A chain whose entries can be read, as a factorisation must."""

    @property
    def P(self) -> sp.csr_array: ...


class System(ABC):
    """A chain's equations, ready to be solved for any right-hand side."""

    exact = True  # whether ``solve`` uses a complete factorisation
    exhausted = False  # whether it has used up a budget, so that the compiled solvers should go on

    def __init__(self, n_states: int) -> None:
        self.n_states = n_states

    @abstractmethod
    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        """``x``, with 0 in absorbing states, to about this relative ``accuracy``."""

    def likely_slow(self) -> "System":
        """Take note that the chain may well take too many steps for an iterative method."""
        return self

    def learn_from(self, other: "System | None", changed: float) -> "System":
        """Reuse the method of ``other``, whose chain differs in a ``changed`` share of states."""
        return self

    def refinable(self) -> bool:
        """Whether a residual can improve a solution.

        It cannot where the chain takes so many steps to exit that the residual's own rounding
        would count for more than the error.
        """
        return not self.exact or bool(self.solve(np.ones(self.n_states), 0.1).max() < _MOST_STEPS)
