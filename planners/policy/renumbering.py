"""Carrying a policy between two models that are one but for the numbers of their states."""

from typing import Any

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.rows import hashed_rows
from mdp_envs.internal.types import Array, Indices
from mdp_envs.mdp.access import order_is_discovered, states_of
from planners.policy.colours import Hashes, colours, hashed_table
from planners.tabular_policy import TabularPolicy

_RELATIVE, _NEGLIGIBLE = 1e-10, 1e-13  # of a number itself, and of the largest reward


def renumbered(
    policy: Array,
    home: MDP,
    mdp: MDP,
    looks: tuple[Hashes, Hashes] | None = None,
    *,
    rewards: bool = True,
) -> Array | None:
    """``policy``, which is for ``home``, in the order of ``mdp``. None if the models differ.

    States that match have the same probabilities and, if asked, ``looks`` and ``rewards``, all
    but for their last bits. It is a ValueError if the policy differs among several that match.
    """
    if home.r.shape != mdp.r.shape or home.transitions.nnz != mdp.transitions.nnz:
        return None
    own = _kinds(home.initial, mdp.initial)
    if rewards:
        paid = _kinds(home.r, mdp.r, _NEGLIGIBLE * np.abs(mdp.r).max())
        own = [hashed_rows(x, hashed_table(y)) for x, y in zip(own, paid, strict=True)]
    if looks is not None:
        own = list(map(hashed_rows, own, looks))
    chances = _kinds(home.transitions.data, mdp.transitions.data)
    tables = (
        (first, chance, x.transitions.indices, x.transitions.indptr, x.terminal, x.feasible)
        for x, first, chance in zip((home, mdp), own, chances, strict=True)
    )
    if all(map(np.array_equal, *tables)):
        return policy
    theirs, ours = map(colours, (home, mdp), own, chances)
    from_order, to_order = np.argsort(theirs), np.argsort(ours)
    if not np.array_equal(theirs[from_order], ours[to_order]):
        return None
    axis = int(not TabularPolicy(policy).is_stationary)
    twins = np.flatnonzero((np.diff(theirs[from_order]) == 0) & ~home.terminal[from_order[1:]])
    if (policy.take(from_order[twins], axis) != policy.take(from_order[twins + 1], axis)).any():
        raise ValueError(
            "The policy is for this model with its states in another order, and it acts "
            "differently in states that nothing tells apart, so they cannot be matched. Compute "
            "it again for this problem."
        )
    return policy.take(from_order[np.argsort(to_order)], axis)


def same_names(home: MDP, mdp: MDP) -> bool:
    """Whether the states have the same names in the same order, and no search gave them out."""
    return home.state_names == mdp.state_names and namesakes(home) is None


def names_as_looks(home: MDP, mdp: MDP) -> tuple[Hashes, Hashes] | None:
    """A number for each state's name, if both models have the same ones and they tell the state."""
    theirs, ours = home.state_names or (), mdp.state_names or ()
    if not ours or set(theirs) != set(ours) or namesakes(home) is not None:
        return None
    numbers = dict(zip(ours, range(len(ours)), strict=True))
    return np.fromiter(map(numbers.get, theirs), np.uint64), np.arange(len(ours), dtype=np.uint64)


def namesakes(mdp: MDP) -> Indices | None:
    """A group for each state, within which only the order of a search gives out the names.

    Tabulation calls states that look alike ``x``, ``(x, 2)`` and so on, and leaves them unnamed
    if their observations are wide. The result is None if no name depends on that order.
    """
    names = states_of(mdp)
    if not order_is_discovered(mdp):
        return None
    if not names.named:
        return np.zeros(mdp.n_states, np.intp)
    known: dict[Any, int] = dict(zip(names.all or (), range(names.size), strict=True))
    groups = np.array(
        [
            known.get(name[0], state) if _is_counted(name) else state
            for name, state in known.items()
        ],
        np.intp,
    )
    return groups if (groups != np.arange(names.size)).any() else None


def levels(values: Array, slack: float, relative: float = _RELATIVE) -> Indices:
    """An integer for each number, which is the same for numbers that are close.

    The numbers are split at the gaps between them, so no rounding can part two neighbours.
    """
    distinct = np.unique(values)
    with np.errstate(invalid="ignore"):
        sizes = np.minimum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
        apart = ~(np.diff(distinct) <= slack + relative * sizes)
    found: Indices = np.append(0, apart.cumsum())[distinct.searchsorted(values)]
    return found


def _kinds(one: Array, other: Array, slack: float = 0) -> list[Array]:
    return list(levels(np.stack([one, other]), slack))


def _is_counted(name: Any) -> bool:
    return type(name) is tuple and len(name) == 2 and type(name[1]) is int and name[1] > 1
