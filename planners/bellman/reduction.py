"""Reducing total reward to a stochastic shortest path, by the model's graph alone.

Each zero-reward end component becomes a node at which a policy may stop (de Alfaro, Formal
Verification of Probabilistic Systems, 1997). Dead ends, from which no policy is sure to reach such
a node, have the value -inf, and no row that is kept leads to one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman import graph
from planners.bellman.collapse import collapse
from planners.bellman.shortest_path import ProperPolicy
from planners.bellman.table import TableOperator


class Reduction:
    """The shortest-path problem of an undiscounted model, and the way back to that model.

    Attributes
    ----------
    operator, ends
        The reduced problem. Its ends are the nodes that can only stop, and the dead ends.
    components, inside
        Each state's zero-reward end component or -1, and the rows that stay in those.
    collapsed
        The model with those components as nodes, and with its dead ends.
    """

    def __init__(self, original: TableOperator) -> None:
        free = original.r == 0
        if original.reward_error is not None:
            free &= original.reward_error == 0
        self._original = original
        self.components, self.inside = graph.end_components(original, free)
        nothing = np.zeros(self.components.max() + 1)
        self.collapsed = whole, self.node, origin = collapse(
            original, self.components, self.inside, nothing
        )
        stopped = ~whole.best(origin >= 0)
        almost_sure, allowed = graph.almost_surely(whole, stopped)
        self.ends, self.dead_ends = stopped | ~almost_sure, ~almost_sure[self.node]
        allowed[whole.starts[:-1][self.ends]] = True
        self.operator, kept = whole.keep(allowed)
        self._origin = origin[kept]

    def original_values(self, values: Floats) -> Floats:
        return np.where(self.dead_ends, -np.inf, values[self.node])

    def without_dead_ends(self) -> tuple[TableOperator, Indices]:
        """The original model less the rows that may enter a dead end, and the rows that are left.

        A dead end keeps one row, with a reward of 0.
        """
        allowed = ~graph.can_enter(self._original, self.dead_ends)
        allowed[self._original.starts[:-1][self.dead_ends]] = True
        operator, rows = self._original.keep(allowed)
        r = np.where(self.dead_ends[operator.owner], 0, operator.r)
        return operator.with_rewards(r, operator.reward_error), rows

    def stops(self, policy: Indices) -> Mask:
        """The original states whose node stops under this policy, or is a dead end."""
        return (self._origin[self.operator.rows(policy)] < 0)[self.node] | self.dead_ends

    def original_policy(
        self, policy: Indices, quickest: Callable[[TableOperator, Mask], ProperPolicy]
    ) -> tuple[Indices, float]:
        """In a component that is to be left, head for the state whose action leaves it.

        ``quickest(operator, ends)`` solves a shortest-path problem in which each step costs 1.
        The second result is the longest expected time that it takes to get there.
        """
        operator, chosen = self._original, self._origin[self.operator.rows(policy)]
        rows = chosen[chosen >= 0]
        actions = operator.first(self.inside)
        actions[operator.owner[rows]] = rows - operator.starts[operator.owner[rows]]
        heading = chosen[self.node] >= 0
        heading[operator.owner[rows]] = False
        if not heading.any():
            return actions, 0.0
        moves, kept = operator.keep(self.inside | ~heading[operator.owner])
        way = quickest(
            replace(moves, r=np.where(heading[moves.owner], -1.0, 0), reward_error=None), ~heading
        )
        actions[heading] = (kept[moves.rows(way.policy)] - operator.starts[:-1])[heading]
        return actions, -float(way.values.min())
