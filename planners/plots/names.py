"""What a figure calls the states and the actions of a result."""

import re
from collections.abc import Sequence

import numpy as np

from mdp_envs.internal.types import Indices
from planners.printing import action_text, state_text
from planners.solution import Evaluation

_STEPS = {
    **dict.fromkeys(("up", "north"), (-1, 0)),
    **dict.fromkeys(("down", "south"), (1, 0)),
    **dict.fromkeys(("left", "west"), (0, -1)),
    **dict.fromkeys(("right", "east"), (0, 1)),
}


def state_name(result: Evaluation, state: int) -> str:
    return state_text(result.mdp, result._observations, state)


def action_names(result: Evaluation) -> list[str]:
    """The names that reports use. An action that has only a number or a vector is "action 3"."""
    mdp, actions = result.mdp, result._actions
    if mdp.action_names or (actions is not None and actions.names):
        names = mdp.action_names or [action_text(mdp, actions, a) for a in range(mdp.n_actions)]
        return [str(getattr(name, "name", name)) for name in names]  # an enum without its class
    return [f"action {action_text(mdp, actions, a)}" for a in range(mdp.n_actions)]


def named_steps(actions: Sequence[str]) -> Indices:
    """``(A, 2)``: the step (down, right) on the page that each action's name promises, or zeros."""
    words = (re.sub(r"^(go|move)[ _]", "", name.lower()) for name in actions)
    return np.array([_STEPS.get(word, (0, 0)) for word in words])
