"""A forest that gains value with age, and may burn before it is cut."""

import numpy as np

from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_probability
from mdp_envs.models.moves import require_room, table

WAIT, CUT = 0, 1


def forest(*, n_states: int = 3, fire: float = 0.1) -> MDP:
    """The forest of MDPtoolbox. The state is its age, at first 0.

    Waiting lets it age, unless a fire takes it back to 0, and earns 4 at the oldest age. Cutting
    takes it back to 0, and earns nothing at age 0, 2 at the oldest age and 1 between.

    Source: Chadès and others, "MDPtoolbox: a multi-platform toolbox to solve stochastic dynamic
    programming problems" (2014).

    Parameters
    ----------
    n_states : int
        The number of ages.
    fire : float
        The probability of a fire in a step of waiting.
    """
    n = read_count(n_states, "n_states", least=2)
    fire = read_probability(fire, "fire")
    require_room(n, 2, 2, n_states=n)

    bare_or_older = (np.arange(n)[:, None, None] + 1) * [0, 1]
    P = table(n, 2, bare_or_older, [[fire, 1 - fire], [1.0, 0.0]])
    r = np.zeros((n, 2))
    r[-1, WAIT] = 4
    r[1:-1, CUT], r[-1, CUT] = 1, 2
    return MDP(P, r, initial=0, action_names=("wait", "cut"))
