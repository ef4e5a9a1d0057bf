"""Applying the pure functions of wrappers to a model, its observations and its actions."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from gymnasium import spaces

from mdp_envs.internal.messages import Message
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Floats, Indices, Mask
from mdp_envs.internal.wrappers import Effect, is_vectorised, space_of
from mdp_envs.mdp import MDP
from mdp_envs.mdp.access import n_observed, stages_of, states_of
from mdp_envs.mdp.outcomes import OutcomeTable
from mdp_envs.observations import (
    IndexObservations,
    ListedObservations,
    Observations,
    OneHotObservations,
)
from mdp_envs.observations.actions import Actions
from mdp_envs.observations.columns import parts
from mdp_envs.observations.layout import Layout

Function = Callable[[Any], Any]
# A Discrete space may have values that no state shows. Each becomes a state, up to these limits.
_MOST_STATES_PER_STATE, _ALWAYS_RENUMBERED = 10, 100_000


def composed(functions: Sequence[Function]) -> Function:
    """The function that applies ``functions`` in turn."""
    if len(functions) == 1:
        return functions[0]
    return lambda value: reduce(lambda result, function: function(result), functions, value)


def observed(
    seen: Observations, effects: Sequence[Effect], function: Function, terminal: Mask
) -> Observations:
    """What a run of observation wrappers, which together apply ``function``, make of ``seen``."""
    wrapper = effects[-1].wrapper
    space = space_of(wrapper, "observation")
    one_hot = seen.are_indices or isinstance(seen, OneHotObservations)
    new: Observations
    if one_hot and all(effect.flattens for effect in effects):
        new = OneHotObservations(space.shape[0], space.dtype).first(len(seen))
    else:
        try:
            new = ListedObservations(space, map(function, seen), terminal[: len(seen)])
        except ValueError as error:
            raise ValueError(f"{type(wrapper).__name__}: {error}") from None
    new.layout = seen.layout
    return new


def normalised(seen: Observations, effect: Effect) -> Observations:
    """``seen`` as a normalising wrapper shows it, by its statistics as they stand."""
    space, rescalings = space_of(effect.wrapper, "observation"), effect.function()
    shapes = [{path: part.shape for path, part in parts(s)} for s in (space, seen.space)]
    if shapes[0] != shapes[1]:
        problem = (
            f"The statistics of {type(effect.wrapper).__name__} are for the observation space "
            f"{space}, but the problem has {seen.space}. Pass the environment that the agent was "
            "trained on, with its keywords, such as observation='coordinates'."
        )
        raise ValueError(Message(problem, "observation"))
    if is_vectorised(effect.wrapper):  # it is shown batches, which have the type of their space
        dtypes = {path: part.dtype for path, part in parts(seen.space)}
        rescalings = {
            path: lambda values, at, f=function, dtype=dtypes[path]: f(values.astype(dtype), at)
            for path, function in rescalings.items()
        }
    return seen.listed().rescaled(space, rescalings)


def new_rewards(rewards: Floats, function: Function) -> Floats:
    """``function`` of each reward. It is called once for each distinct value."""
    values, places = np.unique(rewards, return_inverse=True)
    returned = [np.asarray(function(value)) for value in values.tolist()]
    results = np.array([each.item() if each.size == 1 else np.nan for each in returned], float)
    if not np.isfinite(results).all():
        first = np.isfinite(results).argmin()
        raise ValueError(
            f"A wrapper turns the reward {values[first]:g} into {returned[first]}. "
            "Make it one finite number."
        )
    return results[places.reshape(rewards.shape)]


def with_rewards(mdp: MDP, function: Function) -> MDP:
    """``mdp`` with ``function`` applied to each outcome's own reward."""
    if stages_of(mdp):
        from mdp_envs.reading import staged

        if (
            changed := staged.with_rewards(mdp, partial(new_rewards, function=function))
        ) is not None:
            return changed
        mdp = staged.table_for_rewards(mdp)
    outcomes = mdp._outcomes and mdp._outcomes.with_rewards(partial(new_rewards, function=function))
    paying = outcomes if outcomes and "reward" in outcomes.columns else None
    if mdp._transition_rewards is None and paying is None:
        r = mdp.r.copy()
        r[~mdp.terminal] = new_rewards(r[~mdp.terminal], function)
        return _rebuilt(mdp, outcomes, r=r)
    table = mdp.transition_rewards.copy()
    single = np.repeat(~mdp.terminal, mdp.n_actions).repeat(np.diff(table.indptr))
    if paying is not None:
        found = paying.find_entries(table)
        table.data[found >= 0] = paying.mean_rewards()[found[found >= 0]]
        single &= found < 0
    table.data[single] = new_rewards(table.data[single], function)
    return _rebuilt(mdp, outcomes, r=table)


def with_actions(mdp: MDP, old: Actions, new: Actions, function: Function) -> tuple[MDP, Actions]:
    """The model whose action a is played as ``function(new[a])``, and its actions with names."""
    played = [function(action) for action in new]
    try:
        chosen = old.indices_of(played)
    except ValueError as error:
        raise ValueError(f"A wrapper passes on an action that cannot be played: {error}") from None
    words = mdp.action_names or old.names
    actions = Actions(new.space, words and [words[a] for a in chosen.tolist()])
    if np.array_equal(chosen, np.arange(len(old))):
        return mdp, actions
    distinct = mdp.action_names and len(set(chosen.tolist())) == len(chosen)
    names = Names("action", len(chosen), actions.names if distinct else None)
    if stages_of(mdp):
        from mdp_envs.reading import staged

        return staged.with_actions(mdp, chosen, names, _feasible_among), actions
    feasible = _feasible_among(mdp.feasible, chosen)
    rows = (np.arange(mdp.n_states)[:, None] * len(old) + chosen).ravel()
    P, r = mdp.transitions[rows], _rewards_in(mdp, rows)
    r = r if sp.issparse(r) else r.reshape(feasible.shape)
    outcomes = mdp._outcomes and mdp._outcomes.of_rows(rows)
    return _rebuilt(mdp, outcomes, P=P, r=r, feasible=feasible, action_names=names), actions


def _feasible_among(before: Mask, chosen: Indices) -> Mask:
    """Which of the ``chosen`` actions are feasible.

    A model plays an infeasible action as the first feasible one. Where the wrapper changes which
    that is, such an action is a choice of its own, and so it counts as feasible.
    """
    feasible = before.take(chosen, axis=1)
    feasible[chosen[feasible.argmax(axis=1)] != before.argmax(axis=1)] = True
    return feasible


def numbered_by_observation(mdp: MDP, seen: Observations) -> Indices | None:
    """A new index for each state, where ``Discrete`` observations tell the state and are not it.

    A terminal state that looks like another comes after those that observations number.
    """
    space = seen.space
    if not isinstance(space, spaces.Discrete) or space.start or seen.are_indices:
        return None
    n, values = int(space.n), seen.batch(np.arange(len(seen))).astype(np.intp)
    roomy = n > max(_MOST_STATES_PER_STATE * len(seen), _ALWAYS_RENUMBERED)
    if roomy or values.min() < 0 or values.max() >= n or not seen.fully_observed:
        return None
    own = np.zeros(mdp.n_states, dtype=bool)
    own[seen.states_of(values)] = True
    indices = n - 1 + np.cumsum(~own)
    indices[own] = values[own[: len(seen)]]
    return indices


def renumbered(mdp: MDP, seen: Observations, indices: Indices) -> tuple[MDP, Observations]:
    """The model whose state ``indices[s]`` is ``s``. Numbers left over are terminal states."""
    n = int(seen.space.n)  # type: ignore[attr-defined]
    S = max(n, int(indices.max()) + 1)
    old, used = np.zeros(S, dtype=np.intp), np.zeros(S, dtype=bool)
    old[indices], used[indices] = np.arange(mdp.n_states), True
    size = S - (mdp.n_states - len(seen))
    names = states_of(mdp).take(old[:size]) if used.all() else Names("state", size, None)
    names = names.with_end() if size < S else names
    if stages_of(mdp):
        from mdp_envs.reading import staged

        model = staged.renumbered(mdp, indices, names)
    else:
        model = _renumbered_table(mdp, indices, old, used, names)
    new: Observations = IndexObservations(n)
    if size > n:
        values = np.append(np.arange(n), seen.batch(old[n:size]))
        new = ListedObservations(seen.space, values.tolist(), model.terminal[:size])
    new.layout = seen.layout.take(old[:size]) if seen.layout and used.all() else None
    return model, new


def _renumbered_table(mdp: MDP, indices: Indices, old: Indices, used: Mask, names: Names) -> MDP:
    S, A = len(old), mdp.n_actions
    rows = (old[:, None] * A + np.arange(A)).ravel()

    def moved(table: sp.csr_array) -> sp.csr_array:
        data = np.where(np.repeat(used, A).repeat(np.diff(table.indptr)), table.data, 0)
        return sp.csr_array((data, indices[table.indices], table.indptr), shape=(S * A, S))

    r = _rewards_in(mdp, rows)
    return _rebuilt(
        mdp,
        mdp._outcomes and mdp._outcomes.of_rows(rows).renumbered(indices),
        P=moved(mdp.transitions[rows]),
        r=moved(r) if sp.issparse(r) else np.where(used[:, None], r.reshape(S, A), 0),
        initial=np.where(used, mdp.initial[old], 0),
        terminal=mdp.terminal[old] | ~used,
        feasible=mdp.feasible[old],
        state_names=names,
    )


def with_layout(seen: Observations, mdp: MDP, layout: Layout | None) -> Observations:
    """A copy of ``seen`` that has ``layout``, and leaves out an added end state."""
    seen = copy(seen.first(n_observed(mdp)))
    seen.layout = layout or seen.layout
    return seen


def _rewards_in(mdp: MDP, rows: Indices) -> Floats | sp.csr_array:
    """The rewards of some rows, per transition if the model has them so."""
    return mdp.r.ravel()[rows] if mdp._transition_rewards is None else mdp.transition_rewards[rows]


def _rebuilt(mdp: MDP, outcomes: OutcomeTable | None, **changes: Any) -> MDP:
    """Unlike ``mdp.replace``, this may change the numbers of states and actions."""
    kept: dict[str, Any] = {
        "P": mdp._stored if "P" in changes or sp.issparse(mdp._stored) else mdp.P,
        "initial": mdp.initial,
        "terminal": mdp.terminal,
        "feasible": mdp.feasible,
        "state_names": mdp._states,
        "action_names": mdp._actions,
    }
    new = MDP(**kept | changes)
    new._order_discovered = mdp._order_discovered and "state_names" not in changes
    new._keep_outcomes(outcomes, mdp._rewards_are_means)
    return new
