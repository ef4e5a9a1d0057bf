"""Warnings for policies in which indices could be mistaken for names, or for another order."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import spaces

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array
from mdp_envs.mdp.access import actions_of, order_is_discovered, states_of
from planners.model_order import is_in_model_order
from planners.policy.reach import named_by
from planners.problem import Problem

_BY_NAME = "With the MDP itself, a dict from states to actions is never in doubt."
_CALL_WITH_NAMES = "Pass {name: policy(name) for name in mdp.state_names} with the MDP."
_KEYS_TRIED = 10  # of each container that a function uses


def has_other_numbering(problem: Problem) -> bool:
    """Whether the problem knows its states or its actions by anything but their indices."""
    mdp, plain = problem.mdp, problem.observations.are_indices and problem.actions.are_indices
    return not plain or states_of(mdp).named or actions_of(mdp).named or order_is_discovered(mdp)


def warn_of_state_indices(problem: Problem) -> None:
    """Warn that a function is called with indices, where the states' names are other integers."""
    states = states_of(problem.mdp)
    other = [index for index, name in _integer_names(states).items() if name != index]
    if other and problem.observations.are_indices:
        warn_user(
            "The policy is called with indices, and this model's states are named by other "
            f"integers: index {other[0]} is state {states.name(other[0])}. {_CALL_WITH_NAMES}"
        )


def warn_of_lookups(function: object, answers: Array, problem: Problem) -> None:
    """Warn if a function that is called with indices seems to expect names, or another order."""
    mdp, states = problem.mdp, states_of(problem.mdp)
    if not (states.named and problem.observations.are_indices):
        return
    live, used = answers[~mdp.terminal[: len(answers)]], named_by(function)
    if any(isinstance(each, MDP) or each is states.all for each in used):
        return  # it can turn an index into a name
    if (live == live[:1]).all():  # as when no comparison with a name ever holds
        containers = [each for each in used if isinstance(each, dict | set | frozenset | tuple)]
        keys = [*used, *(key for each in containers for key in islice(each, _KEYS_TRIED))]
        for name in [key for key in keys if isinstance(key, str | tuple) and states.has(key)][:1]:
            warn_user(
                "The policy is called with indices, and gave the same answer for all of them. It "
                f"seems to expect names such as {name!r}. {_CALL_WITH_NAMES}"
            )
    elif order_is_discovered(mdp) and not problem.from_environment:
        arrays = [each for each in used if isinstance(each, np.ndarray) and each.ndim]
        if any(len(each) == len(answers) and not is_in_model_order(each) for each in arrays):
            warn_of_state_order(problem, len(answers))


def check_labels(given: Any, problem: Problem) -> bool:
    """Whether an axis of a data frame or a series is labelled with the model's names of states.

    Labels are never looked up, so there is a warning where they are in another order.
    """
    states, actions, labelled = states_of(problem.mdp), actions_of(problem.mdp), False
    for axis in given.axes if hasattr(given, "to_dict") and hasattr(given, "axes") else ():
        labels, indices = list(map(str, axis)), range(len(axis))
        orders = {"index": list(map(str, indices))}
        for names in (states, actions):
            fewest = names.size - 1 if names.has_end else names.size
            if names.named and fewest <= len(axis) <= names.size:
                orders[names.kind] = [str(names.name(i)) for i in indices]
        alike = [kind for kind, order in orders.items() if sorted(order) == sorted(labels)]
        if alike and labels not in orders.values():
            orient = "'index'" if len(given.axes) > 1 else ""
            warn_user(
                f"The {type(given).__name__} is read by position, and its labels are in another "
                f"order than the model's, which starts {', '.join(orders[alike[-1]][:5])}. To go "
                f"by label, pass its to_dict({orient})."
            )
        labelled |= "state" in alike and "index" not in alike
    return labelled


def warn_of_action_indices(actions: Array, problem: Problem) -> None:
    """Warn if the indices are all valid as names of actions too, and then mean other actions."""
    names = _action_numbers(problem)
    used = np.unique(actions).tolist() if names else []
    if set(used) <= set(names.values()) and (other := [a for a in used if names.get(a) != a]):
        name = names.get(other[0], actions_of(problem.mdp).name(other[0]))
        warn_user(
            "The policy's actions are read as indices from 0, and this problem numbers its actions "
            f"otherwise: {other[0]} in the policy plays action {name!r}. {_BY_NAME}"
        )


def warn_of_action_order(problem: Problem) -> None:
    """Warn of a table with a column per action, if integer names suggest another order."""
    actions = actions_of(problem.mdp)
    if _suggest_another_order(actions, actions.size):
        warn_user(
            "The policy's columns are read in the model's order, which is "
            f"{actions.listing(range(actions.size))}. To match them by name, pass a dict from "
            "states to {action: probability}."
        )


def warn_of_state_order(problem: Problem, rows: int) -> None:
    """Warn of a table with a row per state, if the user may mean another order than the model's."""
    states, observations = states_of(problem.mdp), problem.observations
    order = f"The array is read in the model's order, which is {states.listing(range(rows))}."
    if order_is_discovered(problem.mdp):
        choice = " Or choose the order: from_function(states=...), or a file's column state_number."
        way_out = "" if problem.tabulated else choice
        warn_user(
            f"{order} That is the order in which they were discovered, so an array with a layout "
            f"of its own is judged on the wrong states. {_BY_NAME}{way_out}"
        )
    elif isinstance(observations.space, spaces.Discrete) and not observations.are_indices:
        indices = np.arange(len(observations))
        if (
            rows == observations.space.n
            and (observations.batch(indices) - observations.space.start != indices).any()
        ):
            warn_user(
                f"{order} That is not the order of the observations. If the array is indexed by "
                "observation, pass a dict from observations to actions, or lambda obs: array[obs]."
            )
        elif observations.space.start < 0:
            warn_user(
                "The array's first row is read as that of the observation "
                f"{observations.space.start}. If negative observations index it from its end, "
                "pass lambda obs: array[obs]."
            )
    elif _suggest_another_order(states, rows):
        warn_user(f"{order} Its rows are not looked up by those numbers. {_BY_NAME}")


def warn_of_key_order(what: str, given: Sequence[str], declared: Sequence[str]) -> None:
    """Warn of a table that fits both the order of a dict observation and that of its space."""
    warn_user(
        f"{what} are read as {tuple(given)}, the environment's order, but they also fit that of "
        f"its space, {tuple(declared)}. A function that looks an observation up is never in doubt."
    )


def _suggest_another_order(names: Names, size: int) -> bool:
    """Whether sorting or indexing an axis of this ``size`` by name gives another order."""
    numbers = _integer_names(names)
    values = list(numbers.values())
    if values == list(numbers):
        return False
    return values != sorted(values) or (min(values) >= 0 and max(values) < size)


def _action_numbers(problem: Problem) -> dict[int, int]:
    actions = problem.actions
    if not actions.are_indices and isinstance(actions.space, spaces.Discrete):
        return dict(enumerate(actions))
    return _integer_names(actions_of(problem.mdp))


def _integer_names(names: Names) -> dict[int, int]:
    """The names that are integers, by index."""
    if not names.named or isinstance(names.name(0), tuple):  # a grid's tuples are costly to list
        return {}
    return {index: name for index, name in enumerate(names.all or ()) if type(name) is int}
