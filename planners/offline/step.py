"""One step of policy improvement on estimated Q-values, with a margin for their errors."""

import numpy as np
from scipy.special import ndtr, ndtri

from mdp_envs.internal.types import Floats, Mask
from planners.offline.empirical import EmpiricalModel, Steps

# Each pair's variance is estimated as if it had this many more steps, with the pooled variance.
# Without them, a pair whose few steps happen to agree would pass for certain.
PRIOR_STEPS = 2
_LEAST_FREEDOM = 10  # with fewer repeated steps, all differences between rewards may be noise
_TIE_TOLERANCE = 1e-9  # relative to the values: a smaller difference is the linear solver's error


class ImprovementStep:
    """Moves the incumbent's probability to better actions, among the ``movable`` pairs alone.

    With a margin of 0 this is the greedy step of Laroche, Trichelair and Tachet des Combes, "Safe
    policy improvement with baseline bootstrapping", 2019.
    """

    def __init__(self, model: EmpiricalModel, incumbent: Floats, movable: Mask) -> None:
        steps, counts = model.steps, model.steps.counts
        self._incumbent, self._movable = incumbent, movable & (counts > 0)
        self._q = model.incumbent.q
        self._tie = _TIE_TOLERANCE * np.abs(model.incumbent.values[:-2]).max()
        residuals = model.incumbent.residuals(steps)
        squares = steps.sums(residuals**2) + PRIOR_STEPS * pooled_variance(steps, residuals)
        self._errors = np.sqrt(squares / ((counts - 1 + PRIOR_STEPS) * np.maximum(counts, 1)))

    def policy(self, margin: float) -> Floats:
        """The ``(S, A)`` probabilities after the step.

        A state's best action is the one whose Q-value is highest after ``margin`` standard errors
        are taken off. It gets the probability of each action that it beats by ``margin`` standard
        errors of the difference.
        """
        q, errors, states = self._q, self._errors, np.arange(len(self._q))
        best = np.where(self._movable, q - margin * errors, -np.inf).argmax(axis=1)
        needed = margin * np.hypot(errors, errors[states, best, None]) + self._tie
        moved = self._incumbent * (self._movable & (q[states, best, None] - q > needed))
        policy = self._incumbent - moved
        policy[states, best] += moved.sum(axis=1)
        return policy

    def doubtful_advantages(self, policy: Floats) -> Floats:
        """``(S,)``: the part of the policy's advantage that may come of choosing among noise.

        That is all of it up to about Bonferroni's 5% critical value for the pairs that could have
        been chosen, and none of it from three standard errors beyond.
        """
        moves = policy - self._incumbent
        advantages = (moves * self._q).sum(axis=1)
        errors = np.linalg.norm(moves * self._errors, axis=1)
        choices = self._movable.sum(axis=1)
        critical = -ndtri(0.025 / max(int(choices[choices > 1].sum()), 1))
        t = np.divide(advantages, errors, out=np.full(len(errors), np.inf), where=errors > 0)
        return advantages * ndtr(critical + 1 - t)


def pooled_variance(steps: Steps, residuals: Floats) -> float:
    """The variance within pairs, over all of them, of residuals that sum to 0 in each."""
    freedom = len(residuals) - int(np.count_nonzero(steps.counts))
    variance = float(residuals @ residuals) / max(freedom, 1)
    return variance if freedom >= _LEAST_FREEDOM else max(variance, float(steps.reward.var()))
