"""River swim: a large reward upstream, behind a long way with no reward."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_number
from mdp_envs.models.moves import require_room, table, walk

LEFT, RIGHT = 0, 1
_ACTIONS = ("left", "right")


def river_swim(*, n_states: int = 6, swim_cost: float = 0.01) -> MDP:
    """The deterministic river of D. Russo, "Course Notes on Dynamic Optimization" (2023).

    Left is free. Right costs a little, but in the last state it stays and earns 1. Policy
    iteration improves one state per round, so it needs as many rounds as there are states.

    Parameters
    ----------
    n_states : int
        The length of the river. The swimmer starts in state 0.
    swim_cost : float
        The cost of a stroke to the right.
    """
    n = read_count(n_states, "n_states", least=2)
    swim_cost = read_number(swim_cost, "swim_cost")
    require_room(n, 2, 1, n_states=n)

    P = table(n, 2, np.arange(n)[:, None, None] + np.array([[-1], [1]]), 1.0)
    r = np.zeros((n, 2))
    r[:-1, RIGHT] -= swim_cost
    r[-1, RIGHT] = 1
    return MDP(P, r, initial=0, action_names=_ACTIONS)


def river_swim_osband(*, n_states: int = 6) -> MDP:
    """The river of Osband, Russo and Van Roy (2013), where the current often wins.

    Left earns 0.005 in the first state, and right earns 1 in the last. An agent that explores by
    dithering finds the first and settles for it.

    Source: "(More) Efficient Reinforcement Learning via Posterior Sampling".

    Parameters
    ----------
    n_states : int
        The length of the river. The swimmer starts in state 0.
    """
    n = read_count(n_states, "n_states", least=2)
    require_room(n, 2, 3, n_states=n)

    P = _current(n, first=(0, 0.4, 0.6), middle=(0.05, 0.6, 0.35), last=(0.4, 0.6, 0))
    r = np.zeros((n, 2))
    r[0, LEFT], r[-1, RIGHT] = 0.005, 1
    return MDP(P, r, initial=0, action_names=_ACTIONS)


def river_swim_strehl(*, n_states: int = 6) -> MDP:
    """The river of Strehl and Littman (2008), whose large reward needs staying in the last state.

    Left earns 5 in the first state. Right earns 10,000 in the last, if the swimmer stays there.

    Source: "An analysis of model-based interval estimation for Markov decision processes".

    Parameters
    ----------
    n_states : int
        The length of the river. The swimmer starts in state 1 or 2, equally.
    """
    n = read_count(n_states, "n_states", least=3)
    require_room(n, 2, 3, n_states=n)

    P = _current(n, first=(0, 0.7, 0.3), middle=(0.1, 0.6, 0.3), last=(0.7, 0.3, 0))
    rows, targets = [LEFT, 2 * (n - 1) + RIGHT], [0, n - 1]
    r = sp.csr_array(([5.0, 10_000.0], (rows, targets)), shape=P.shape)
    initial = np.zeros(n)
    initial[[1, 2]] = 0.5
    return MDP(P, r, initial=initial, action_names=_ACTIONS)


def _current(
    n: int, first: tuple[float, ...], middle: tuple[float, ...], last: tuple[float, ...]
) -> sp.csr_array:
    """Left is certain. Right moves (down, stay, up) as given for that part of the river."""
    moves = np.empty((n, 2, 3))
    moves[:, LEFT] = 1, 0, 0
    moves[0, RIGHT], moves[1:-1, RIGHT], moves[-1, RIGHT] = first, middle, last
    return walk(n, moves)
