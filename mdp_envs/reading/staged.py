"""Applying wrappers to a model that is held in stages. Importing this loads Numba."""

from collections.abc import Callable
from typing import cast

import numpy as np

from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Floats, Indices, Mask
from mdp_envs.mdp import MDP
from mdp_envs.mdp.access import stages_of, stored_transitions
from mdp_envs.mdp.stages import StagedMDP, edits
from mdp_envs.mdp.stages.products import Products, same_stages


def with_rewards(mdp: MDP, function: Callable[[Floats], Floats]) -> MDP | None:
    """``mdp`` with ``function`` applied to each step's reward, or None if that takes its table."""
    old = cast("StagedMDP", mdp)
    if (stages := edits.with_rewards(old._stages, function)) is None:
        return None
    return _like(old, StagedMDP(stages, old.initial, old._feasible_rows, old._states, old._actions))


def table_for_rewards(mdp: MDP) -> MDP:
    """``mdp`` with its table, or a refusal that says why a wrapper of rewards needs that."""
    try:
        return mdp._with_table()
    except ValueError as error:
        raise ValueError(
            "A wrapper changes the reward in a way that is not known to be a scale and a shift, so "
            "it needs each outcome of the model. Put the wrapper around the environment that the "
            f"model was made from, and tabulate that. {error}"
        ) from None


def with_actions(
    mdp: MDP, chosen: Indices, names: Names, feasible_among: Callable[[Mask, Indices], Mask]
) -> MDP:
    """The model whose action a is played as ``chosen[a]``."""
    old = cast("StagedMDP", mdp)
    rows = None if old._feasible_rows is None else feasible_among(old._feasible_rows, chosen)
    stages = edits.with_actions(old._stages, chosen)
    return _like(old, StagedMDP(stages, old.initial, rows, old._states, names))


def renumbered(mdp: MDP, indices: Indices, names: Names) -> MDP:
    """The model whose state ``indices[s]`` is ``s``. Numbers left over are terminal states."""
    old, initial = cast("StagedMDP", mdp), np.zeros(names.size)
    initial[indices] = old.initial
    stages = edits.renumbered(old._stages, indices, names.size)
    new = StagedMDP(stages, initial, old._feasible_rows, names, old._actions)
    new._rewards_are_means = old._rewards_are_means
    return new


def same_tables(one: MDP, other: MDP) -> bool | None:
    """Whether two models are the same, or None if only their tables can tell."""
    if one.n_actions != other.n_actions or not np.array_equal(one.initial, other.initial):
        return False
    mine, theirs = stages_of(one), stages_of(other)
    if mine and theirs and same_stages(mine, theirs):
        rows = [cast("StagedMDP", mdp)._feasible_rows for mdp in (one, other)]
        return rows[0] is rows[1] or np.array_equal(np.asarray(rows[0]), np.asarray(rows[1]))
    tables = "terminal", "r", "feasible"
    if not all(np.array_equal(getattr(one, name), getattr(other, name)) for name in tables):
        return False
    values, means, slack = np.random.default_rng(0).random(one.n_states), [], 0.0
    for mdp in (one, other):
        if stages := stages_of(mdp):
            products = Products(stages)
            means.append(products @ values)
            slack += 2 * products.rounding()
        else:
            means.append(stored_transitions(mdp) @ values)
    return False if np.abs(means[0] - means[1]).max() > slack else None


def _like(old: MDP, new: MDP) -> MDP:
    new._order_discovered, new._rewards_are_means = old._order_discovered, old._rewards_are_means
    return new
