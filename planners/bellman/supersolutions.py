"""Upper bounds on the total reward of a shortest-path problem.

If ``T u <= u`` and u is 0 in the ends, no proper policy earns more than u. Each function here finds
such a u in its own way and checks the inequality with its rounding, so no search is trusted. Each
returns the most by which u exceeds the given values, or ``inf``. docs/bounds.md has the proofs.
A ``system`` is the equations of the given policy, if the caller has them.
"""

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import graph
from planners.bellman.collapse import Collapsed, has_underflowed, merge, nodes_of
from planners.bellman.operator import BellmanOperator
from planners.bellman.shortest_path import EQUAL, best_round, levels, rounds
from planners.bellman.table import TableOperator
from planners.linalg.digraph import distances
from planners.linalg.rounding import EPS, size_of, up
from planners.linalg.system import System

_MARGIN = 2.0**-30  # of the largest residual: far above the rounding of the residuals' sums
# The arguments of `levels`. A coarse one is quick, but is loose where rare events compete.
_GAPS = (EQUAL, 1.0), (4 * EPS, 1.0), (2 * EPS, 1e-4)
_MOST_TRIES = 3
_MOST_MERGES = 8
_MOST_ROUNDS = 40


def excess(
    operator: TableOperator,
    ends: Mask,
    values: Floats,
    policy: Indices,
    goal: float,
    system: System | None = None,
) -> float:
    """Proven: no proper policy earns more than ``values`` plus this. ``policy`` must be proper.

    The cheapest method comes first, and the others are tried while the bound is above ``goal``.
    """
    bound = by_padding(operator, ends, values, policy, system)
    if bound <= goal or operator.gamma < 1:
        return bound
    bound = min(bound, up((ceiling(operator, ends) - values[~ends]).max()))
    if bound > goal and graph.has_free_steps(operator, ends):
        for gap, floor in _GAPS:
            if bound > goal:
                bound = min(bound, by_merging(operator, ends, values, policy, gap, floor))
    return max(bound, 0.0)


def distance(operator: BellmanOperator, ends: Mask, values: Floats, policy: Indices) -> float:
    """Proven by padding: the optimum and a proper ``policy`` are this near to ``values``."""
    above = by_padding(operator, ends, values, policy)
    return max(above, shortfall(operator.induced_chain(policy), ends, values))


def shortfall(
    chain: BellmanOperator, ends: Mask, values: Floats, system: System | None = None
) -> float:
    """Proven by padding: a proper chain earns at least ``values`` less this."""
    negated = chain.with_rewards(-chain.r, chain.reward_error)
    return by_padding(negated, ends, -values, np.zeros(len(ends), dtype=np.intp), system)


def ceiling(operator: TableOperator, ends: Mask) -> float:
    """A constant that no total exceeds. It is finite if only steps that may end have rewards."""
    live = ~ends[operator.owner]
    r = (operator.r if operator.reward_error is None else operator.r + operator.reward_error)[live]
    if not (r > 0).any():
        return 0.0
    if has_underflowed(operator):
        return np.inf
    ending = operator.expect(ends.astype(np.float64))[live]
    return up((r[r > 0] / ending[r > 0]).max() * (1 + operator.rounding))


def by_padding(
    operator: BellmanOperator,
    ends: Mask,
    values: Floats,
    policy: Indices,
    system: System | None = None,
) -> float:
    """``u = values + w``, where w is the most that advantages, errors and a margin add up to.

    This fails where tied actions can go on for some 1e14 steps or more.
    """
    if ends.all():
        return 0.0
    shaped, live = operator.shaped(values), ~ends[operator.owner]
    advantage, error = shaped.r, np.asarray(shaped.reward_error)
    margin = _MARGIN * (np.abs(advantage) + error)[operator.rows(policy)][~ends].max()
    for _ in range(_MOST_TRIES):
        padded = operator.with_rewards((advantage + 3 * error + margin) * live)
        for found in rounds(padded, ends, policy, slack=margin / 4, system=system):
            if found.number > _MOST_ROUNDS or not found.system.refinable():
                return np.inf
        left, doubt = shaped.advantages(found.values)
        worst = (left + doubt)[live].max()
        if worst <= 0:
            return max(float(found.values.max()), 0.0)
        policy, system, margin = found.policy, found.system, 4 * (margin + worst)
    return np.inf


def by_merging(
    operator: TableOperator,
    ends: Mask,
    values: Floats,
    policy: Indices,
    gap: float,
    floor: float = 1.0,
) -> float:
    """Let states on one of the `levels` use each other's actions, and bound that model.

    The relaxed model earns no less. Steps between merged states take no time in it, so padding
    works there. Solving it can bring further values together, which are then merged too.
    """
    node, upper = np.arange(operator.n_states), values
    for count in range(_MOST_MERGES):
        merging = nodes_of(levels(upper, ends, gap, floor))
        if count and merging.max() + 1 == operator.n_states:
            break
        if (merged := merge(operator, ends, merging)) is None:
            return np.inf
        policy = _nearest_exits(operator, ends, policy, merged)
        ends = np.bincount(merging, ends) > 0
        operator, node = merged.operator, merging[node]
        slack = gap * floor * size_of(upper) / 4
        found = best_round(rounds(operator, ends, policy, slack=slack), _MOST_ROUNDS)
        upper, policy = found.values, found.policy
        if not np.isfinite(upper).all():
            return np.inf
    return up(
        by_padding(operator, ends, upper, policy, found.system)
        + max((upper[node] - values).max(), 0)
    )


def _nearest_exits(
    operator: TableOperator, ends: Mask, policy: Indices, merged: Collapsed
) -> Indices:
    """A proper policy for the nodes: each acts as its state that is fewest moves from an end."""
    moves = distances(operator.induced_chain(policy).sparse.T, ends)
    order = np.argsort(moves, kind="stable")
    nearest = order[np.unique(merged.node[order], return_index=True)[1]]
    row_of = np.empty(len(operator.r), dtype=np.intp)
    row_of[merged.origin] = np.arange(len(merged.origin))
    return row_of[operator.rows(policy)[nearest]] - merged.operator.starts[:-1]
