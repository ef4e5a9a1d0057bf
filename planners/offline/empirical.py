"""The maximum-likelihood model of some logged steps, and the values of policies in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, spsolve

from mdp_envs.internal.types import Array, Floats, Indices, Integers, Mask

_MOST_DENSE = 150  # states, up to which a dense solve is faster than an iterative one
_TOLERANCE = 1e-12  # of an iterative solve's residual, relative to its right-hand side


@dataclass(frozen=True, eq=False)
class Steps:
    """Logged steps among the S states in which the log shows an action, numbered from 0.

    ``pair`` is ``state * A + action``. ``target`` is the next state, or S for an unseen state (one
    that the log never leaves), or S + 1 for the end of the episode.
    """

    shape: tuple[int, int]
    pair: Indices
    reward: Floats
    target: Indices

    def take(self, rows: Indices | Mask) -> "Steps":
        """Some of the steps."""
        return Steps(self.shape, self.pair[rows], self.reward[rows], self.target[rows])

    def sums(self, values: Floats | None = None) -> Array:
        """``(S, A)``: the sum of ``values`` over each pair's steps, or else their count."""
        return np.bincount(self.pair, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def counts(self) -> Integers:
        """``(S, A)``: how often each pair occurs."""
        return self.sums()


@dataclass(frozen=True, eq=False)
class Estimate:
    """A policy in an empirical model.

    ``values`` and ``visits``, the discounted visits from the start, have S + 2 entries, as the
    targets of `Steps` do. ``q`` and ``pair_visits`` are ``(S, A)``, and 0 for a pair with no steps.
    """

    gamma: float
    values: Floats
    q: Floats
    visits: Floats
    pair_visits: Floats

    def residuals(self, steps: Steps) -> Floats:
        """The temporal-difference error of each step."""
        return steps.reward + self.gamma * self.values[steps.target] - self.q.take(steps.pair)


class EmpiricalModel:
    """The mean reward and the frequencies of the next states of each pair.

    A pair with no steps is taken to be like the incumbent's other actions in its state, so it is
    neither better nor worse than the incumbent. A state with no steps has ``unseen_value``.
    """

    def __init__(
        self, steps: Steps, incumbent: Floats, initial: Floats, gamma: float, unseen_value: float
    ) -> None:
        self.steps, self.initial, self.gamma = steps, initial, gamma
        self.unseen_value = unseen_value
        (S, A), counts = steps.shape, np.maximum(steps.counts, 1)
        self.rewards = steps.sums(steps.reward) / counts
        entries = np.ones(len(steps.pair)), (steps.pair, steps.target)
        self.transitions = sp.csr_array(entries, shape=(S * A, S + 2))
        self.transitions.data /= np.repeat(counts.ravel(), np.diff(self.transitions.indptr))
        weights = incumbent * (steps.counts > 0)
        weights = np.where(weights.any(axis=1, keepdims=True), weights, steps.counts)
        totals = weights.sum(axis=1, keepdims=True)
        self._substitute = weights / np.where(totals > 0, totals, 1)
        self.incumbent = self.evaluate(incumbent)

    def evaluate(self, policy: Floats) -> Estimate:
        """The values and the visits of ``(S, A)`` probabilities."""
        (S, A), logged = policy.shape, self.steps.counts > 0
        played = policy * logged + (policy * ~logged).sum(axis=1, keepdims=True) * self._substitute
        rows = played.ravel(), np.arange(S * A), np.arange(S + 1) * A
        chain = self.gamma * (sp.csr_array(rows, shape=(S, S * A)) @ self.transitions)
        chain.resize(S + 2, S + 2)
        rewards = np.where(
            logged.any(axis=1), (played * self.rewards).sum(axis=1), self.unseen_value
        )
        values = _solve(chain, np.append(rewards, [self.unseen_value, 0]))
        visits = np.maximum(_solve(chain.T, np.append(self.initial, [0, 0])), 0)
        q = self.rewards + self.gamma * (self.transitions @ values).reshape(S, A)
        return Estimate(self.gamma, values, q, visits, visits[:S, None] * played)


def fit_model(steps: Steps, incumbent: Floats, initial: Floats, gamma: float) -> EmpiricalModel:
    """The model of a whole log, in which an unseen state has the lowest value of any seen one.

    A value of 0 would make unseen states attractive wherever rewards are costs.
    """
    model = EmpiricalModel(steps, incumbent, initial, gamma, steps.reward.mean() / (1 - gamma))
    lowest = model.incumbent.values[:-2].min()
    if (steps.target == steps.shape[0]).any():
        return EmpiricalModel(steps, incumbent, initial, gamma, lowest)
    model.unseen_value = lowest
    return model


def _solve(chain: sp.csr_array, b: Floats) -> Floats:
    """``x = b + chain @ x``. An estimate needs no error bound, which `planners.evaluate` proves."""
    if len(b) <= _MOST_DENSE:
        return np.linalg.solve(np.eye(len(b)) - chain.toarray(), b)
    system, scale = sp.eye_array(len(b), format="csr") - chain, np.abs(b).max() or 1
    x = b / scale
    for _ in range(3):  # BiCGSTAB can break down, and then goes on from where it stopped
        x = bicgstab(system, b / scale, x, rtol=_TOLERANCE, maxiter=300)[0]
        if np.abs(system @ x - b / scale).max() <= 1e3 * _TOLERANCE:
            return x * scale
    return spsolve(system.tocsc(), b)
