"""The checked, read-only tables of a model, and their table-free counterpart."""

from mdp_envs.internal.pickles import moved_modules
from mdp_envs.mdp.model import MDP

__all__ = ["MDP"]

moved_modules(__name__, {"mdp_envs.simulator": "simulator"})
