"""The policy in use, in any form, as a table over the names that a log gives states and actions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_envs import MDP
from mdp_envs.internal.resolver import Spelling
from mdp_envs.internal.scalars import a_kind
from mdp_envs.internal.types import Floats, Mask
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
from planners.policy import Form, Greedy, PolicyLike, Softmax, form_of, read_policy, watching
from planners.policy.arrays import holds_names
from planners.policy.protocols import ObservationFunction, Predictor
from planners.problem import Problem, read_problem
from planners.solution import Evaluation

_BY_NAME = "Give a dict from each state to its action, or to a dict from actions to probabilities."
_PRECEDENCE = (
    Form.RESULT,
    Form.PROBABILITIES,
    Form.SCORES,
    Form.DICT,
    Form.ARRAY,
    Form.FUNCTION,
    Form.PREDICTOR,
)

Keys = Sequence[Any]  # states or actions, as the log names them
Shape = tuple[int, int]


def is_open_ended(agent: PolicyLike) -> bool:
    """Whether ``agent`` has an action for states that its table, if it has one, does not list."""
    form, source = form_of(agent, _PRECEDENCE)
    if form is Form.SCORES:
        return is_open_ended(source)
    if form is Form.DICT:
        return getattr(source, "default_factory", None) is not None
    return form is not Form.RESULT and _shape(form, source) is None


def read_incumbent(
    agent: PolicyLike, states: Keys, actions: Keys, others: Keys = ()
) -> NamedPolicy:
    """The table of ``agent``, which must cover ``states`` and ``actions``.

    It also has the states and the actions that ``agent`` lists, and the ``others`` states if it
    is open-ended.
    """
    form, source = form_of(agent, _PRECEDENCE)
    if form is None:
        raise TypeError(f"incumbent is {a_kind(agent)}. Give an array, a dict or a function.")
    if form is Form.RESULT:
        return _from_result(source, states, actions)
    chooser = None  # the `Greedy` or `Softmax`, if ``source`` holds scores and not actions
    if form is Form.SCORES:
        assert isinstance(agent, Greedy | Softmax)
        chooser, (form, source) = agent, form_of(source, _PRECEDENCE)
    if holds_names(source):
        chooser, form, source = None, Form.DICT, dict(enumerate(np.asarray(source).tolist()))
    wanted = [*states, *others] if is_open_ended(source) else states
    if form is Form.DICT:
        return _from_dict(source, chooser, states, actions, wanted)
    if (shape := _shape(form, source)) is not None or chooser:
        return _from_table(chooser or source, shape, states, actions, wanted)
    function = partial(predicted, source) if form is Form.PREDICTOR else source
    with watching(source):
        answers = _answers(function, states, wanted)
    return _from_function(function, answers, states, actions)


def _from_result(result: Evaluation, states: Keys, actions: Keys) -> NamedPolicy:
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
    agent: PolicyLike, shape: Shape | None, states: Keys, actions: Keys, wanted: Keys
) -> NamedPolicy:
    """An array or a network, whose rows and columns are numbered from 0."""
    S, A = shape or (0, 0)
    for kind, names, size in (("state", states, S), ("action", actions, A)):
        if odd := [name for name in names if not are_numbers([name]) or name >= size > 0]:
            raise ValueError(
                f"The log has the {kind} {odd[0]!r:.60}, but incumbent numbers its {kind}s from "
                f"0{f' to {size - 1}' if size else ''}. {_BY_NAME}"
            )
    S = S or max(name for name in wanted if are_numbers([name])) + 1
    if not A:
        taken = np.asarray(agent) if shape else np.zeros(1, dtype=int)
        A = max(*actions, taken.max() if taken.dtype.kind in "iu" else 0) + 1
    return _read(agent, range(S), range(A), states)


def _from_dict(
    source: Any, chooser: Greedy | Softmax | None, states: Keys, actions: Keys, wanted: Keys
) -> NamedPolicy:
    entries = {as_name(state): entry for state, entry in source.items()}
    if is_open_ended(source):
        entries = {state: source.default_factory() for state in wanted} | entries
    if (missing := next((state for state in states if state not in entries), None)) is not None:
        raise ValueError(
            f"incumbent has no entry for the state {missing!r:.100}, which the log has. Its keys "
            f"are like {next(iter(source), None)!r:.100}."
        )
    actions = _all_actions(actions, entries.values(), chooser is not None)
    columns = Spelling(actions).positions
    absent = 0.0 if chooser is None else -np.inf
    table = {row: _by_index(entry, columns, absent) for row, entry in enumerate(entries.values())}
    agent: PolicyLike = table
    if isinstance(chooser, Greedy):
        agent = replace(chooser, q=table)
    elif chooser is not None:
        agent = replace(chooser, logits=table)
    return _read(agent, list(entries), actions, states)


def _answers(function: ObservationFunction, states: Keys, wanted: Keys) -> dict[Hashable, object]:
    """What ``function`` returns in the ``wanted`` states. Only ``states`` must not raise."""
    answers, needed = {}, set(states)
    for state in wanted:
        try:
            answers[state] = function(state)
        except Exception as error:  # it need not know a terminal state
            if state in needed:
                error.add_note(f"incumbent was called on the state {state!r:.100}.")
                raise
    return answers


def _from_function(
    function: ObservationFunction,
    answers: Mapping[Hashable, object],
    states: Keys,
    actions: Keys,
) -> NamedPolicy:
    actions, listed = _all_actions(actions, answers.values(), False), list(answers)
    # A partial, as the search for the function's generators does not enter this library's closures.
    by_index = partial(_answer_by_index, function, listed, Spelling(actions).positions)
    return _read(by_index, listed, actions, states)


def _answer_by_index(
    function: ObservationFunction, states: Keys, columns: dict[Hashable, int], row: int
) -> object:
    return _by_index(function(states[row]), columns)


def predicted(agent: Predictor, observation: object, **keywords: object) -> object:
    """The action that ``agent.predict`` returns, alone or in a pair as Stable-Baselines3 has it."""
    answer = agent.predict(observation, **keywords)
    if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
        return answer[0]
    return answer


def _read(agent: PolicyLike, states: Keys, actions: Keys, needed: Keys) -> NamedPolicy:
    """Read an agent that takes and gives positions. Only the ``needed`` states must have a row."""
    require_room(len(states), len(actions))
    optional = np.ones(len(states), dtype=bool)
    optional[Spelling(states).indices(needed)] = False
    problem = blank_problem(len(states), len(actions), optional)
    try:
        policy = read_policy(agent, problem, deterministic=False)
    except (TypeError, ValueError) as error:
        if states != range(len(states)):
            error.add_note(f"States are counted from 0 here, in the order {states[:5]!r:.200} ...")
        error.add_note("This concerns the argument incumbent.")
        raise
    return NamedPolicy(states, actions, policy.probabilities(len(actions)))


def blank_problem(S: int, A: int, terminal: Mask | None = None) -> Problem:
    """A problem that has only a size, for reading an agent where no model is known."""
    stays = np.ones(S * A), np.repeat(np.arange(S), A), np.arange(S * A + 1)
    P = sp.csr_array(stays, shape=(S * A, S))
    return read_problem(MDP(P, np.zeros((S, A)), terminal=terminal))


def _all_actions(logged: Keys, entries: Iterable[Any], rows_only: bool) -> Keys:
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


def _is_row(entry: Any, actions: Iterable[Hashable]) -> bool:
    """Whether a sequence holds one number per action, and is not an action of several parts."""
    several_parts = isinstance(next(iter(actions)), tuple)
    return not several_parts and (np.size(entry) > 1 or np.asarray(entry).dtype.kind == "f")


def _by_index(entry: Any, columns: dict[Hashable, int], absent: float = 0.0) -> int | Floats:
    if isinstance(entry, Mapping):
        row = np.full(len(columns), absent)
        row[[columns[as_name(action)] for action in entry]] = list(entry.values())
        return row
    if np.ndim(entry) and (absent or _is_row(entry, columns)):
        return np.asarray(entry, dtype=np.float64).ravel()
    if (name := as_name(entry)) not in columns:
        raise ValueError(f"incumbent gives the action {name!r:.60} at random. {_BY_NAME}")
    return columns[name]


def _shape(form: Form | None, agent: Any) -> Shape | None:
    """The numbers of states and actions that an array or a model has; 0 where it does not tell."""
    if hasattr(agent, "observation_space") and hasattr(agent, "predict"):
        with suppress(AttributeError):
            return int(agent.observation_space.n), int(agent.action_space.n)
        raise ValueError(f"incumbent does not take the index of a state. {_BY_NAME}")
    if form is Form.ARRAY:
        shape = np.shape(agent)
        if len(shape) not in (1, 2) or not all(shape):
            raise ValueError(f"incumbent has shape {shape}. Give (states,) or (states, actions).")
        return shape[0], shape[1] if len(shape) == 2 else 0
    return None
