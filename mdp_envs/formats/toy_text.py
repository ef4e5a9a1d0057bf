"""Gymnasium's toy-text tables: ``P[s][a]`` lists ``(probability, next state, reward, ended)``."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from mdp_envs.formats.outcomes import Outcomes, assemble, read_outcome
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.names import Names
from mdp_envs.internal.scalars import a_kind
from mdp_envs.internal.types import Floats
from mdp_envs.mdp import MDP
from mdp_envs.mdp.arguments import read_initial

Table = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
SAY_WHERE = "Say where they start with from_env(env, initial=...)."


def to_toy_text(mdp: MDP) -> Table:
    """The table ``P[s][a]`` of lists of ``(probability, next state, reward, terminated)``.

    It has plain Python numbers, and every action in every state of ``mdp``: an infeasible action
    has the outcomes of the state's first feasible one, just as ``step`` plays it. Outcomes that
    share a next state have their own rewards. A table has no place for noise on a reward, and marks
    a tabulated environment's truncations as terminated.
    """
    if not isinstance(mdp, MDP):
        raise TypeError(f"mdp is {a_kind(mdp)}. Give an MDP, such as from_env(env).")
    every = Outcomes.of(mdp._with_table())
    columns = every.probability, every.target, every.reward, every.terminated
    entries = list(zip(*(column.tolist() for column in columns), strict=True))
    cuts, A = every.origin.searchsorted(np.arange(mdp.r.size + 1)).tolist(), mdp.n_actions
    return {
        s: {a: entries[cuts[s * A + a] : cuts[s * A + a + 1]] for a in range(A)}
        for s in range(mdp.n_states)
    }


def from_table(
    table: Any,
    env: object,
    initial: object,
    normalize: bool,
    new_rewards: Callable[[Floats], Floats] | None = None,
) -> MDP:
    """The MDP of a toy-text table, with the sizes of the spaces of ``env`` if it has any.

    ``new_rewards`` changes the array of the outcomes' rewards before any are merged.
    """
    S = int(getattr(getattr(env, "observation_space", None), "n", len(table)))
    A = getattr(getattr(env, "action_space", None), "n", None)
    found: list[tuple[int, int, int, float, float, bool, int]] = []
    for s, row in _numbered(table, "P", "state", S):
        for a, listed in _numbered(row, f"P[{s}]", "action", A):
            for _, outcome in _numbered(listed, f"P[{s}][{a}]", "outcome", None):
                try:
                    probability, target, reward, ended = read_outcome(outcome)
                except ValueError as error:
                    raise ValueError(f"P[{s}][{a}]: {error}") from None
                _check_index(target, f"P[{s}][{a}]", "next state", S)
                found.append((s, a, int(target), probability, reward, ended, len(found)))
    if not found:
        raise ValueError("The table P is empty. A model needs at least one state and one action.")
    outcomes = Outcomes(*map(np.array, zip(*found, strict=True)))
    states = Names("state", S, None)
    actions = Names("action", int(outcomes.action.max() + 1 if A is None else A), None)
    start = None if initial is None else read_initial(initial, states, np.zeros(S, bool), normalize)
    if new_rewards is not None:
        outcomes = _with_rewards(outcomes, new_rewards, start)
    mdp = assemble(
        outcomes,
        states,
        actions,
        initial=start,
        normalize=normalize,
        place=lambda some: f"P[{some.state[0]}][{some.action[0]}]",
    )
    if initial is None and np.count_nonzero(mdp.initial) > 1:
        name = "A bare table" if env is None else type(env).__name__
        warn_user(
            f"{name} has no initial_state_distrib, so episodes are taken to start uniformly. "
            + SAY_WHERE
        )
    return mdp


def _with_rewards(
    outcomes: Outcomes, new_rewards: Callable[[Floats], Floats], initial: Floats | None
) -> Outcomes:
    # A table marks a terminal state by self-loops that end with reward 0. Unless an episode starts
    # there, or gets there without ending, they are never played, so no wrapper sees that reward.
    state, target, ends = outcomes.state, outcomes.target, outcomes.terminated
    starts = (
        np.setdiff1d(state, target[target != state]) if initial is None else initial.nonzero()[0]
    )
    other = state[~ends | (target != state) | (outcomes.reward != 0)]
    marks = ~np.isin(state, np.concatenate([starts, target[~ends], other]))
    played = (outcomes.probability > 0) & np.isfinite(outcomes.reward) & ~marks
    rewards = outcomes.reward.copy()
    rewards[played] = new_rewards(rewards[played])
    return replace(outcomes, reward=rewards)


def _numbered(level: object, place: str, kind: str, size: int | None) -> Iterable[tuple[int, Any]]:
    """The entries of one level of a table, which is a dict or a list, with their numbers."""
    if not isinstance(level, Mapping | list | tuple):
        raise TypeError(
            f"{place} is {level!r:.80}, but must be a dict or a list with one entry for each "
            f"{kind}. For an array of probabilities, use mdp_envs.MDP."
        )
    for key, entry in level.items() if isinstance(level, Mapping) else enumerate(level):
        _check_index(key, place, kind, size)
        yield int(key), entry


def _check_index(index: object, place: str, kind: str, size: int | None) -> None:
    if type(index) is not int and not isinstance(index, Integral):
        raise ValueError(
            f"{place} has the {kind} {index!r}, but a toy-text table counts them from 0. "
            "For other names, use mdp_envs.from_function."
        )
    if int(index) < 0 or (size is not None and int(index) >= size):
        allowed = "count from 0" if size is None else f"are 0 to {size - 1}"
        raise ValueError(f"{place} has the {kind} {index}, but they {allowed}. Fix the table.")
