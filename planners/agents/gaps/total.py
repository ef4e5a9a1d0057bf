"""The gap under total reward, where an agent also loses by never ending its episode."""

import numpy as np

from mdp_envs.internal.types import Array, Floats
from planners.agents.gaps.base import Regrets, by_class, representatives
from planners.agents.mistakes import NO_ACTION, entries
from planners.linalg.digraph import recurrent_classes
from planners.policy.chains import induced_chain
from planners.solution import Evaluation


class TotalRegrets(Regrets):
    def closed_classes(
        self, agent: Evaluation, weights: Floats, visits: Floats
    ) -> tuple[Array, tuple[int, int] | None]:
        """What was still to be had in each class that the agent never leaves."""
        mdp, best = self.mdp, self.best
        chain = induced_chain(mdp, weights)
        labels = recurrent_classes(chain)
        settles = by_class(labels, mdp.initial + np.where(labels < 0, visits, 0) @ chain)
        states = representatives(labels, weights, best.policy)
        chosen = np.isinf(visits[states]) & (best.values[states] > -np.inf)
        states, settles = states[chosen], settles[chosen]
        forgone = best.values[states] - agent.values[states]  # the same all over a class
        loss = np.multiply(settles, forgone, out=forgone.copy(), where=np.isfinite(forgone))
        error = best.error_bound + agent.error_bound
        proven = forgone > (error if np.isfinite(error) else 0)
        return entries(states, NO_ACTION, best.policy[states], settles, loss)[proven], None
