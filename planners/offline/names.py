"""The names that a log gives states and actions, and how they match a problem's."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from gymnasium import spaces

from mdp_envs.internal.csv.names import in_default_order
from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.resolver import Spelling, fitting
from mdp_envs.internal.types import Floats
from mdp_envs.mdp.access import actions_of, states_of
from planners.offline.columns import as_name
from planners.policy import state_keys
from planners.problem import Problem

# Integers from 0 are indices, so that arrays line up, unless that needs more entries than this for
# the numbers that never occur: they are then names, such as customer numbers or prices.
_MOST_UNUSED = {"state": 10_000, "action": 16}
_BYTES_PER_PAIR = 400  # the peak over all of improve_from_log


@dataclass(frozen=True, eq=False)
class NamedPolicy:
    """``(S, A)`` probabilities, with the name of each row and column."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    probabilities: Floats

    @cached_property
    def rows(self) -> dict[Hashable, int]:
        """The row of each state."""
        return Spelling(self.states).positions


def numbering(kind: str, names: Iterable[Hashable]) -> Sequence[Hashable]:
    """Distinct ``names`` in the order of a table: a range if they are indices."""
    listed = in_default_order(list(dict.fromkeys(names)))
    if are_numbers(listed) and listed[-1] < 4 * len(listed) + _MOST_UNUSED[kind]:
        return range(listed[-1] + 1)
    return listed


def require_room(S: int, A: int) -> None:
    """Refuse a table that cannot fit in memory."""
    way_out = "Round or group the states and the actions, so that there are fewer."
    require_memory(_BYTES_PER_PAIR * S * A, f"A log of {S:,} states and {A:,} actions", way_out)


def keys_of(problem: Problem, names: Sequence[Hashable]) -> Spelling:
    """What a log that has the states ``names`` calls each of the problem's observed states.

    That is its observation or its name, or else its index. A file may have turned either into text.
    """
    observations, keys = problem.observations, state_keys(problem)
    states = range(len(observations))
    other_integers = (
        isinstance(observations.space, spaces.Discrete) and not observations.are_indices
    )
    precedence = [
        Spelling(map(as_name, keys)),
        Spelling(map(as_name, map(states_of(problem.mdp).name, states))),
        Spelling(
            map(as_name, observations if isinstance(names[0], tuple) else ())
        ),  # one-hot vectors
        Spelling(map(str, keys)),
        Spelling(() if other_integers else states),
    ]
    return _first_fit("state", names, precedence)


def action_keys_of(problem: Problem, names: Sequence[Hashable]) -> Spelling:
    """What a log that has the actions ``names`` calls each of the problem's actions."""
    own, listed = problem.actions, actions_of(problem.mdp).all or ()
    precedence = [
        Spelling(map(as_name, own if problem.from_environment or not listed else listed)),
        Spelling(map(as_name, listed or own.names or ())),
        Spelling(map(str, listed)),
        Spelling(range(len(own)) if own.are_indices or own.space.shape else ()),
    ]
    return _first_fit("action", names, precedence)


def _first_fit(kind: str, names: Sequence[Hashable], precedence: Sequence[Spelling]) -> Spelling:
    if found := next(fitting(names, precedence), None):
        return found
    keys, unknown = precedence[0].keys, next(x for x in names if x not in precedence[0])
    raise ValueError(
        f"The log has the {kind} {unknown!r:.100}, and this problem does not. Its {len(keys):,} "
        f"{kind}s run from {keys[0]!r:.100} to {keys[-1]!r:.100}. Give the problem that the log "
        f"is of, or rename the {kind}s."
    )


def are_numbers(names: Iterable[object]) -> bool:
    """Whether all are integers from 0, which could be indices."""
    return all(type(name) is int and name >= 0 for name in names)
