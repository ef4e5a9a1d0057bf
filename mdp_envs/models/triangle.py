"""Three states, small enough to follow every sweep of a planner by hand."""

import numpy as np

from mdp_envs.mdp import MDP
from mdp_envs.models.moves import table


def triangle() -> MDP:
    """The example of Y. Sawada and Y. Zhong's lecture on policy function iteration (2025).

    Action a moves to state a and earns a. Staying is infeasible. The start is state 0.
    No public copy of the lecture was found.
    """
    a = np.arange(3)
    return MDP(
        table(3, 3, a[:, None], 1.0),
        np.tile(a, (3, 1)),
        initial=0,
        feasible=a[:, None] != a,
        action_names=("go to 0", "go to 1", "go to 2"),
    )
