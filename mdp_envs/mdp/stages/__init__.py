"""A step as a chain of small stages, for a model whose table is too large to multiply out.

Importing this package loads Numba.
"""

from mdp_envs.mdp.stages.block import Block, Draws
from mdp_envs.mdp.stages.chain import Stages
from mdp_envs.mdp.stages.model import StagedMDP

__all__ = ["Block", "Draws", "StagedMDP", "Stages"]
