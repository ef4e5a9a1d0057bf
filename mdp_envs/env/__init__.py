"""Any `MDP` as a single or a vector Gymnasium environment, and pictures of its episodes."""

from mdp_envs.env.single import TabularEnv
from mdp_envs.env.vector import TabularVectorEnv
from mdp_envs.internal.pickles import moved_modules

__all__ = ["TabularEnv", "TabularVectorEnv"]

moved_modules(
    __name__,
    {
        "mdp_envs._streams": "streams",
        "mdp_envs.rendering": "rendering",
        "mdp_envs.rendering.screen": "rendering.screen",
        "mdp_envs.vector": "vector",
    },
)
