"""Policy iteration for stochastic shortest paths (Bertsekas and Tsitsiklis, 1991).

A policy is proper if it reaches an end from every state, and every other policy must have the value
-inf somewhere. Values are 0 in the ends. A discount makes every policy proper. Without one,
the operator must be a table, whose graph tells which are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import graph
from planners.bellman.evaluation import chain_values, noise_in
from planners.bellman.iteration import iterate_policies
from planners.bellman.operator import BellmanOperator
from planners.bellman.shortcuts import shortcuts_of
from planners.bellman.table import require_table
from planners.linalg.digraph import reachable
from planners.linalg.rounding import EPS, size_of
from planners.linalg.system import System

EQUAL = 2.0**-43  # relative: values this near may differ by the rounding of a solve alone
_SWEEPS = 3  # pairs a round where steps are free: tuned on slippery grids of 10,000 states


@dataclass(frozen=True, eq=False)
class ProperPolicy:
    """A proper policy with its values, which are ``base + rest``, and its chain's equations."""

    policy: Indices
    system: System
    rest: Floats
    base: Floats | float
    operator: BellmanOperator  # under which the policy's values are ``rest``
    number: int

    @cached_property
    def values(self) -> Floats:
        return self.base + self.rest

    @cached_property
    def steps(self) -> float:
        """Roughly, the longest expected time to an end."""
        return float(self.system.solve(np.ones(len(self.rest)), 1e-2).max())


def rounds(
    operator: BellmanOperator,
    ends: Mask,
    policy: Indices,
    *,
    slack: float = 0.0,
    step_cost: float = 0.0,
    two_terms: bool = False,
    direct: bool = False,
    system: System | None = None,
) -> Iterator[ProperPolicy]:
    """Policy iteration from a proper ``policy``, on the model in which each step also costs.

    An action replaces another only if it is better by ``slack``. With ``two_terms`` each value is
    a sum of two floats, which shows improvements far below the rounding of one. ``system`` is the
    equations of the first policy, if the caller has them.
    """
    number, live = 0, ~ends[operator.owner]
    free = operator.gamma == 1 and graph.has_free_steps(operator, ends)

    def evaluate(policy: Indices) -> ProperPolicy:
        nonlocal system, number
        chain, number = operator.induced_chain(policy), number + 1
        if system is None or number > 1:
            fresh = chain.system(ends, direct=direct)
            system = (fresh.likely_slow() if free else fresh).learn_from(system, 1)
        base: Floats | float = 0.0
        model = operator
        if two_terms:
            base = levelled(system.solve(chain.r - step_cost), ends)
            model = operator.shaped(base)
        if step_cost:
            model = model.with_rewards(model.r - step_cost * live, model.reward_error)
        rest = chain_values(chain.with_rewards(model.r[model.rows(policy)]), system)
        return ProperPolicy(policy, system, rest, base, model, number)

    def improve(found: ProperPolicy) -> Indices:
        model, values, policy = found.operator, found.rest, found.policy
        if operator.is_chain or not np.isfinite(values).all():
            return policy
        noise = slack + step_cost / 4 + noise_in(values, found.system)
        better = np.where(ends, policy, model.improve(values, policy, noise).policy)
        if np.array_equal(better, policy):
            return policy
        if (swept := _swept(model, ends, values, _SWEEPS if step_cost else 1)) is not values:
            better = np.where(ends, policy, model.improve(swept, better, noise).policy)
        return proper(operator, ends, better, policy)

    return iterate_policies(policy, evaluate, improve)


def best_round(found: Iterator[ProperPolicy], most: float = np.inf) -> ProperPolicy:
    """The last of at most so many rounds, or an earlier one if rounding has led to a worse."""
    best = next(found)
    for later in found:
        loss = best.values - later.values
        if not loss.max() > max(-loss.min(), 64 * EPS * size_of(best.values)):
            best = later
        if later.number >= most:
            break
    return best


def proper(operator: BellmanOperator, ends: Mask, policy: Indices, otherwise: Indices) -> Indices:
    """``policy`` where it can reach an end, and elsewhere the proper policy ``otherwise``."""
    if operator.gamma < 1:
        return policy
    chain = require_table(operator.induced_chain(policy), "Finding a policy that ends")
    return np.where(reachable(chain.sparse.T, ends), policy, otherwise)


def levels(values: Floats, ends: Mask, gap: float = EQUAL, floor: float = 1.0) -> Indices:
    """Label the states, by ascending value, with a new label after each step of more than ``gap``.

    ``gap`` is relative to the value, or to ``floor`` times the largest if that is more. An end
    gets -1.
    """
    states = np.flatnonzero(~ends)
    states = states[np.argsort(values[states], kind="stable")]
    ascending, labels = values[states], np.full(len(values), -1)
    gaps = gap * np.maximum(np.abs(ascending), floor * size_of(values))
    labels[states] = np.cumsum(np.diff(ascending, prepend=ascending[:1]) > gaps)
    return labels


def levelled(values: Floats, ends: Mask) -> Floats:
    """``values``, with those that are equal but for rounding raised to the largest of them."""
    labels = levels(values, ends)
    tops = np.full(labels.max() + 2, -np.inf)
    np.maximum.at(tops, labels, values)
    return tops[labels]


def _swept(operator: BellmanOperator, ends: Mask, values: Floats, pairs: int) -> Floats:
    """The values after Gauss–Seidel sweeps, unless those move an end that other states enter."""
    swept, shortcuts = values, shortcuts_of(operator)
    for _ in range(pairs):
        swept = shortcuts.relax(swept)
    moved = ends & (swept != values)
    misled = moved.any() and (graph.can_enter(operator, moved) & ~ends[operator.owner]).any()
    return values if misled else swept
