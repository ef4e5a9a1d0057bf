"""What an agent sees and does in each state, and where a state lies on a map."""

from mdp_envs.internal.pickles import moved_modules
from mdp_envs.observations.kinds import (
    IndexObservations,
    ListedObservations,
    Observations,
    OneHotObservations,
    read_observation,
)
from mdp_envs.observations.naming import names_of

__all__ = [
    "IndexObservations",
    "ListedObservations",
    "Observations",
    "OneHotObservations",
    "names_of",
    "read_observation",
]

moved_modules(
    __name__,
    {"mdp_envs._columns": "columns", "mdp_envs.actions": "actions", "mdp_envs.layout": "layout"},
)
