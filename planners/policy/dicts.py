"""Dicts as agents. The keys are an environment's observations, or a bare model's state names."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import itemgetter
from typing import Any, TypeVar, cast

import numpy as np
from gymnasium import spaces

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.resolver import Spelling, fitting
from mdp_envs.internal.types import Floats, Indices, Mask
from mdp_envs.mdp.access import actions_of, states_of
from mdp_envs.observations import Observations
from planners.policy import ambiguity
from planners.policy.chains import reachable_by
from planners.policy.names import ActionReader, state_keys
from planners.policy.protocols import ObservationDict
from planners.policy.side_effects import watching
from planners.policy.snapshot import AgentSnapshot, Request
from planners.policy.tables import stacked, without_choice
from planners.problem import Problem

Parsed = TypeVar("Parsed")


def read_dict(policy: ObservationDict, request: Request) -> AgentSnapshot:
    """Each entry is an action, one probability per action, or a dict from actions to those."""
    problem = request.problem
    reader = ActionReader(problem)
    integers: set[int] = set()  # the actions that are given as integers

    def read(entry: Any) -> int | Floats:
        actions = entry if isinstance(entry, Mapping) else [entry]
        integers.update(int(each) for each in actions if isinstance(each, int | np.integer))
        if isinstance(entry, Mapping):
            return reader.row(entry, 0.0)
        try:
            return reader.index(entry)
        except ValueError:
            if np.shape(entry) != (problem.mdp.n_actions,):
                raise
        row = reader.row(entry, 0.0)
        if row.any() and not (row.min() >= 0 and np.isclose(row.sum(), 1, atol=1e-3)):
            raise ValueError(
                f"{row} is no action, and no distribution. If the dict holds Q-values, pass "
                "planners.Greedy(q)."
            )
        return row

    table = stacked(look_up(policy, problem, read, 0), problem.mdp.n_actions)
    if integers and problem.from_environment and problem.actions.are_indices:
        ambiguity.warn_of_action_indices(np.array(list(integers)), problem)
    return request.snapshot(table)


def look_up(
    table: ObservationDict, problem: Problem, read: Callable[[object], Parsed], filler: Parsed
) -> list[Parsed]:
    """``read(entry)`` for each observed state. ``table`` gains no key.

    A state that no policy reaches, or that leaves no choice, gets ``filler`` if it has no entry.
    """
    mdp, keys = problem.mdp, _keys_for(table, problem)
    # Textbooks write None for the action in an exit.
    absent = object() if actions_of(mdp).has(None) else None
    entries = [table.get(key, absent) for key in keys]

    def lacking() -> Mask:
        return np.array([entry is absent for entry in entries]) & ~mdp.terminal[: len(keys)]

    if _has_default(table) and (missing := lacking()).any():
        with watching(table) as drew:
            for state in np.flatnonzero(missing).tolist():
                entries[state] = table[keys[state]]
            if drew():
                warn_user(
                    f"The dict draws its default at random, so for the {missing.sum():,} states "
                    "that it has not seen, one draw stands for all. Give it a fixed default."
                )
    if (missing := lacking()).any() and (needed := _needed(mdp, missing)).size:
        what = "observation" if problem.from_environment else "state"
        more = f", nor for {needed.size - 1:,} more" if needed.size > 1 else ""
        raise ValueError(
            f"The dict has no entry for the {what} {keys[needed[0]]!r:.100}{more}, "
            "in which an agent may have to act. Its keys are like "
            f"{next(iter(table), None)!r:.100}. Add them, or pass a defaultdict."
        )
    found = [filler] * len(entries)
    for state, entry in enumerate(entries):
        try:
            if entry is not absent:
                found[state] = read(entry)
        except (TypeError, ValueError) as error:
            if not mdp.terminal[state]:
                raise ValueError(f"The dict's entry for {keys[state]!r:.100}: {error}") from None
    return found


def _needed(mdp: MDP, missing: Mask) -> Indices:
    """The ``missing`` states in which an agent may have to choose."""
    states = np.flatnonzero(missing & reachable_by(mdp, mdp.feasible)[: len(missing)])
    return states[~without_choice(mdp, states)] if states.size else states


def _keys_like(table: ObservationDict, problem: Problem) -> Sequence[Hashable]:
    """The key of each observed state, in the spelling of the table's first key."""
    observations, first = problem.observations, next(iter(table), None)
    own = Spelling(state_keys(problem))
    if isinstance(first, tuple) and isinstance(observations.space, spaces.Dict):
        return _in_the_order_of(table, own.keys, observations)
    precedence = [own, states_of(problem.mdp).spelling] if isinstance(first, str) else [own]
    if found := next(fitting([first], precedence), None):
        return found.keys[: len(observations)]
    # The first key may be an observation that never occurs, so its type alone decides.
    if isinstance(first, bytes) and isinstance(observations[0], np.ndarray):
        return [each.tobytes() for each in observations]
    if isinstance(first, tuple) and isinstance(observations[0], np.ndarray):
        return [tuple(each.ravel().tolist()) for each in observations]  # as for one-hot vectors
    return own.keys


def _keys_for(table: ObservationDict, problem: Problem) -> Sequence[Hashable]:
    """The keys of the states, in the spelling that ``table`` uses. An unknown one is refused."""
    keys, observations, names = (
        _keys_like(table, problem),
        problem.observations,
        states_of(problem.mdp),
    )
    known = set(keys)
    unknown = [key for key in table if key not in known]
    # An environment's space may hold observations that never occur. A model has no spare names.
    if problem.from_environment and not observations.are_indices and len(unknown) < len(table):
        ended = problem.mdp.terminal.tolist()
        lacking = (key not in table and not ended[state] for state, key in enumerate(keys))
        if unknown and _has_default(table) and any(lacking):
            warn_user(
                f"The dict has the key {unknown[0]!r:.100}, which is no observation of this "
                f"problem. Those are like {keys[0]!r:.100}. If its keys are rounded or in another "
                "order, states get its default by mistake: pass a function that makes the key "
                "from an observation and looks it up."
            )
        return keys
    last = problem.mdp.n_states - 1  # perhaps an added end state
    if unknown := [key for key in unknown if key not in {last, names.name(last)}]:
        what = "an observation" if problem.from_environment else "the name of a state"
        odd = unknown[0]
        paired = isinstance(odd, tuple) and len(odd) == 2 and odd[0] in known
        nest = " If they are (state, action) pairs, nest it: {state: {action: number}}."
        raise ValueError(
            f"The dict has the key {odd!r:.100}, which is not {what} of this problem. "
            f"Its keys must be like {keys[0]!r:.100}.{nest if paired else ''}"
        )
    return keys


def _in_the_order_of(
    table: ObservationDict, keys: Sequence[Hashable], observations: Observations
) -> Sequence[Hashable]:
    """The keys of dict observations, in the environment's order unless the space's fits better."""
    given, declared = list(observations[0]), list(cast(spaces.Dict, observations.space))
    if given == declared:
        return keys
    reordered: Any = itemgetter(*map(given.index, declared))
    others = list(map(reordered, keys))
    fit, other_fit = (len(table.keys() & set(each)) for each in (keys, others))
    if 0 < fit == other_fit:
        ambiguity.warn_of_key_order("The dict's keys", given, declared)
    return others if other_fit > fit else keys


def _has_default(table: ObservationDict) -> bool:
    if isinstance(table, defaultdict):
        return table.default_factory is not None
    return isinstance(table, dict) and hasattr(table, "__missing__")
