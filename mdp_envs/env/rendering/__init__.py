"""Pictures of an episode, as text and as frames: one scene per file.

Scenes are loaded when first drawn, so an environment that never renders does not import Pillow.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from mdp_envs.env.rendering.moves import Move
from mdp_envs.mdp import MDP

if TYPE_CHECKING:
    from mdp_envs.env.rendering.scene import Scene

GENERAL = "general.General"
FRAMES_PER_SECOND = 8


def make_scene(path: str, mdp: MDP, state: int, moves: Sequence[Move]) -> "Scene":
    """The scene at ``path``, as ``"module.Class"``, of an episode that came here by ``moves``."""
    module, name = path.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)(mdp, state, moves)
