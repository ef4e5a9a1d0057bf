"""A `Solution` or an `Evaluation` as an agent, perhaps in another problem than its own."""

from functools import partial

import numpy as np

from mdp_envs import MDP, __version__
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Floats
from mdp_envs.mdp.access import actions_of, order_is_discovered, states_of
from mdp_envs.observations import Observations
from planners.policy.colours import looks
from planners.policy.renumbering import names_as_looks, renumbered, same_names
from planners.policy.snapshot import AgentSnapshot, Request
from planners.policy.spaces import same_space, shows_index
from planners.problem import Problem
from planners.solution import Evaluation
from planners.tabular_policy import TabularPolicy

_BY_NUMBER = "To match them by number all the same, pass its .policy."
_SEEN_OTHERWISE = (
    "The {kind} was made where the same observations stand for other states. Its policy is judged "
    "state by state, but its predict method would act otherwise here. Solve this environment, "
    "with its wrappers."
)


def read_result(result: Evaluation, request: Request) -> AgentSnapshot:
    """Its policy, which may come from other dynamics or from other wrappers.

    Where a search numbered the states of one model in two ways, they are matched by what they do.
    Other states are matched by number where the numbers are known to mean the same, and otherwise
    by their observations, as `Evaluation.predict` would match them.
    """
    problem, home, kind = request.problem, result.mdp, type(result).__name__
    mdp, seen = problem.mdp, result._observations
    searched = home is not mdp and order_is_discovered(home) and order_is_discovered(mdp)
    foreign = searched and result._release != __version__
    if searched and (policy := _in_this_order(result, problem, foreign)) is not None:
        _check_names(actions_of(home), actions_of(mdp), kind)
        return request.snapshot(policy)
    by_number = not foreign or same_names(home, mdp)
    if by_number and same_dynamics(home, mdp):
        if home is not mdp:
            _check_names(actions_of(home), actions_of(mdp), kind)
        if home is not mdp and not problem.tabulated:  # whose names change with its observations
            _check_names(states_of(home), states_of(mdp), kind)
        _warn_if_seen_otherwise(seen, problem, kind)
        return request.snapshot(result.policy)
    theirs = problem.actions.space if result._actions is None else result._actions.space
    if home.n_actions == mdp.n_actions and not same_space(theirs, problem.actions.space):
        raise ValueError(
            f"The {kind} has the action space {theirs}, but this problem has "
            f"{problem.actions.space}. Solve this problem instead."
        )
    same_size = (home.n_states, home.n_actions) == (mdp.n_states, mdp.n_actions)
    states = None
    if home.n_actions == mdp.n_actions and (not same_size or _either_discovered(home, mdp)):
        states = _states_seen(seen and result._distinguished, problem)
    if states is None and not same_size:
        raise ValueError(
            f"The {kind} is for a model with {home.n_states} states and {home.n_actions} actions, "
            f"but this problem has {mdp.n_states} and {mdp.n_actions}. Solve this problem instead."
        )
    _check_names(actions_of(home), actions_of(mdp), kind)
    if states is not None:
        axis = int(not TabularPolicy(result.policy).is_stationary)
        return request.snapshot(result.policy.take(states, axis))
    if not by_number:
        raise ValueError(
            f"The {kind} is for another model, and was made by another release, which may have "
            "numbered the states otherwise. Their observations do not match them up either. "
            "Solve this problem instead, or solve its own again with this release."
        )
    _check_names(states_of(home), states_of(mdp), kind)
    named = states_of(home).named and states_of(mdp).named
    if _either_discovered(home, mdp) and not named:
        raise ValueError(
            f"The {kind} is for another model, and its states cannot be matched with this "
            f"problem's by name or by observation. {_BY_NUMBER}"
        )
    if _renumbered(home, mdp):
        warn_user(
            f"This problem seems to be the {kind}'s own with its states or actions numbered "
            "otherwise, as by a wrapper. The policy is judged as it would act here, on the wrong "
            f"numbers. Solve this environment, with its wrappers. {_BY_NUMBER}"
        )
    return request.snapshot(result.policy)


def _in_this_order(result: Evaluation, problem: Problem, foreign: bool) -> Array | None:
    """The policy, if the problem's model is the result's own with its states in any order.

    Within a release, other rewards or observations leave the order as it is. A ``foreign``
    result may differ in one of the two, and is then matched by the other.
    """
    home, mdp, seen, ours = result.mdp, problem.mdp, result._observations, problem.observations
    if home.r.shape != mdp.r.shape or home.transitions.nnz != mdp.transitions.nnz:
        return None
    if result._actions is not None and not (
        same_space(result._actions.space, problem.actions.space) or same_dynamics(home, mdp)
    ):
        return None
    match = partial(renumbered, result.policy, home, mdp)
    if (
        seen is None
        or shows_index(seen)
        or shows_index(ours)
        or not same_space(seen.space, ours.space)
    ):
        return match(names_as_looks(home, mdp)) if foreign and not same_names(home, mdp) else None
    both = looks(seen, home.n_states), looks(ours, mdp.n_states)
    policy = match(both)
    if policy is None and foreign:
        policy = match(both, rewards=False)
    if policy is None and foreign and (policy := match()) is not None:
        warn_user(_SEEN_OTHERWISE.format(kind=type(result).__name__))
    return policy


def same_dynamics(one: MDP, other: MDP) -> bool:
    """Whether two models have the same transitions, whatever their rewards."""
    if one is other:
        return True
    return one.r.shape == other.r.shape and not (one.transitions != other.transitions).nnz


def _renumbered(one: MDP, other: MDP) -> bool:
    """Whether two models agree in figures that no numbering of states and actions changes."""

    def profile(mdp: MDP) -> Floats:
        return np.concatenate([np.sort(mdp.r, axis=None), np.sort(mdp.transitions.sum(axis=0))])

    same_size = one.transitions.nnz == other.transitions.nnz
    return same_size and np.allclose(profile(one), profile(other), rtol=1e-12, atol=0)


def _either_discovered(one: MDP, other: MDP) -> bool:
    return order_is_discovered(one) or order_is_discovered(other)


def _states_seen(seen: Observations | None, problem: Problem) -> Array | None:
    """For each of the problem's states, the one that has its observation in ``seen``, or None."""
    ours = problem.observations
    if seen is None or not problem.from_environment or not same_space(seen.space, ours.space):
        return None
    if shows_index(seen) and shows_index(ours):  # these say no more than the states' numbers
        return None
    live = np.flatnonzero(~problem.mdp.terminal[: len(ours)])
    states = np.zeros(len(ours), dtype=np.intp)
    try:
        states[live] = seen.states_of(ours.batch(live))
    except ValueError:
        return None
    return states


def _warn_if_seen_otherwise(seen: Observations | None, problem: Problem, kind: str) -> None:
    if seen is None or seen is problem.observations:
        return
    states = _states_seen(seen, problem)
    live = np.flatnonzero(~problem.mdp.terminal[: len(problem.observations)])
    if states is not None and (states[live] != live).any():
        warn_user(_SEEN_OTHERWISE.format(kind=kind))


def _check_names(theirs: Names, ours: Names, kind: str) -> None:
    if theirs.named and ours.named and theirs.all != ours.all:
        index = next(i for i in range(ours.size) if theirs.name(i) != ours.name(i))
        raise ValueError(
            f"The {kind} is for another model: its {ours.kind} {index} is "
            f"{theirs.name(index)!r}, and this problem's is {ours.name(index)!r}. {_BY_NUMBER}"
        )
