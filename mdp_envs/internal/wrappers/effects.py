"""The changes that a wrapper can make to a problem."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from mdp_envs.internal.wrappers.layers import Layer, class_name


class EffectKind(Enum):
    """What a wrapper changes."""

    OBSERVATION = "changes the observations"
    REWARD = "changes the rewards"
    ACTION = "changes the actions"
    OBSERVATION_SCALE = "normalises the observations"
    REWARD_SCALE = "normalises the rewards"
    HISTORY = "shows the last few observations"
    OTHER = "has its own step() or reset()"


@dataclass(frozen=True, eq=False)
class Effect:
    """One change that a wrapper makes.

    Attributes
    ----------
    function
        From one observation, reward or action to the one that the wrapper passes on. For
        `EffectKind.OBSERVATION_SCALE` it takes nothing, and gives for each normalised part of the
        observation a function of its entries and their positions. For `EffectKind.HISTORY` it wraps
        one copy in a wrapper that does the same.
    batched : bool
        Whether ``function`` takes a batch, with one value per copy.
    """

    change: EffectKind
    wrapper: Layer
    function: Any = None
    batched: bool = False

    @property
    def flattens(self) -> bool:
        """Whether this is Gymnasium's ``FlattenObservation``, unmodified."""
        patched = "observation" in vars(self.wrapper)
        return class_name(type(self.wrapper)) == "gymnasium.FlattenObservation" and not patched
