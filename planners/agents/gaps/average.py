"""The gap under average reward, where an agent also loses by settling in a class of lower gain."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_envs import MDP
from mdp_envs.internal.types import Array, Floats, Mask
from planners.agents.gaps.base import Regrets, by_class, representatives
from planners.agents.gaps.refinement import anchored_regrets
from planners.agents.mistakes import NO_ACTION, entries
from planners.analysis.occupancy import occupancy
from planners.linalg.digraph import recurrent_classes
from planners.policy.chains import induced_chain
from planners.solution import Evaluation


class AverageRegrets(Regrets):
    @cached_property
    def gain_given_up(self) -> Floats:
        gain = self.best.values
        drop = gain[:, None] - (self.mdp.transitions @ gain).reshape(self.mdp.r.shape)
        return np.where(drop > self.tie_tolerance(gain), drop, 0.0)

    def closer_regrets(self, visits: Floats) -> Iterator[tuple[Floats, Array]]:
        yield from super().closer_regrets(visits)
        if (regret := anchored_regrets(self.best, int(visits.argmax()))) is not None:
            yield regret, self.best.policy

    def closed_classes(
        self, agent: Evaluation, weights: Floats, visits: Floats
    ) -> tuple[Array, tuple[int, int] | None]:
        """How far each class's best gain is below what was to be had.

        That is the best gain where the agent first takes an action that lowers it. Until then only
        random transitions have moved it, which is no mistake.
        """
        if not (weights * self.gain_given_up).any():
            return super().closed_classes(agent, weights, visits)
        mdp, gain, best = self.mdp, self.best.values, self.best.policy
        chain = induced_chain(mdp, weights)
        labels = recurrent_classes(chain)
        closed = labels >= 0
        lowering = np.where((self.gain_given_up > 0) & ~closed[:, None], weights, 0)
        before_turn = _visits(
            induced_chain(mdp, weights - lowering), lowering.sum(axis=1), closed, mdp.initial
        )
        turns = before_turn[:, None] * lowering
        if not turns.any():
            return super().closed_classes(agent, weights, visits)

        def arriving(flow: Floats) -> Floats:
            start = flow.ravel() @ mdp.transitions
            return by_class(labels, start + _visits(chain, 0 * start, closed, start) @ chain)

        states = representatives(labels, weights, best)
        height = gain - gain.min()  # weights must not be negative
        shortfall = arriving(turns * height[:, None]) - arriving(turns) * height[states]
        # Such an action may still lead to a class of higher gain. The others share the net loss.
        poorer = shortfall > 0
        loss = shortfall[poorer] * (shortfall.sum() / shortfall[poorer].sum())
        states, settles = states[poorer], by_class(labels, visits)[poorer]
        state, action = divmod(int((turns * self.gain_given_up).argmax()), mdp.n_actions)
        return entries(states, NO_ACTION, best[states], settles, loss), (state, action)


def _visits(moves: sp.csr_array, leaving: Floats, closed: Mask, start: Floats) -> Floats:
    """Expected visits from the masses ``start``, until a ``closed`` state or ``leaving``."""
    S, mass = len(start), start.sum()
    outside = sp.csr_array(np.ones((1, 1)))
    table = sp.bmat([[moves, sp.csr_array(leaving[:, None])], [None, outside]], format="csr")
    walk = MDP(
        table, np.zeros(S + 1), initial=np.append(start / mass, 0), terminal=np.append(closed, True)
    )
    return mass * occupancy(walk, np.zeros(S + 1, dtype=int), gamma=1)[:S]
