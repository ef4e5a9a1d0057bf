"""A policy as a table: the one form in which the planners pass a policy to each other."""

from dataclasses import dataclass

import numpy as np

from mdp_envs.internal.types import Array, Floats, Integers


@dataclass(frozen=True, eq=False)
class TabularPolicy:
    """``(S,)`` integer actions or ``(S, A)`` float probabilities, perhaps after a time axis."""

    table: Array

    @property
    def is_stochastic(self) -> bool:
        return self.table.dtype.kind == "f"

    @property
    def is_stationary(self) -> bool:
        return self.table.ndim == (2 if self.is_stochastic else 1)

    @property
    def actions(self) -> Array | None:
        """The table, if it holds actions."""
        return None if self.is_stochastic else self.table

    def at(self, step: int) -> "TabularPolicy":
        """The stationary policy that is followed at ``step``."""
        return self if self.is_stationary else TabularPolicy(self.table[step])

    def first_steps(self, count: int) -> "TabularPolicy | None":
        """The policy for a horizon of ``count`` steps, or None if it covers fewer."""
        if self.is_stationary:
            return self
        return TabularPolicy(self.table[:count]) if len(self.table) >= count else None

    def probabilities(self, n_actions: int) -> Floats:
        """The probability of each action, along the last axis."""
        if self.is_stochastic:
            return self.table
        return (self.table[..., None] == np.arange(n_actions)).astype(np.float64)

    def act(self, states: Array, steps: Array, rng: np.random.Generator | None = None) -> Integers:
        """An action for each state at its step: drawn with ``rng``, or else the likeliest."""
        if not self.is_stationary and ((steps < 0) | (steps >= len(self.table))).any():
            raise ValueError(
                f"This policy covers steps 0 to {len(self.table) - 1}, and was asked for step "
                f"{steps.max()}. Solve with a horizon as long as the episode."
            )
        chosen = self.table[states] if self.is_stationary else self.table[steps, states]
        if not self.is_stochastic:
            return chosen.astype(np.int64)
        if rng is None:
            return chosen.argmax(axis=1)
        totals = chosen.cumsum(axis=1)
        return (totals > rng.random((len(states), 1)) * totals[:, -1:]).argmax(axis=1)
