"""Matching the rows that another release's ``solve`` wrote with states, by their values.

A name such as ``(x, 2)``, or a bare index, depends on the order in which a search found the
states. Among such namesakes, a row belongs to a state that has its value and in which its action
is optimal.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_flow

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.rows import hashed_rows, runs
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.exact.criteria import criterion_for
from planners.exact.evaluate import evaluate
from planners.exact.solve import solve
from planners.objective import Objective
from planners.policy.colours import Hashes, hashed_table
from planners.policy.renumbering import levels
from planners.solution import Solution
from planners.tabular_policy import TabularPolicy

States = Indices

_RELATIVE = 1e-9  # of the largest value
_MOST_PAIRS = 2**24  # of a state and a way to act, where ties were broken otherwise


class Unmatched(Exception):
    """The rows cannot be matched with the states. The message says why."""


def in_doubt(policy: Array, groups: States, mdp: MDP) -> Mask:
    """The states of the groups in which the order matters to a ``(steps, S, A)`` policy."""
    ways, used = _ways(policy), policy.any(axis=(0, 2))
    live = np.flatnonzero(used | ~mdp.terminal)
    typical = np.zeros(mdp.n_states, np.uint64)
    typical[groups[live]] = ways[live]
    return np.isin(groups, groups[live[ways[live] != typical[groups[live]]]])


def reordered(
    policy: Array,
    values: Floats,
    error_bound: float,
    groups: States,
    mdp: MDP,
    objective: Objective,
    *,
    ties: bool,
) -> Array:
    """``policy``, whose rows are for the states that have ``values`` under ``objective``.

    ``ties`` allows any match that keeps the policy optimal, which keeps its values.
    """
    doubted = in_doubt(policy, groups, mdp)
    rows = np.flatnonzero(doubted & policy.any(axis=(0, 2)))
    states = np.flatnonzero(doubted & ~mdp.terminal)
    if len(rows) != len(states) or np.isnan(values[rows]).any():
        raise Unmatched("it lacks the action or the value of some states")
    best = solve(mdp, objective=objective)
    slack = _RELATIVE * np.abs(best.values[np.isfinite(best.values)]).max(initial=0)
    slack += best.error_bound if np.isfinite(best.error_bound) else 0
    level = levels(np.stack([values[rows], best.values[states]]), slack + error_bound, 0)
    theirs, ours = hashed_rows(groups[rows], level[0]), hashed_rows(groups[states], level[1])
    if not np.array_equal(np.sort(theirs), np.sort(ours)):
        raise Unmatched("its values are not this model's")

    # Where all rows of one value act alike, any order will do. Elsewhere the actions decide.
    ways = _ways(policy)[rows]
    own = _ways(np.atleast_2d(best.policy)[:, :, None] == np.arange(mdp.n_actions))[states]
    by_way, by_own = np.lexsort((ways, theirs)), np.lexsort((own, ours))
    rows, kinds, ways, states = rows[by_way], theirs[by_way], ways[by_way], states[by_own]
    mixed = np.isin(kinds, kinds[1:][(np.diff(kinds) == 0) & (np.diff(ways) != 0)])
    unsettled = np.isin(kinds, kinds[mixed & (ways != own[by_own])])
    if unsettled.any():
        if not ties or error_bound > 1000 * slack:
            raise Unmatched("states of equal value have different actions in it")
        parts = rows[unsettled], states[unsettled], kinds[unsettled], ways[unsettled]
        rows[unsettled] = _optimal_match(policy, best, slack, *parts)
    matched = policy * ~doubted[:, None]
    matched[:, states] = policy[:, rows]
    if unsettled.any():
        _check_optimal(matched, best, 1000 * slack)
    return matched


def _ways(policy: Array) -> Hashes:
    """A hash of what the policy does in each state, at all steps."""
    found = np.zeros(policy.shape[1], np.uint64)
    for step in policy:
        found = hashed_rows(found, hashed_table(step.astype(np.float64).view(np.uint64)))
    return found


def _optimal_match(
    policy: Array,
    best: Solution,
    slack: float,
    rows: States,
    states: States,
    kinds: Hashes,
    ways: Hashes,
) -> States:
    """For each state, a row of its kind whose actions are optimal there, by a maximum flow.

    The rows are sorted by their kinds and ways, and each state has the kind of its position.
    """
    n = len(rows)
    firsts = np.flatnonzero(np.append(True, (np.diff(kinds) != 0) | (np.diff(ways) != 0)))
    low, high = kinds[firsts].searchsorted(kinds), kinds[firsts].searchsorted(kinds, "right")
    if (high - low).sum() > _MOST_PAIRS:
        raise Unmatched("too many states of equal value have different actions in it")
    state, way = np.repeat(np.arange(n), high - low), runs(low, high - low)
    for step, optimal in _optimal_actions(best, slack):
        fits = ~((policy[step, rows[firsts[way]]] > 0) & ~optimal[states[state]]).any(axis=1)
        state, way = state[fits], way[fits]
    m = len(firsts)
    source, sink = n + m, n + m + 1
    tails = np.concatenate([np.full(n, source), state, n + np.arange(m)]).astype(np.int32)
    heads = np.concatenate([np.arange(n), n + way, np.full(m, sink)]).astype(np.int32)
    room = np.append(np.ones(n + len(way)), np.diff(firsts, append=n)).astype(np.int32)
    found = maximum_flow(sp.csr_matrix((room, (tails, heads)), (sink + 1, sink + 1)), source, sink)
    if found.flow_value < n:
        raise Unmatched("states of equal value have different actions in it, not all optimal")
    chosen: States = rows[firsts[(found.flow[:n, n:source] > 0).nonzero()[1]]]
    return chosen


def _optimal_actions(best: Solution, slack: float) -> Iterator[tuple[int, Mask]]:
    """Each step, with the ``(S, A)`` actions that tie with the best there."""
    if not best.objective._depends_on_step:
        yield 0, best.optimal_actions | (best.q >= best.q.max(axis=1, keepdims=True) - slack)
        return
    for step, q, values in criterion_for(best.mdp, best.objective, brief=True).optimal_stages():
        yield step, best.mdp.feasible & (q >= values[:, None] - slack)


def _check_optimal(policy: Array, best: Solution, slack: float) -> None:
    actions = (policy if best.objective._depends_on_step else policy[0]).argmax(axis=-1)
    values = evaluate(best.mdp, TabularPolicy(actions), objective=best.objective).values
    if not np.allclose(values, best.values, rtol=0, atol=slack):
        raise Unmatched("states of equal value have different actions in it, not all optimal")
    warn_user(
        "The policy file is of another release, and states that share a value and several best "
        "actions may have exchanged those. No value under its objective changes."
    )
