"""The proven optimum of a stochastic shortest path, by a policy that ends as soon as it can.

Where actions tie, policy iteration can drift to policies that take 1e20 steps, which no float can
evaluate and no user wants. So each step is given a tiny cost. The policy's values then bound the
optimum from below, and a supersolution bounds it from above. While the two are apart, the cost is
lowered and the arithmetic is made more precise.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, takewhile

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import chain_bounds, graph, high_precision, supersolutions
from planners.bellman.evaluation import chain_values
from planners.bellman.shortest_path import ProperPolicy, best_round, proper, rounds
from planners.bellman.table import TableOperator
from planners.exact.criteria.answer import Answer, attainable
from planners.exact.criteria.inexact_policy_iteration import inexact_policy_iteration
from planners.linalg.rounding import require_finite, size_of, up
from planners.linalg.system import System

# Each step's cost, as a share of the largest value. The first is above the rounding of a value.
_STEP_COSTS = 1e-13, 1e-19, 1e-26
_WARM_DISCOUNT = 1 - 1e-9
_QUICK = 1e7  # steps
_MANY_STATES = 600
_LARGEST = float(np.finfo(np.float64).max)
_MOST_ROUNDS = 60
_DELAY_FACTOR, _DELAY = 2, 100  # how much longer an episode may get for the sake of exact ties
_WORTH_DECIMALS = 5e-7  # without a tol, a relative bound below this is kept as it is


def proper_optimum(
    operator: TableOperator, ends: Mask, tol: float | None, *, direct: bool = False
) -> Answer:
    """The best proper policy with its values, proven to ``tol`` or as far as can be."""
    if chain_bounds.has_no_rewards(operator, ends):
        lowest = np.zeros(len(ends), dtype=np.intp)
        policy = proper(operator, ends, lowest, graph.toward(operator, ends))
        return Answer(np.zeros(len(ends)), policy, 0.0, iterations=1)
    if operator.is_chain:
        found = next(rounds(operator, ends, np.zeros(len(ends), dtype=np.intp), direct=direct))
        only = _evaluated(operator, ends, found.policy, found.values, tol, found.system)
        require_finite(size_of(only.values))
        return only
    best, upper, count = None, np.full(len(ends), np.inf), 0
    for answer, bounds in _attempts(operator, ends, tol, direct):
        count, upper = count + answer.iterations, np.minimum(upper, bounds)
        overflows = best is None or not np.isfinite(best.values).all()
        if best is None or overflows or answer.is_better_than(best, attainable(tol, best.values)):
            best = answer
        bound = max(best.bound, up((upper - best.values).max()))
        if bound <= attainable(tol, best.values):
            break
    assert best is not None
    if best.values.min() == -np.inf and upper.min() > -_LARGEST:
        raise ValueError(
            "The values of the best policy that was found overflow float64, as its episodes are "
            "astronomically long. Use a discount or a horizon."
        )
    require_finite(size_of(best.values))
    return replace(best, bound=bound, iterations=count)


def hastened(operator: TableOperator, ends: Mask, best: Answer, tol: float | None) -> Answer:
    """``best`` with a policy that ends sooner, if that is proven to meet the tolerance too."""
    cost = _STEP_COSTS[0] * size_of(best.values)
    search = rounds(operator, ends, best.policy, step_cost=cost)
    found = _without_cost(operator, best_round(search, _MOST_ROUNDS))
    quick = _evaluated(operator, ends, found.policy, found.values, tol, found.system)
    bound = max(best.bound, up(quick.bound + size_of(quick.values - best.values)))
    close = bound <= max(best.bound, attainable(tol, best.values))
    return replace(best, policy=quick.policy, bound=bound) if close else best


def first_policy(operator: TableOperator, ends: Mask) -> Indices:
    """A proper policy. Heading for the nearest end can take too long for float64 to evaluate."""
    policy = graph.toward(operator, ends)
    induced = replace(operator, gamma=_WARM_DISCOUNT).induced_chain(policy)
    if induced.system(ends).solve(np.ones(len(ends)), 1e-2).max() < _QUICK:
        return policy
    return _discounted_optimum(operator, ends, policy)


def best_policy(operator: TableOperator, ends: Mask) -> ProperPolicy:
    """The optimum without proof, for a problem in which every step has a cost."""
    return best_round(rounds(operator, ends, first_policy(operator, ends)))


def _attempts(
    operator: TableOperator, ends: Mask, tol: float | None, direct: bool
) -> Iterator[tuple[Answer, Floats]]:
    """Policies with their own proven values, and upper bounds, cheapest first."""
    free = graph.has_free_steps(operator, ends)
    if free and operator.n_states > _MANY_STATES:  # improvements could creep along a corridor
        policy = _discounted_optimum(operator, ends, graph.toward(operator, ends))
    else:
        policy = first_policy(operator, ends)
    # A price that only forbids an action must not set the scale.
    scale = size_of(operator.best(operator.r)[~ends]) or size_of(operator.r[operator.rows(policy)])
    answer, excess = Answer(np.zeros(len(ends)), policy), np.inf
    for stage, share in enumerate(_STEP_COSTS):
        cost, precise = share * scale if free else 0.0, stage > 0
        search = rounds(operator, ends, policy, step_cost=cost, two_terms=precise, direct=direct)
        found = best_round(search, _MOST_ROUNDS + (0 if precise else operator.n_states))
        count, found = found.number, _without_cost(operator, found) if cost or precise else found
        if not precise:
            found = _lowest_tied(operator, ends, found, direct)
        elif (found.values - answer.values).max() <= attainable(tol, answer.values) / 4:
            continue  # the same values would get the same bound
        policy, values, excess = found.policy, found.values, np.inf
        if np.isfinite(values).all():
            goal = attainable(tol, values)
            excess = supersolutions.excess(operator, ends, values, policy, goal, found.system)
        answer = _evaluated(operator, ends, policy, values, tol, found.system, excess)
        upper = np.where(excess < np.inf, np.nextafter(values + excess, np.inf), np.inf)
        yield replace(answer, iterations=count), upper
        scale = size_of(answer.values)
        if (precise and not free) or scale == np.inf:
            break
    if tol is None and max(answer.bound, excess) <= _WORTH_DECIMALS * scale < np.inf:
        return
    for upper, better in high_precision.upper_values(operator, ends, policy, scale):
        yield (answer := _evaluated(operator, ends, better, upper, tol)), upper
        if upper.min() <= -_LARGEST or (upper - answer.values).max() <= 2 * answer.bound < np.inf:
            return


def _without_cost(operator: TableOperator, found: ProperPolicy) -> ProperPolicy:
    values = chain_values(operator.induced_chain(found.policy), found.system)
    return replace(found, rest=values, base=0.0, operator=operator)


def _discounted_optimum(operator: TableOperator, ends: Mask, otherwise: Indices) -> Indices:
    """The optimum under a discount near 1, or ``otherwise`` where it is better."""
    r = np.where(ends[operator.owner], 0, operator.r)
    found = inexact_policy_iteration(replace(operator, r=r, gamma=_WARM_DISCOUNT), None)
    policy = proper(operator, ends, np.where(ends, otherwise, found.policy), otherwise)
    if r.min() >= 0:
        return policy
    # A discount makes it cheap to put off a cost for ever.
    own = next(rounds(operator, ends, policy))
    if own.steps < _QUICK:
        return policy
    other = next(rounds(operator, ends, otherwise)).values
    worse = np.nan_to_num(own.values, nan=-np.inf) <= np.nan_to_num(other, nan=-np.inf)
    return proper(operator, ends, np.where(worse, otherwise, policy), otherwise)


def _lowest_tied(
    operator: TableOperator, ends: Mask, quick: ProperPolicy, direct: bool
) -> ProperPolicy:
    """Policy iteration from the lowest tied actions, for as long as episodes end nearly as soon."""
    if not np.isfinite(quick.values).all():
        return quick
    lowest = np.where(ends, quick.policy, operator.improve(quick.values).policy)
    if np.array_equal(lowest, quick.policy):
        return quick
    most = _DELAY_FACTOR * quick.steps + _DELAY
    search = rounds(operator, ends, proper(operator, ends, lowest, quick.policy), direct=direct)
    return best_round(
        chain([quick], takewhile(lambda each: each.steps <= most, search)), _MOST_ROUNDS
    )


def _evaluated(
    operator: TableOperator,
    ends: Mask,
    policy: Indices,
    guess: Floats,
    tol: float | None,
    system: System | None = None,
    excess: float = np.inf,
) -> Answer:
    """A policy's proven values. They are known to be at most ``guess + excess``."""
    induced, goal = operator.induced_chain(policy), attainable(tol, guess)
    values, bound = chain_bounds.total_reward(induced, ends, guess, goal, system, excess)
    if not np.isfinite(values).all():
        values, bound = np.nan_to_num(values, nan=-np.inf, posinf=np.inf, neginf=-np.inf), np.inf
    return Answer(values, policy, bound, iterations=1)
