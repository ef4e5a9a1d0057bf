"""A step in which one demand is drawn and served: a table if that is small, and else stages."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Floats
from mdp_envs.mdp import MDP
from mdp_envs.mdp.outcomes import OutcomeTable

# Demands are listed this far past the largest stock. For every law here, the rest is below 1e-17
# of the probability of running out, so that no sum in float64 misses it.
TAIL = 54
_MOST_LISTED = 2**21  # outcomes; up to here a table is quicker than loading Numba for the stages


def poisson(counts: Array, mean: float) -> Floats:
    """The probability of each count, among counts that leave out no more than a rounding error."""
    masses: Floats = np.exp(counts * np.log(mean) - mean - gammaln(counts + 1))
    return masses / masses.sum()


def digits(base: int, length: int) -> Array:
    """``(base**length, length)``: every list of so many numbers below ``base``, in order."""
    places = base ** np.arange(length)[::-1]
    return (np.arange(base**length)[:, None] // places % base).astype(np.int32)


@dataclass(frozen=True, kw_only=True)
class Shop:
    """A model that starts in state 0, and in which action a orders a units.

    One of D demands takes stock from one of N *shelves*, and leaves one of E *remainders*. The
    orders under way, one of W lists, pass through the day as they are.

    Attributes
    ----------
    names : integer array ``(S, coordinates)``
    shelf : integer array ``(S,)``
        The shelf of each state.
    orders : integer array ``(S, A)`` or ``(A,)``
        The list of orders after each action.
    order_cost : array ``(A,)`` or number
    probability : array ``(D,)``
        Each is above 0.
    kind : integer array ``(N,)``
        One of K kinds for each shelf. Those of one kind have the same ``sold`` and ``cost``.
    sold : integer array ``(K, D)``
        The units that are sold and would otherwise be kept. They ascend from 0, with no gap.
    cost : array ``(K, D)``
    remainder : integer array ``(N, most sold + 1)``
        What is left of each shelf, by the units sold.
    next_state : integer array ``(E, W)``
        By the remainder and the orders. It is -1 where those cannot occur together.
    """

    names: Array
    shelf: Array
    orders: Array
    order_cost: Array | float = 0
    probability: Floats
    kind: Array
    sold: Array
    cost: Array
    remainder: Array
    next_state: Array

    def model(self) -> MDP:
        """The `MDP`, whose steps pay the cost of the demand that is drawn."""
        S, A = len(self.shelf), self.orders.shape[-1]
        build = self._table if S * A * len(self.probability) <= _MOST_LISTED else self._staged
        actions = Names("action", A, [f"order {a}" for a in range(A)])
        return build(np.zeros((S, A)) - self.order_cost, Names("state", S, self.names), actions)

    def _table(self, settled: Floats, states: Names, actions: Names) -> MDP:
        shelf, n_pairs = self.shelf[:, None], settled.size
        left = self.remainder[shelf[..., None], self.sold[self.kind[shelf]]]
        outcomes = OutcomeTable.of(
            n_pairs,
            np.arange(n_pairs).repeat(len(self.probability)),
            self.next_state[left, self.orders[..., None]].ravel(),
            np.tile(self.probability, n_pairs),
            reward=(settled[..., None] - self.cost[self.kind[shelf]]).ravel(),
        )
        P, r = outcomes.merged(states.size)
        mdp = MDP(P, r, initial=0, state_names=states, action_names=actions)  # type: ignore[arg-type]
        mdp._keep_outcomes(outcomes)
        return mdp

    def _staged(self, settled: Floats, states: Names, actions: Names) -> MDP:
        from mdp_envs.mdp.stages import Block, Draws, StagedMDP, Stages  # loads Numba

        (K, D), (E, W) = self.sold.shape, self.next_state.shape
        branch, reward = self.sold.ravel().astype(np.int32), 0.0 - self.cost.ravel()
        draws = Draws(D * np.arange(K + 1), branch, np.tile(self.probability, K), reward)
        possible = np.arange(self.remainder.shape[1]) <= self.sold[self.kind, -1:]
        block, row = Block.ordered(self.next_state, draws, self.kind, self.remainder[possible])
        index = np.int32 if block.n_rows * W < 2**31 else np.int64
        cell = np.add(row[E + self.shelf, None].astype(index) * W, self.orders, dtype=index)
        stages = Stages(np.arange(states.size, dtype=np.int32), cell, settled, (block,))
        return StagedMDP(stages, np.eye(1, states.size)[0], None, states, actions)
