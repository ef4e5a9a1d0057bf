"""The policy in use, in any form, as a table over the names that a log gives states and actions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_envs import MDP
from mdp_envs.internal.resolver import Spelling
from mdp_envs.internal.scalars import a_kind
from mdp_envs.mdp.access import n_observed
from planners.offline.columns import as_name
from planners.offline.names import (
    NamedPolicy,
    action_keys_of,
    are_numbers,
    keys_of,
    numbering,
    require_room,
)
from planners.policy import Greedy, Softmax, read_policy, watching
from planners.policy.arrays import holds_names
from planners.problem import Problem, read_problem
from planners.solution import Evaluation

_BY_NAME = "Give a dict from each state to its action, or to a dict from actions to probabilities."


def is_open_ended(agent: Any) -> bool:
    """Whether ``agent`` can be asked about states that its table, if it has one, does not list."""
    agent = _scores(agent)
    if isinstance(agent, Mapping):
        return getattr(agent, "default_factory", None) is not None
    return not isinstance(agent, Evaluation) and _shape(agent) is None


def read_incumbent(
    agent: Any, states: Sequence[Any], actions: Sequence[Any], others: Sequence[Any] = ()
) -> NamedPolicy:
    """The table of ``agent``, which must cover ``states`` and ``actions``.

    It also has the states and the actions that ``agent`` lists, and the ``others`` states if it
    can be asked about those.
    """
    if isinstance(agent, Evaluation):
        return _from_result(agent, states, actions)
    if hasattr(agent, "action_probabilities"):  # the result of an earlier improvement
        agent = agent.action_probabilities
    source = _scores(agent)
    if holds_names(source):
        agent = source = dict(enumerate(np.asarray(source).tolist()))
    asked = [*states, *others] if is_open_ended(agent) else states
    if isinstance(source, Mapping):
        return _from_dict(agent, source, states, actions, asked)
    if (shape := _shape(source)) is not None or source is not agent:
        return _from_table(agent, shape, states, actions, asked)
    if not callable(agent) and not hasattr(agent, "predict"):
        raise TypeError(f"incumbent is {a_kind(agent)}. Give an array, a dict or a function.")
    return _from_function(agent, states, actions, asked)


def _from_result(result: Evaluation, states: Sequence[Any], actions: Sequence[Any]) -> NamedPolicy:
    problem = read_problem(result.mdp)
    if result._observations is not None and result._actions is not None:
        own = {"observations": result._observations, "actions": result._actions}
        problem = problem.changed(**own, from_environment=True)
    table = read_policy(result, problem).probabilities(result.mdp.n_actions)
    keys = keys_of(problem, states).keys
    if len(set(keys)) < len(keys):
        raise ValueError("incumbent acts on more than the log shows, as some states look alike.")
    return NamedPolicy(keys, action_keys_of(problem, actions).keys, table[: n_observed(result.mdp)])


def _from_table(
    agent: Any, shape: Any, states: Sequence[Any], actions: Sequence[Any], asked: Sequence[Any]
) -> NamedPolicy:
    """An array or a network, whose rows and columns are numbered from 0."""
    S, A = shape or (0, 0)
    for kind, names, size in (("state", states, S), ("action", actions, A)):
        if odd := [name for name in names if not are_numbers([name]) or name >= size > 0]:
            raise ValueError(
                f"The log has the {kind} {odd[0]!r:.60}, but incumbent numbers its {kind}s from "
                f"0{f' to {size - 1}' if size else ''}. {_BY_NAME}"
            )
    S = S or max(name for name in asked if are_numbers([name])) + 1
    if not A:
        taken = np.asarray(agent) if shape else np.zeros(1, dtype=int)
        A = max(*actions, taken.max() if taken.dtype.kind in "iu" else 0) + 1
    return _read(agent, range(S), range(A), states)


def _from_dict(
    agent: Any, source: Any, states: Sequence[Any], actions: Sequence[Any], asked: Sequence[Any]
) -> NamedPolicy:
    entries = {as_name(state): entry for state, entry in source.items()}
    if is_open_ended(source):
        entries = {state: source.default_factory() for state in asked} | entries
    if (missing := next((state for state in states if state not in entries), None)) is not None:
        raise ValueError(
            f"incumbent has no entry for the state {missing!r:.100}, which the log has. Its keys "
            f"are like {next(iter(source), None)!r:.100}."
        )
    actions = _all_actions(actions, entries.values(), source is not agent)
    columns = Spelling(actions).positions
    absent = 0.0 if source is agent else -np.inf
    table = {row: _by_index(entry, columns, absent) for row, entry in enumerate(entries.values())}
    if source is not agent:
        table = replace(agent, **{fields(agent)[0].name: table})
    return _read(table, list(entries), actions, states)


def _from_function(
    agent: Any, states: Sequence[Any], actions: Sequence[Any], asked: Sequence[Any]
) -> NamedPolicy:
    function = agent if callable(agent) else partial(predicted, agent)
    answers, needed = {}, set(states)
    with watching(agent):
        for state in asked:
            try:
                answers[state] = function(state)
            except Exception as error:  # it need not know a terminal state
                if state in needed:
                    error.add_note(f"incumbent was asked about the state {state!r:.100}.")
                    raise
    actions, listed = _all_actions(actions, answers.values(), False), list(answers)
    # The search for a function's generators follows a partial, but no closure of this library.
    by_index = partial(_answer_by_index, function, listed, Spelling(actions).positions)
    return _read(by_index, listed, actions, states)


def _answer_by_index(function: Any, states: Sequence[Any], columns: Any, row: int) -> Any:
    return _by_index(function(states[row]), columns)


def predicted(agent: Any, observation: Any, **keywords: Any) -> Any:
    """The action that ``agent.predict`` returns, alone or in a pair as Stable-Baselines3 has it."""
    answer = agent.predict(observation, **keywords)
    paired = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
    return answer[0] if paired else answer


def _read(agent: Any, states: Sequence[Any], actions: Sequence[Any], needed: Any) -> NamedPolicy:
    """Read an agent that takes and gives positions. Only the ``needed`` states must have a row."""
    require_room(len(states), len(actions))
    optional = np.ones(len(states), dtype=bool)
    optional[Spelling(states).indices(needed)] = False
    problem = stand_in(len(states), len(actions), optional)
    try:
        policy = read_policy(agent, problem, deterministic=False)
    except (TypeError, ValueError) as error:
        if states != range(len(states)):
            error.add_note(f"States are counted from 0 here, in the order {states[:5]!r:.200} ...")
        error.add_note("This concerns the argument incumbent.")
        raise
    return NamedPolicy(states, actions, policy.probabilities(len(actions)))


def stand_in(S: int, A: int, terminal: Any = None) -> Problem:
    """A problem that has only a size, for reading an agent where no model is known."""
    stays = np.ones(S * A), np.repeat(np.arange(S), A), np.arange(S * A + 1)
    P = sp.csr_array(stays, shape=(S * A, S))
    return read_problem(MDP(P, np.zeros((S, A)), terminal=terminal))


def _all_actions(logged: Sequence[Any], entries: Iterable[Any], rows_only: bool) -> Sequence[Any]:
    """The actions of the log, and those that a dict's entries or a function's answers show."""
    names, known, width = dict.fromkeys(logged), set(logged), 0
    for entry in entries:
        if isinstance(entry, Mapping):
            names.update(dict.fromkeys(map(as_name, entry)))
        elif np.ndim(entry) and (rows_only or _is_row(entry, known)):
            width = max(width, np.size(entry))
        else:
            names[as_name(entry)] = None
    if not width:
        return numbering("action", names)
    if not are_numbers(list(names)) or max(names) >= width:
        raise ValueError(
            f"incumbent gives a row of {width} numbers, but the log's actions are not numbered 0 "
            f"to {width - 1}, so their order is unknown. {_BY_NAME}"
        )
    return range(width)


def _is_row(entry: Any, actions: Any) -> bool:
    """Whether a sequence holds one number per action, and is not an action of several parts."""
    several_parts = isinstance(next(iter(actions)), tuple)
    return not several_parts and (np.size(entry) > 1 or np.asarray(entry).dtype.kind == "f")


def _by_index(entry: Any, columns: dict[Hashable, int], absent: float = 0.0) -> Any:
    if isinstance(entry, Mapping):
        row = np.full(len(columns), absent)
        row[[columns[as_name(action)] for action in entry]] = list(entry.values())
        return row
    if np.ndim(entry) and (absent or _is_row(entry, columns)):
        return np.asarray(entry, dtype=np.float64).ravel()
    if (name := as_name(entry)) not in columns:
        raise ValueError(f"incumbent gives the action {name!r:.60} at random. {_BY_NAME}")
    return columns[name]


def _scores(agent: Any) -> Any:
    """What a `Greedy` or a `Softmax` chooses by. Any other agent is returned as it is."""
    return getattr(agent, fields(agent)[0].name) if isinstance(agent, Greedy | Softmax) else agent


def _shape(agent: Any) -> tuple[int, int] | None:
    """The numbers of states and actions that an array or a model has; 0 where it does not tell."""
    if hasattr(agent, "observation_space") and hasattr(agent, "predict"):
        with suppress(AttributeError):
            return int(agent.observation_space.n), int(agent.action_space.n)
        raise ValueError(f"incumbent does not take the index of a state. {_BY_NAME}")
    if isinstance(agent, list | tuple | range) or hasattr(agent, "__array__") or sp.issparse(agent):
        shape = np.shape(agent)
        if len(shape) not in (1, 2) or not all(shape):
            raise ValueError(f"incumbent has shape {shape}. Give (states,) or (states, actions).")
        return shape[0], shape[1] if len(shape) == 2 else 0
    return None
