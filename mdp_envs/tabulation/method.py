"""What the search for a table and the search for stages share, and how one hands over."""

from collections.abc import Callable
from typing import NamedTuple

from mdp_envs.env import TabularEnv

# The last part of a search, once the user's code is as it was: from a render mode to the
# environment and its time limit.
Finish = Callable[[str | None], tuple[TabularEnv, int]]


class SearchOptions(NamedTuple):
    """The limits that the caller of `tabulate` gave, and the function that shows progress."""

    max_states: int | None
    max_outcomes: int | None
    advance: Callable[..., None]


class TooLargeForTable(Exception):
    """The model is better kept as stages."""


class NotStaged(Exception):
    """The model is not kept as stages. The message, if any, says why it cannot be."""
