"""The Bellman operator of one model, with its backups and their proofs, written over products.

Nothing here reads an entry of P. What does is in ``table``, and what only makes one back end's
search quicker is in ``shortcuts``.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.linalg.matrix_free import MatrixFreeSystem
from planners.linalg.rounding import EPS, TINY, largest, relative_error, size_of
from planners.linalg.system import System


class GreedyStep(NamedTuple):
    """A greedy policy for some values v, and what one pass over the rows proves about v."""

    policy: Indices
    advantage: Floats  # T_policy v - v
    residual: float  # proven: -residual <= T_policy v - v <= T v - v <= residual
    noise: float  # the part of ``residual`` that is rounding
    values: Floats  # v
    clear: Mask | None = None  # only from `Shortcuts.choose`: the actions proven to be the best
    elimination: object = None  # the back end's bounds for action elimination in the next step


class BackwardPass(NamedTuple):
    """The values of the first two steps, and the largest magnitude at each step, last first."""

    values: Floats
    ahead: Floats
    sizes: list[float]


@dataclass(frozen=True, eq=False)
class BellmanOperator(ABC):
    """Transitions and rewards, with one row per state and action, and a discount.

    State ``s`` owns the rows ``starts[s]`` to ``starts[s + 1] - 1``, and a policy gives an offset
    into them. An operator with one row per state is a Markov chain with rewards.

    It stands for an exact model whose rows sum to 1. One derived from another carries the rounding
    of that step: a relative ``transition_error`` in each probability, and ``reward_error`` in each
    reward.

    A subclass is a frozen dataclass that adds the transitions P, of shape ``(rows, states)``, in
    any form. It implements `expect`, `arrivals`, `product_error` and `_chain_of`.
    """

    r: Floats
    starts: Indices
    gamma: float
    _: KW_ONLY
    transition_error: float = 0.0
    reward_error: Floats | None = None

    @property
    def n_states(self) -> int:
        return len(self.starts) - 1

    @property
    def n_rows(self) -> int:
        return len(self.r)

    @property
    def is_chain(self) -> bool:
        return self.n_rows == self.n_states

    @property
    def reward_size(self) -> float:
        """The largest magnitude of a reward."""
        return size_of(self.r)

    @cached_property
    def largest_reward_error(self) -> float:
        return 0.0 if self.reward_error is None else float(self.reward_error.max())

    @property
    def has_no_rewards(self) -> bool:
        """Whether every reward of the exact model is 0."""
        return not (self.reward_size or self.largest_reward_error)

    @cached_property
    def owner(self) -> Indices:
        """The state of each row."""
        return np.arange(self.n_states).repeat(self.starts[1:] - self.starts[:-1])

    @cached_property
    def rounding(self) -> float:
        """The relative error of a sum over any one row."""
        return float(np.max(self.product_error)) + self.transition_error

    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        """The equations ``x = b + gamma P x`` of a chain, with ``x = 0`` in ``absorbing`` states.

        ``direct`` rules out iterative methods, where there are entries to factorise.
        """
        return MatrixFreeSystem(self, absorbing)

    def tabled(self, purpose: str) -> "BellmanOperator":
        """This operator with a table. Use `require_table`."""
        raise ValueError(f"{purpose} needs the table of transitions, and this model has none.")

    def reached(self, starts: Mask) -> Mask:
        """The states that some path from ``starts`` enters, with the starts themselves."""
        while (grown := starts | self.entered(starts[self.owner])).sum() > starts.sum():
            starts = grown
        return starts

    def entered(self, rows: Mask) -> Mask:
        """The states to which one of these rows may move."""
        return self.arrivals(rows.astype(np.float64)) > 0

    # What a subclass implements

    @abstractmethod
    def expect(self, values: Floats) -> Floats:
        """``P v``: the expected next value of each row, in a new array."""

    @abstractmethod
    def arrivals(self, weights: Floats) -> Floats:
        """``w P``: the weight that reaches each next state, from a weight on each row."""

    @property
    @abstractmethod
    def product_error(self) -> float | Floats:
        """A bound on the error of ``expect(v)`` relative to ``P |v|``, for all rows or for each.

        Every proof rests on it. It is `relative_error` of a row's length, which has a margin for
        the arithmetic of a backup. For a product of matrices, add that of each longest row.
        """

    @abstractmethod
    def _chain_of(
        self, weights: sp.csr_array, r: Floats, transition_error: float, reward_error: Floats | None
    ) -> Self:
        """The operator with the transitions ``weights @ P``, which has one row per state."""

    # Backups

    def q(self, values: Floats) -> Floats:
        """``r + gamma P v``, for each row."""
        return self.r + self.gamma * self.expect(values)

    def backup(self, values: Floats) -> Floats:
        """``T v``."""
        return self.best(self.q(values))

    def greedy(self, values: Floats) -> tuple[Floats, Indices]:
        """``T v``, and the lowest actions that come within ``rounding`` of it, relatively."""
        q = self.q(values)
        best = self.best(q)
        return best, self.first(q >= (best - self.rounding * np.abs(best))[self.owner])

    def backward_pass(self, values: Floats, policy: Array) -> BackwardPass:
        """Repeat ``greedy`` from ``values``, and fill the rows of ``policy`` from last to first."""
        sizes, ahead = [], values
        for actions in policy[::-1]:
            ahead = values
            values, actions[:] = self.greedy(ahead)
            sizes.append(size_of(values))
        return BackwardPass(values, ahead, sizes)

    # Backups with proof

    def advantages(self, values: Floats) -> tuple[Floats, Floats]:
        """``r + gamma P v - v`` for each row, and a proven bound on the error of each.

        It is summed as ``r - (1 - gamma) v[s] + gamma sum p (v[t] - v[s])``, so the error scales
        with differences between values, and not with the values themselves.
        """
        drift, spread = self._drift(values)
        decay = (1 - self.gamma) * values[self.owner]
        size = np.abs(self.r) + np.abs(decay) + spread
        error = (self.product_error + self.transition_error) * size + TINY
        if self.reward_error is not None:
            error += self.reward_error * (1 + 4 * EPS)
        return self.r - decay + self.gamma * drift, error

    def _drift(self, values: Floats) -> tuple[Floats, float | Floats]:
        """Each row's expected change of value, and the size of the terms in that sum.

        A product cannot subtract each row's own value from its terms, so here the size is the span.
        """
        low, high = values.min(), values.max()
        if low == high:
            return np.zeros(self.n_rows), 0.0
        centred = values - (low + high) / 2
        return self.expect(centred) - centred[self.owner], 2 * np.abs(centred).max()

    def improve(
        self,
        values: Floats,
        current: Indices | None = None,
        slack: float = 0.0,
        *,
        after: GreedyStep | None = None,
    ) -> GreedyStep:
        """Act greedily. Actions tie if rounding, or ``slack``, can explain their difference.

        ``after`` is this operator's improvement on earlier values, which may save work.
        """
        return self._greedy_for(values, *self.advantages(values), current, slack)

    def _greedy_for(
        self,
        values: Floats,
        advantage: Floats,
        error: Floats,
        current: Indices | None = None,
        slack: float = 0.0,
    ) -> GreedyStep:
        tie_tolerance = (2 * EPS * np.abs(values) + slack / 2)[self.owner]
        policy = self.first(self.ties(advantage, error + tie_tolerance), current)
        rows = self.rows(policy)
        earned, noise = advantage[rows], error[rows]
        residual = largest(np.concatenate([advantage + error, noise - earned]))
        return GreedyStep(policy, earned, residual, largest(noise), values)

    # Choosing among a state's rows

    def rows(self, policy: Array) -> Indices:
        return self.starts[:-1] + policy

    def best(self, scores: Array) -> Array:
        """The largest score of each state."""
        return scores if self.is_chain else np.maximum.reduceat(scores, self.starts[:-1])

    def ties(self, scores: Floats, error: float | Floats) -> Mask:
        """The rows that may be their state's best, if each score is off by up to ``error``."""
        return scores + error >= self.best(scores - error)[self.owner]

    def first(self, allowed: Mask, current: Indices | None = None) -> Indices:
        """The current action if it is allowed, else the lowest that is, else action 0."""
        n_rows, starts = len(allowed), self.starts[:-1]
        rows = np.minimum.reduceat(np.where(allowed, np.arange(n_rows), n_rows), starts)
        lowest = np.where(rows < n_rows, rows - starts, 0)
        return lowest if current is None else np.where(allowed[starts + current], current, lowest)

    # Derived operators

    def induced_chain(self, policy: Array) -> Self:
        """The chain of a policy: ``(S,)`` actions or ``(S, A)`` probabilities."""
        if policy.ndim == 2:
            return self._mixed(policy, np.intp)
        if self.is_chain:
            return self
        n, rows = self.n_states, self.rows(policy)
        weights = sp.csr_array((np.ones(n), rows, np.arange(n + 1)), shape=(n, len(self.r)))
        reward_error = None if self.reward_error is None else self.reward_error[rows]
        return self._chain_of(weights, self.r[rows], self.transition_error, reward_error)

    def with_rewards(self, r: Floats, reward_error: Floats | None = None) -> Self:
        """The same transitions with other rewards."""
        return replace(self, r=r, reward_error=reward_error)

    def shaped(self, values: Floats) -> Self:
        """The model whose rewards are the advantages. Its values are the true ones less ``values``.

        Solving it is iterative refinement: its values are small, and so is their rounding.
        """
        return self.with_rewards(*self.advantages(values))

    def _mixed(self, probabilities: Floats, index: DTypeLike) -> Self:
        """The chain of a stochastic policy, whose weights have indices of the given type."""
        n_rows, mixing_error = len(self.r), relative_error(probabilities.shape[1])
        parts = probabilities.flatten(), np.arange(n_rows, dtype=index), self.starts.astype(index)
        weights = sp.csr_array(parts, shape=(self.n_states, n_rows))
        weights.eliminate_zeros()
        reward_error = mixing_error * (weights @ np.abs(self.r))
        if self.reward_error is not None:
            reward_error += (1 + mixing_error) * (weights @ self.reward_error)
        transition_error = self.transition_error + mixing_error
        return self._chain_of(weights, weights @ self.r, transition_error, reward_error)
