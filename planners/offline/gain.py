"""The gain of a policy over the incumbent, and its interval.

The gain in the model that chose a policy is too high, since the policy prefers the actions whose
estimates err upwards. Cross-fitting measures that optimism: the same step is taken on four fifths
of the log, and the other fifth corrects its gain. The correction and the standard error both use
the influence function of a policy's value, which weights each step's temporal-difference error by
the policy's visits to its pair over the log's (Kallus and Uehara, "Double reinforcement learning
for efficient off-policy evaluation in Markov decision processes", 2020).

Cross-fitting removes the optimism on average, but not a rare large error that shows in every fold.
So an advantage that is not significant also counts as an error of its own size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import ndtri, stdtrit

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.offline.empirical import EmpiricalModel, Estimate, Steps, fit_model
from planners.offline.step import PRIOR_STEPS, ImprovementStep, pooled_variance

# The margins that are tried, in standard errors, and how one is chosen: the smallest whose gain,
# less _CAUTION standard errors, is above 0 and at least _ENOUGH of the best. These were tuned on
# noisy logs of Garnet, FrozenLake, RiverSwim and Inventory, some with rewards that are pure noise.
_MARGINS = (0, 1, 2, 3, 4)
_CAUTION = 1.5
_ENOUGH = 0.85

_FOLDS = 5
_LEAST_EPISODES = 20  # with fewer, single steps are split and resampled instead
_MOST_GROUPS = 200  # episodes are resampled in this many random groups, whatever their number
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy, and what the log says of its gain.

    Attributes
    ----------
    fitted_gain : float
        The gain in the model of the whole log.
    gain : float
        The same, less the optimism that cross-fitting finds.
    errors : array
        Each group's part in the sampling error of the gain. They sum to 0.
    other_variance : float
        The variance that the groups do not show, that of choosing among noise included.
    unseen : float
        An allowance for the pairs and the states that the log has no steps of.
    """

    policy: Floats
    estimate: Estimate
    fitted_gain: float
    gain: float
    errors: Floats
    other_variance: float
    unseen: float

    @property
    def least_gain(self) -> float:
        """A cautious estimate, by which candidates are compared."""
        error = np.sqrt(self.errors @ self.errors + self.other_variance)
        return float(min(self.gain, self.fitted_gain) - _CAUTION * error - self.unseen)


class GainEstimator:
    """Takes the improvement step on a log and on each of its folds, at any margin.

    ``episodes`` numbers each step's episode, and ``starts`` lists the episodes' first states. Both
    are None if the log does not show its episodes.
    """

    def __init__(
        self,
        steps: Steps,
        episodes: Indices | None,
        starts: Indices | None,
        incumbent: Floats,
        gamma: float,
        min_count: int,
        rng: np.random.Generator,
    ) -> None:
        self._steps, self._incumbent, self._rng = steps, incumbent, rng
        self._n_starts = 0 if starts is None else len(starts)
        S, A = steps.shape
        first = steps.pair // A if starts is None else starts
        initial = np.bincount(first, minlength=S) / len(first)
        self.model = fit_model(steps, incumbent, initial, gamma)
        self._movable = steps.counts >= min_count
        self._step = ImprovementStep(self.model, incumbent, self._movable)
        self._groups = _groups(episodes, len(steps.pair), rng)
        no_errors = np.zeros(self._groups.max() + 1)
        self._unchanged = Candidate(incumbent, self.model.incumbent, 0.0, 0.0, no_errors, 0.0, 0.0)
        self._shares = 1 / steps.counts.take(steps.pair)  # of each step in its pair's mean

    def choose(self) -> Candidate:
        """The step with the smallest margin that the log supports, or else the incumbent."""
        # With unknown starts the gain is a mean over all rows, which can hide a loss in the state
        # where episodes do start. So no change is then made without a margin.
        margins = _MARGINS if self._n_starts else _MARGINS[1:]
        candidates = [self.candidate(margins[0])]
        if candidates[0].least_gain < _ENOUGH * candidates[0].fitted_gain:
            candidates += map(self.candidate, margins[1:])
        best = max(each.least_gain for each in candidates)
        if best <= 0:
            return self._unchanged
        return next(each for each in candidates if each.least_gain >= _ENOUGH * best)

    def candidate(self, margin: float) -> Candidate:
        """The step with this margin, and its gain if the incumbent is known exactly."""
        model, steps, old = self.model, self._steps, self.model.incumbent
        policy = self._step.policy(margin)
        if np.array_equal(policy, self._incumbent):
            return self._unchanged
        new = model.evaluate(policy)
        fitted = float(model.initial @ (new.values - old.values)[:-2])
        held_out = np.empty(len(steps.pair))
        for rows, fold, step in self._folds:
            changed = fold.evaluate(step.policy(margin))
            held_out[rows] = _influence(changed, fold.incumbent, steps.take(rows))
        held_out *= self._shares
        influence = _influence(new, old, steps) * self._shares
        errors, hidden = self._by_group(influence)
        doubtful = new.visits[:-2] * self._step.doubtful_advantages(policy)
        variance = float(hidden + doubtful @ doubtful + self._prior_variance(new))
        gain = fitted + float(held_out.sum())
        return Candidate(policy, new, fitted, gain, errors, variance, self._unseen(new))

    def interval(
        self, chosen: Candidate, confidence: float, incumbent_is_estimated: bool
    ) -> tuple[float, float]:
        """An interval for the true gain, which spans both the corrected and the fitted gain."""
        errors, variance, unseen = chosen.errors, chosen.other_variance, np.full(2, chosen.unseen)
        if incumbent_is_estimated:
            more_errors, more_variance, more_unseen = self._incumbent_error(chosen.estimate)
            errors, variance = errors + more_errors, variance + more_variance
            unseen = unseen + more_unseen
        gains = (chosen.estimate.values - self.model.incumbent.values)[:-2] - chosen.fitted_gain
        if self._n_starts:
            variance += float(self.model.initial @ gains**2) / self._n_starts
        # Episodes may also start where none of the logged ones did.
        share = min(PRIOR_STEPS / (self._n_starts + 1), 1)
        elsewhere = share * np.array([-gains.min(), gains.max()])
        sampling = _bootstrap_t(errors, variance, confidence, self._rng)
        below, above = np.hypot(sampling, elsewhere) + unseen
        if not self._n_starts:  # every episode may start in the state with the largest error
            local = ndtri((1 + confidence) / 2) * self._local_errors(chosen.policy)
            below, above = sampling + unseen + [(local - gains).max(), (local + gains).max()]
        low, high = sorted((chosen.gain, chosen.fitted_gain))
        return float(low - below), float(high + above)

    @cached_property
    def _folds(self) -> list[tuple[Mask, EmpiricalModel, ImprovementStep]]:
        """Each fold's rows, and the model and the step of all the other rows."""
        whole, folds = self.model, []
        for k in range(_FOLDS):
            rows = self._groups % _FOLDS == k
            steps, unseen_value = self._steps.take(~rows), whole.unseen_value
            model = EmpiricalModel(steps, self._incumbent, whole.initial, whole.gamma, unseen_value)
            folds.append((rows, model, ImprovementStep(model, self._incumbent, self._movable)))
        return folds

    def _by_group(self, influence: Floats) -> tuple[Floats, float]:
        """The sum over each group, and the variance that those sums miss.

        A pair's residuals sum to 0, so they cancel where all its steps lie in one group.
        """
        errors = cast(Floats, np.bincount(self._groups, influence))
        return errors, max(float(influence @ influence - errors @ errors), 0)

    def _local_errors(self, policy: Floats) -> Floats:
        """``(S,)``: the doubtful advantage that an episode collects before it leaves its start."""
        steps = self._steps
        stays = steps.sums(self._shares * (steps.target == steps.pair // steps.shape[1]))
        visits = 1 / (1 - self.model.gamma * (policy * stays).sum(axis=1))
        return visits * self._step.doubtful_advantages(policy)

    def _prior_variance(self, new: Estimate) -> float:
        """The variance of the outcomes that a pair's few steps may have missed."""
        steps, old = self._steps, self.model.incumbent
        counts, residuals = np.maximum(steps.counts, 1), old.residuals(steps)
        shifted = np.sum(((new.pair_visits - old.pair_visits) / counts) ** 2)
        kept = np.sum((new.pair_visits / counts) ** 2)
        variance = shifted * pooled_variance(steps, residuals)
        variance += kept * pooled_variance(steps, new.residuals(steps) - residuals)
        return PRIOR_STEPS * float(variance)

    def _unseen(self, new: Estimate) -> float:
        """An allowance for the values that are assumed for unseen pairs and states.

        Their errors cancel in the gain, but for the difference between the two policies' visits.
        """
        old, logged = self.model.incumbent, self._steps.counts > 0
        shift = np.abs(new.visits - old.visits)
        advantages = (old.q - old.values[:-2, None])[logged]
        pairs = shift[:-2] @ (self._incumbent * ~logged).sum(axis=1)
        return float(pairs * np.sqrt(np.mean(advantages**2)) + shift[-2] * np.ptp(old.values[:-1]))

    def _incumbent_error(self, new: Estimate) -> tuple[Floats, float, Floats]:
        """The errors, the other variance and the allowance that an estimated incumbent adds."""
        steps, model, old = self._steps, self.model, self.model.incumbent
        values, counts = old.values[:-2], steps.counts.sum(axis=1)
        states, shares = steps.pair // steps.shape[1], old.visits[:-2] / counts
        advantages = old.q.take(steps.pair) - values[states]
        errors, hidden = self._by_group(-shares[states] * advantages)
        spread = np.mean((advantages + old.residuals(steps)) ** 2)
        variance = hidden + float(PRIOR_STEPS * spread * shares @ shares)
        # The policy acts at random in unseen states, and the true incumbent does not. They are
        # entered about as often as the states that were seen once (Good, "The population
        # frequencies of species and the estimation of population parameters", 1953).
        entered = min(new.visits[:-2][counts == 1].sum() + new.visits[-2], 1)
        rewards = model.rewards[steps.counts > 0]
        worst = min(rewards.min() / (1 - model.gamma), values.min())
        return errors, variance, entered * np.array([values.max() - worst, np.ptp(values)])


def _influence(new: Estimate, old: Estimate, steps: Steps) -> Floats:
    """What each step would add to the gain, if it were its pair's only one."""
    ours, theirs = (x.pair_visits.take(steps.pair) * x.residuals(steps) for x in (new, old))
    return ours - theirs


def _groups(episodes: Indices | None, n_steps: int, rng: np.random.Generator) -> Indices:
    """A random group for each step, the same for a whole episode where there are enough of them.

    Steps may be taken singly because, by the Markov property, their errors are uncorrelated.
    """
    if episodes is None or n_steps**2 < _LEAST_EPISODES * np.sum(np.bincount(episodes) ** 2):
        episodes = np.arange(n_steps)
    return rng.permutation(episodes.max() + 1)[episodes] % _MOST_GROUPS


def _bootstrap_t(
    errors: Floats, other_variance: float, confidence: float, rng: np.random.Generator
) -> Floats:
    """How far the interval reaches below and above, from the resampled groups' t statistics.

    Neither side is shorter than Student's.
    """
    n, error = len(errors), np.sqrt(errors @ errors + other_variance)
    if error == 0:
        return np.zeros(2)
    drawn = errors[rng.integers(n, size=(_RESAMPLES, n))]
    # The term error² / n keeps t finite in a resample that misses the only groups with an error.
    t = drawn.sum(axis=1) / np.sqrt(n * drawn.var(axis=1) + other_variance + error**2 / n)
    level = (1 + confidence) / 2
    return error * np.maximum(np.quantile([t, -t], level, axis=1), stdtrit(max(n - 1, 1), level))
