"""Dicts as agents. The keys are an environment's observations, or a bare model's state names."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from operator import itemgetter
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.types import Floats, Indices, Mask
from mdp_envs.mdp.access import actions_of, states_of
from mdp_envs.observations import Observations
from planners.policy import ambiguity
from planners.policy.chains import reachable_by
from planners.policy.side_effects import watching
from planners.policy.snapshot import AgentSnapshot, Request
from planners.policy.tables import stacked, without_choice
from planners.problem import Problem


def read_dict(policy: Mapping[Any, Any], request: Request) -> AgentSnapshot:
    """Each entry is an action, one probability per action, or a dict from actions to those."""
    problem = request.problem
    integers: set[int] = set()  # the actions that are given as integers

    def read(entry: Any) -> int | Floats:
        actions = entry if isinstance(entry, Mapping) else [entry]
        integers.update(int(each) for each in actions if isinstance(each, int | np.integer))
        if isinstance(entry, Mapping):
            return row_of(entry, problem, 0.0)
        try:
            return action_index(entry, problem)
        except ValueError:
            if np.shape(entry) != (problem.mdp.n_actions,):
                raise
        row = row_of(entry, problem, 0.0)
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


def state_keys(problem: Problem) -> list[Hashable]:
    """The key of each observed state in a dict. States that look alike share one."""
    key = problem.observations.key if problem.from_environment else states_of(problem.mdp).name
    return list(map(key, range(len(problem.observations))))


def action_index(action: Any, problem: Problem) -> int:
    """The index of an environment's own action, or of a bare model's action with this name."""
    names = actions_of(problem.mdp)
    if isinstance(action, np.ndarray | np.generic) and not action.ndim:
        action = action.item()
    indices = problem.actions.are_indices and (problem.from_environment or not names.named)
    if indices and isinstance(action, int) and 0 <= action < names.size:
        return int(action)
    if isinstance(action, str) and action in (problem.actions.names or ()):
        return list(problem.actions.names or ()).index(action)
    if not problem.from_environment:
        # Where no name is an integer, an integer can only be an index.
        numbered = any(isinstance(name, int | float) for name in names.all or ())
        if names.has(action) or numbered or (names.named and not isinstance(action, int)):
            return names.index(action)
    with suppress(ValueError):
        return int(problem.actions.indices_of([action])[0])
    if names.has(action) and not isinstance(action, int | float):
        return names.index(action)
    raise ValueError(f"{action!r:.100} is no action of {problem.actions.space}.")


def row_of(entry: Any, problem: Problem, absent: float) -> Floats:
    """One number per action, from a row or from a dict by action that may leave some out."""
    A = problem.mdp.n_actions
    if not isinstance(entry, Mapping):
        row = np.array(entry.tolist() if hasattr(entry, "tolist") else entry, dtype=np.float64)
        if row.size != A:
            raise ValueError(f"{entry!r:.100} is not a row of {A} numbers, one per action.")
        return row.ravel()
    default = getattr(entry, "default_factory", None)
    row = np.full(A, absent if default is None else default(), dtype=np.float64)
    for action, number in entry.items():
        row[action_index(action, problem)] = number
    return row


def look_up(table: Mapping[Any, Any], problem: Problem, read: Any, filler: Any) -> list[Any]:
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
        more = f", nor for {needed.size - 1:,} more" * (needed.size > 1)
        raise ValueError(
            f"The dict has no entry for the {what} {keys[needed[0]]!r:.100}{more}, "
            "in which an agent may have to act. Its keys are like "
            f"{next(iter(table), None)!r:.100}. Add them, or pass a defaultdict."
        )
    for state, entry in enumerate(entries):
        try:
            entries[state] = filler if entry is absent else read(entry)
        except (TypeError, ValueError) as error:
            if not mdp.terminal[state]:
                raise ValueError(f"The dict's entry for {keys[state]!r:.100}: {error}") from None
            entries[state] = filler
    return entries


def _needed(mdp: MDP, missing: Mask) -> Indices:
    """The ``missing`` states in which an agent may have to choose."""
    states = np.flatnonzero(missing & reachable_by(mdp, mdp.feasible)[: len(missing)])
    return states[~without_choice(mdp, states)] if states.size else states


def _keys_for(table: Mapping[Any, Any], problem: Problem) -> list[Hashable]:
    """The keys of the states, in the form that ``table`` uses. An unknown form is refused."""
    keys, seen = state_keys(problem), problem.observations
    states, names, first = range(len(keys)), states_of(problem.mdp), next(iter(table), None)
    if isinstance(first, bytes) and isinstance(seen[0], np.ndarray):
        keys = [each.tobytes() for each in seen]
    elif isinstance(first, tuple) and isinstance(seen[0], np.ndarray) and first not in set(keys):
        keys = [tuple(each.ravel().tolist()) for each in seen]  # as for one-hot vectors
    elif isinstance(first, str) and first not in keys and names.has(first):
        keys = list(map(names.name, states))
    elif isinstance(first, tuple) and isinstance(seen.space, spaces.Dict):
        keys = _in_the_order_of(table, keys, seen)
    known = set(keys)
    strangers = [key for key in table if key not in known]
    # An environment's space may hold observations that never occur. A model has no spare names.
    if problem.from_environment and not seen.are_indices and len(strangers) < len(table):
        ended = problem.mdp.terminal.tolist()
        lacking = (key not in table and not ended[state] for state, key in enumerate(keys))
        if strangers and _has_default(table) and any(lacking):
            warn_user(
                f"The dict has the key {strangers[0]!r:.100}, which is no observation of this "
                f"problem. Those are like {keys[0]!r:.100}. If its keys are rounded or in another "
                "order, states get its default by mistake: pass a function that makes the key "
                "from an observation and looks it up."
            )
        return keys
    last = problem.mdp.n_states - 1  # perhaps an added end state
    if strangers := [key for key in strangers if key not in {last, names.name(last)}]:
        what = "an observation" if problem.from_environment else "the name of a state"
        odd = strangers[0]
        paired = isinstance(odd, tuple) and len(odd) == 2 and odd[0] in known
        hint = " If they are (state, action) pairs, nest it: {state: {action: number}}." * paired
        raise ValueError(
            f"The dict has the key {odd!r:.100}, which is not {what} of this problem. "
            f"Its keys must be like {keys[0]!r:.100}.{hint}"
        )
    return keys


def _in_the_order_of(
    table: Mapping[Any, Any], keys: list[Hashable], seen: Observations
) -> list[Hashable]:
    """The keys of dict observations, in the environment's order unless the space's fits better."""
    given, declared = list(seen[0]), list(cast(spaces.Dict, seen.space))
    if given == declared:
        return keys
    reordered: Any = itemgetter(*map(given.index, declared))
    others = list(map(reordered, keys))
    fit, other_fit = (len(table.keys() & set(each)) for each in (keys, others))
    if 0 < fit == other_fit:
        ambiguity.warn_of_key_order("The dict's keys", given, declared)
    return others if other_fit > fit else keys


def _has_default(table: Mapping[Any, Any]) -> bool:
    if isinstance(table, defaultdict):
        return table.default_factory is not None
    return isinstance(table, dict) and hasattr(table, "__missing__")
