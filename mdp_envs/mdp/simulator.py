"""The table-free counterpart of an MDP: a model that can only be run, a batch at a time."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.scalars import a_kind
from mdp_envs.internal.types import Array, Floats, Mask

__all__ = ["Simulator"]

# Next states, rewards, and whether each step ended its episode.
Step = tuple[Array, Floats, Mask]
# The same with an axis of outcomes, after their probabilities.
Successors = tuple[Floats, Array, Floats, Mask]


@runtime_checkable
class Simulator(Protocol):
    """A model without a table. Any object with these three members is one, as is every `MDP`.

    A batch of n states is a NumPy array of numbers or booleans whose first axis has length n:
    ``(n,)`` for one number per state, ``(n, 4)`` for four queues, ``(n, 20, 10)`` for a board.

    `step` draws no random numbers of its own: it is handed them. Each row of its result must
    depend on the same row of its arguments and on nothing else. That lets planners try different
    actions and policies on common random numbers, and split a batch between processes.

    Attributes
    ----------
    n_actions : int
        The number of actions, which are counted from 0.

    Notes
    -----
    Four more members are used where they exist.

    ``noise_shape``
        The shape of the random numbers that one step needs. The default is ``()``, one number.
    ``successors(states, actions) -> probabilities, next_states, rewards, terminated``
        All K outcomes of each step, as arrays whose first two axes are ``(n, K)``. Outcomes of
        probability 0 may pad a row. They must be those that `step` samples from. Without this
        method, greedy steps sample outcomes.
    ``feasible_actions(states) -> (n, n_actions) booleans``
        The actions that may be taken. No other is ever passed to `step`. The default is all.
    ``coordinates(states) -> (n, D) numbers``
        What polynomial features are polynomials in. The default is the state's own numbers.
    """

    if TYPE_CHECKING:  # an attribute that need not be writable

        @property
        def n_actions(self) -> int: ...

    else:  # a real property would keep a subclass from assigning it
        n_actions: int

    def draw_states(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the first states of ``n`` episodes."""
        ...

    def step(self, states: Array, actions: Array, noise: Array) -> Step:
        """Take one action in each of n states, and change none of the arguments.

        Parameters
        ----------
        states : array ``(n, ...)``
        actions : integer array ``(n,)``
        noise : array ``(n, *noise_shape)``
            Independent uniform numbers in [0, 1).

        Returns
        -------
        next_states : array shaped like ``states``
        rewards : array ``(n,)``
        terminated : boolean array ``(n,)``
        """
        ...


def read_noise(given: ArrayLike, n: int) -> Floats:
    """One uniform number for each of ``n`` steps."""
    noise = np.asarray(given)
    if noise.shape != (n,) or noise.dtype.kind not in "iuf":
        found = f"has shape {noise.shape}" if noise.ndim else f"is {a_kind(given)}"
        raise ValueError(f"noise {found}. Give one number for each state: rng.random({n}).")
    if n and not 0 <= noise.min() <= noise.max() < 1:
        row = np.argmin((noise >= 0) & (noise < 1))
        raise ValueError(f"noise[{row}] is {noise[row]}, but must be at least 0 and less than 1.")
    return noise
