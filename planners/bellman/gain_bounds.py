"""Bounds on average reward. For any h, a closed set's gain is a mean of ``r + P h - h`` over it."""

from functools import cached_property

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import chain_bounds, graph, high_precision, supersolutions
from planners.bellman.collapse import collapse
from planners.bellman.table import TableOperator
from planners.linalg.digraph import recurrent_classes
from planners.linalg.rounding import EPS, TINY, up


def chain_gain(
    chain: TableOperator, gain: Floats, bias: Floats, goal: float
) -> tuple[Floats, float]:
    """A chain's gain with a proven bound: ``gain``, or a better one if that misses ``goal``."""
    earned, error = chain.advantages(np.where(np.isfinite(bias), bias, 0))
    off = np.abs(earned - gain) + error
    if gain.min() == gain.max() and off.max() <= goal / 100:
        return gain, up(off.max())
    classes = recurrent_classes(chain.sparse)
    recurrent = classes >= 0
    bound = up(off[recurrent].max())
    if not bound <= goal:
        anchors = np.zeros(len(gain), dtype=bool)
        anchors[np.flatnonzero(recurrent)[np.unique(classes[recurrent], return_index=True)[1]]] = (
            True
        )
        if (found := chain_bounds.class_gains(chain, anchors, ~recurrent)) and found[1] < bound:
            gain, (gains, bound) = gain.copy(), found
            gain[recurrent] = gains[np.argsort(classes[anchors])][classes[recurrent]]
    gain, spread = _with_transient_states(chain, recurrent, gain, goal)
    slack = 0 if chain.reward_error is None else 2 * chain.reward_error + EPS * np.abs(chain.r)
    low, high = (chain.r - slack).min(), (chain.r + slack).max()
    gain = np.clip(np.nan_to_num(gain), low, high)
    return gain, min(up(bound + spread), up(max(high - gain.min(), gain.max() - low)))


def _with_transient_states(
    chain: TableOperator, recurrent: Mask, gain: Floats, goal: float
) -> tuple[Floats, float]:
    """A transient state's gain is a mean of the classes' gains, which is a total reward."""
    low, high = gain[recurrent].min(), gain[recurrent].max()
    gain = np.clip(np.nan_to_num(gain), low, high)
    if recurrent.all():
        return gain, 0.0
    if not high - low > goal / 100:
        return gain, up(high - low)
    settled = np.where(recurrent, gain, 0)
    error = chain.rounding * chain.expect(np.abs(settled)) + TINY * graph.can_enter(
        chain, recurrent
    )
    entering = chain.with_rewards(chain.expect(settled), error)
    passing, bound = chain_bounds.total_reward(entering, recurrent, gain - settled, goal)
    return np.where(recurrent, gain, np.clip(passing, low, high)), min(bound, up(high - low))


class OptimalGain:
    """An upper bound on the optimal gain, which each further h can only lower."""

    def __init__(self, operator: TableOperator) -> None:
        self._operator = operator
        slack = 0 if operator.reward_error is None else operator.reward_error
        self._ceilings = [operator.r + slack]  # those of h = 0

    def add(self, ceilings: Floats) -> None:
        """Take note of an upper bound on each row's ``r + P h - h``, for one h."""
        self._ceilings.append(np.where(np.isnan(ceilings), np.inf, ceilings))

    def excess(self, gain: Floats, goal: float) -> float:
        """Proven: no policy's gain exceeds ``gain`` by more than this."""
        overall = up(np.nextafter(min(map(np.max, self._ceilings)), np.inf) - gain.min())
        if overall <= goal:
            return overall
        (components, inside), tops = self._components, self._tops()
        if len(tops) == 1:
            return up(tops[0] - gain.min())
        # Every policy settles in an end component. Reaching the best is a shortest-path problem.
        moves = self._operator.with_rewards(np.zeros(len(self._operator.r)))
        merged, node, _ = collapse(moves, components, inside, tops)
        sink = np.arange(merged.n_states) == merged.n_states - 1
        values = np.where(sink, 0, np.full(merged.n_states, -np.inf))
        np.maximum.at(values, node, gain)
        policy = merged.improve(values).policy  # with no end component left, all are proper
        above = supersolutions.excess(merged, sink, values, policy, goal)
        if above > goal >= (tops[components] - gain)[components >= 0].max():
            for upper, _ in high_precision.upper_values(merged, sink, policy):
                if (above := min(above, up((upper - values).max()))) <= 2 * goal:
                    break
        return min(overall, up(above + (values[node] - gain).max()))

    @cached_property
    def _components(self) -> tuple[Indices, Mask]:
        return graph.end_components(self._operator, np.ones(len(self._operator.r), dtype=bool))

    def _tops(self) -> Floats:
        """For each end component, a bound on the gain of any policy that stays in it."""
        components, inside = self._components
        tops = np.full((len(self._ceilings), components.max() + 1), -np.inf)
        for top, ceilings in zip(tops, self._ceilings, strict=True):
            np.maximum.at(top, components[self._operator.owner[inside]], ceilings[inside])
        return np.nextafter(tops.min(axis=0), np.inf)
