"""The Bellman operator of one model: the interface that every back end implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.linalg.rounding import EPS, SMALLEST, TINY, largest, relative_error, size_of
from planners.linalg.system import System


class GreedyStep(NamedTuple):
    """A greedy policy for some values v, and what one pass over the rows proves about v."""

    policy: Indices
    advantage: Floats  # T_policy v - v
    residual: float  # proven: -residual <= T_policy v - v <= T v - v <= residual
    noise: float  # the part of ``residual`` that is rounding
    values: Floats  # v
    clear: Mask | None = None  # only from ``choose``: the actions that are proven to be the best
    elimination: Any = None  # what the back end keeps, to skip actions the next time


class WarmStart(NamedTuple):
    """Values to start a discounted search from, found by evaluating ``rounds`` policies."""

    values: Floats
    rounds: int = 0
    policy: Indices | None = None  # if it is given, ``residual`` is proven as in an `GreedyStep`
    residual: float = np.inf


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
    """

    P: Any  # (rows, states), never written to
    r: Floats
    starts: Indices
    gamma: float
    transition_error: float = 0.0
    reward_error: Floats | None = None

    @property
    def n_states(self) -> int:
        return len(self.starts) - 1

    @property
    def is_chain(self) -> bool:
        return len(self.r) == self.n_states

    @cached_property
    def owner(self) -> Indices:
        """The state of each row."""
        return np.arange(self.n_states).repeat(self.starts[1:] - self.starts[:-1])

    @cached_property
    def rounding(self) -> float:
        """The relative error of a sum over any one row."""
        lengths = self._lengths
        longest = lengths if isinstance(lengths, int) else int(lengths.max())
        return relative_error(longest) + self.transition_error

    @property
    @abstractmethod
    def sparse(self) -> sp.csr_array:
        """``P`` in CSR form, without stored zeros."""

    @property
    @abstractmethod
    def _lengths(self) -> Any:
        """An upper bound on the entries in a row: one number for all rows, or one per row."""

    @abstractmethod
    def _drift(self, values: Floats) -> tuple[Floats, Any]:
        """Each row's expected change of value, and the size of the terms in that sum."""

    @abstractmethod
    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        """The equations ``x = b + gamma P x`` of a chain, with ``x = 0`` in ``absorbing`` states.

        ``direct`` rules out iterative methods.
        """

    @property
    def solves_cheaply(self) -> bool:
        """Whether ``correction_system`` is likely to take no longer than some tens of products."""
        return False

    def correction_system(self) -> System:
        """``system()``, for a discounted chain that is solved once and roughly."""
        return self.system()

    # Backups

    def expect(self, values: Floats) -> Floats:
        """``P v``: the expected next value of each row."""
        return self.P @ values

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

    def sweep(self, values: Floats) -> Floats:
        """A Gauss–Seidel sweep: plain backups in place, in ascending order, on a copy."""
        values = values.copy()
        for s, (P, r) in enumerate(self._blocks):
            values[s] = (r + self.gamma * (P @ values)).max()
        return values

    def propagate(self, term: Floats, shift: float, total: Floats) -> tuple[Floats, float, float]:
        """Add ``term - shift`` to ``total``. Return ``gamma P`` of it, with its least and most."""
        term = term - shift
        total += term
        term = self.gamma * self.expect(term)
        return term, float(term.min()), float(term.max())

    def relax(self, values: Floats) -> Floats:
        """The values after Gauss–Seidel sweeps, where those are cheap. No state is held fixed."""
        return values

    def eliminate(self, values: Floats, backward: bool) -> Floats | None:
        """The values of a policy that is improved during its elimination, where that is cheap."""
        return None

    def warm_start(self) -> WarmStart:
        """The best start for a discounted search that this back end has cheaply."""
        return WarmStart(np.zeros(self.n_states))

    def compiled(self) -> "BellmanOperator":
        """The operator that takes over from this one once its solver is exhausted."""
        return self

    def renumbered(self) -> tuple[Self, Indices | None]:
        """The operator with its states in an order that suits this back end, and that order."""
        return self, None

    # Backups with proof

    def advantages(self, values: Floats) -> tuple[Floats, Floats]:
        """``r + gamma P v - v`` for each row, and a proven bound on the error of each.

        It is summed as ``r - (1 - gamma) v[s] + gamma sum p (v[t] - v[s])``, so the error scales
        with differences between values, and not with the values themselves.
        """
        drift, spread = self._drift(values)
        decay = (1 - self.gamma) * values[self.owner]
        size = np.abs(self.r) + np.abs(decay) + spread
        error = (relative_error(self._lengths) + self.transition_error) * size + TINY
        if self.reward_error is not None:
            error += self.reward_error * (1 + 4 * EPS)
        return self.r - decay + self.gamma * drift, error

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

    def _improve_among(self, alive: Mask, values: Floats) -> GreedyStep:
        """``improve``, where each row that is not ``alive`` is proven to be below one that is."""
        remaining, rows = self.keep(alive)
        step = remaining.improve(values)
        return step._replace(policy=rows[remaining.rows(step.policy)] - self.starts[:-1])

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

    def choose(self, values: Floats, after: GreedyStep | None = None) -> GreedyStep:
        """``improve``, or a quicker form of it whose ``residual`` is only an estimate.

        The quicker form gives ``clear``. Pass it to ``improve``, with the same values, for a proof.
        """
        return self.improve(values)

    # Choosing among a state's rows

    def rows(self, policy: Array) -> Indices:
        return self.starts[:-1] + policy

    def best(self, scores: Array) -> Array:
        """The largest score of each state."""
        return scores if self.is_chain else np.maximum.reduceat(scores, self.starts[:-1])

    def ties(self, scores: Floats, error: Any) -> Mask:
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
            return self._mixed(policy)
        if self.is_chain:
            return self
        return self.select(self.rows(policy), np.arange(self.n_states + 1))

    def keep(self, allowed: Mask) -> tuple[Self, Indices]:
        """The operator of the allowed rows, of which each state needs one, and those rows."""
        rows = np.flatnonzero(allowed)
        return self.select(rows, np.searchsorted(rows, self.starts)), rows

    def select(self, rows: Indices, starts: Indices) -> Self:
        reward_error = None if self.reward_error is None else self.reward_error[rows]
        return type(self)(
            self._take(rows), self.r[rows], starts, self.gamma, self.transition_error, reward_error
        )

    def with_rewards(self, r: Floats, reward_error: Floats | None = None) -> Self:
        """The same transitions with other rewards."""
        return type(self)(self.P, r, self.starts, self.gamma, self.transition_error, reward_error)

    def shaped(self, values: Floats) -> Self:
        """The model whose rewards are the advantages. Its values are the true ones less ``values``.

        Solving it is iterative refinement: its values are small, and so is their rounding.
        """
        return self.with_rewards(*self.advantages(values))

    def with_transitions(self, P: sp.csr_array, **changes: Any) -> Self:
        """An operator on the same back end with other transitions."""
        return replace(self, P=P, **changes)

    def _take(self, rows: Indices) -> Any:
        return self.P[rows]

    def _mixed(self, probabilities: Floats) -> Self:
        index = self.sparse.indices.dtype if sp.issparse(self.P) else np.intp
        parts = (
            probabilities.flatten(),
            np.arange(len(self.r), dtype=index),
            self.starts.astype(index),
        )
        weights = sp.csr_array(parts, shape=(self.n_states, len(self.r)))
        weights.eliminate_zeros()
        transition_error = relative_error(probabilities.shape[1])
        P, r, reward_error = (
            weights @ self.P,
            weights @ self.r,
            transition_error * (weights @ np.abs(self.r)),
        )
        if self.gamma == 1 and weights.data.min() * self._least_entry < TINY:
            # Without a discount, a probability or reward that underflows to 0 changes the graph.
            weights.data[:] = 1
            P = P + SMALLEST * (weights @ self.P > 0)
            reward_error += SMALLEST * (weights @ (self.r != 0))
        return type(self)(
            P, r, np.arange(self.n_states + 1), self.gamma, transition_error, reward_error
        )

    @property
    def _width(self) -> int:
        """The number of rows of each state, or 0 if that varies."""
        width = self.starts.item(1)
        even = np.arange(0, len(self.r) + 1, width or 1, dtype=self.starts.dtype)
        return width if self.starts.tobytes() == even.tobytes() else 0

    @cached_property
    def _least_entry(self) -> float:
        """The smallest nonzero magnitude among the probabilities and rewards."""
        parts = self.P.data if sp.issparse(self.P) else self.P, np.abs(self.r)
        return min(float(part.min(where=part > 0, initial=1)) for part in parts)

    @cached_property
    def _blocks(self) -> list[tuple[Any, Floats]]:
        edges = zip(self.starts[:-1], self.starts[1:], strict=True)
        return [(self.P[first:last], self.r[first:last]) for first, last in edges]
