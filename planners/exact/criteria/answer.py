"""What an algorithm has found, before it becomes the result that a user gets."""

from dataclasses import dataclass

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices
from planners.exact.options import tolerance
from planners.linalg.rounding import EPS, size_of
from planners.solution import Iterate
from planners.tabular_policy import TabularPolicy

_UNPROVEN_TIE = 1e-9  # relative; it decides ties only where the solver proves no bound
_UNDERFLOW = 1e-200  # a smaller bound is only the allowance for underflow, added up


@dataclass
class Answer:
    """Values with a policy. ``bound`` is infinite until something is proven."""

    values: Floats
    policy: Array
    bound: float = np.inf
    bias: Floats | None = None
    iterations: int = 0
    method: str = ""
    history: tuple[Iterate, ...] = ()
    noise: float = 0.0  # differences between actions that the evaluation cannot resolve
    ahead: Floats | None = None  # under a horizon, the values after the first step
    spent: bool = False  # whether the iterations ran out
    bias_is_relative: bool = False  # whether its long-run mean is yet to be taken off
    obstacle: str = ""  # why the bound is no smaller, unless that is float64's precision

    @property
    def actions(self) -> Indices | None:
        """The actions that ties should keep. A stochastic policy has none."""
        return TabularPolicy(self.policy).actions

    def is_better_than(self, earlier: "Answer", goal: float) -> bool:
        """Whether this policy earns clearly more than ``earlier``'s, or has a closer proof."""
        gain = self.values - earlier.values
        if self.bound < earlier.bound / 2 and earlier.bound > goal:
            return bool(gain.min() >= -(earlier.bound + self.bound))
        return bool(gain.max() > max(-gain.min(), self.bound - earlier.bound, goal / 4))


def attainable(tol: float | None, values: Floats) -> float:
    """The tolerance, or the rounding of the values where that is more."""
    finite = np.where(np.isfinite(values), values, 0)
    return max(tolerance(tol, finite), 2 * EPS * size_of(finite), _UNDERFLOW)


def tie_tolerance(values: Floats, bound: float) -> float:
    """The difference between two ``values`` that an error of ``bound`` in each could explain."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    return 2 * bound + 8 * np.spacing(size) if np.isfinite(bound) else _UNPROVEN_TIE * size
