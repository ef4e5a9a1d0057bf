"""An agent's gap as a sum over states and actions.

For any policy and any n, the regrets V* - Q* of its first n steps telescope::

    V*(start) - E[reward of n steps] = E[sum of regrets] + E[V*(state n)]

with each term discounted. A discount or a horizon removes the last term. This is the performance
difference lemma (Kakade and Langford, "Approximately Optimal Approximate Reinforcement Learning",
2002). Otherwise the criterion gives that term, as the losses in closed classes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.pickles import formerly
from mdp_envs.internal.types import Array, Floats, Mask
from mdp_envs.mdp.access import stages_of
from planners.agents.gaps.refinement import anchored_regrets, refined_regrets
from planners.agents.mistakes import NO_ACTION, Mistakes, entries
from planners.analysis.occupancy import occupancy
from planners.bellman.backends import works_on_stages
from planners.exact.criteria import criterion_for
from planners.exact.criteria.answer import tie_tolerance
from planners.exact.criteria.base import Criterion
from planners.exact.results import all_feasible
from planners.printing import KNOWN
from planners.solution import Evaluation, Solution
from planners.tabular_policy import TabularPolicy

_UNEXPLAINED = 1e-7  # the share of the gap that the losses may miss: one past its printed digits


@formerly("planners.agents.audit.Audit")
@dataclass(frozen=True)
class GapDecomposition:
    """The mistakes, and the mean probabilities of an optimal and of an infeasible action.

    ``wrong_turn`` is the state and action that give up the most gain, if any do. ``unexplained``
    is the gap less the losses, where that is more than the bounds allow. ``doubtful`` is the part
    of the agreement that rests on `Regrets.doubtful_ties`.
    """

    mistakes: Mistakes
    agreement: float
    infeasible: float
    wrong_turn: tuple[int, int] | None = None
    unexplained: float = 0.0
    doubtful: float = 0.0


@formerly("planners.agents.gaps.average.AverageRegrets")
@formerly("planners.agents.gaps.total.TotalRegrets")
class Regrets:
    """What each action costs against the optimum ``best``, where that is the same at every step."""

    def __init__(self, best: Solution) -> None:
        self.best, self.mdp = best, best.mdp

    @property
    def criterion(self) -> Criterion:
        """It is made anew each time, so that a pickle holds no operator."""
        return criterion_for(self.mdp, self.best.objective, brief=True)

    @cached_property
    def live(self) -> Mask:
        """The states in which some policy may have to act: reachable, and not terminal."""
        return self.criterion.operator.reached(self.mdp.initial > 0) & ~self.mdp.terminal

    @cached_property
    def q(self) -> Floats:
        """``(S, A)`` optimal action values for the potential, with infeasible ones as played."""
        return as_played(self.best._q_and_ties[0], self.mdp)

    @cached_property
    def regret(self) -> Floats:
        """``(S, A)``: V* - Q*, with the criterion's potential for V*; 0 where V* is -inf."""
        values = self.criterion.potential(self.best)[:, None]
        return np.subtract(values, self.q, out=np.zeros(self.q.shape), where=values > -np.inf)

    @cached_property
    def gain_given_up(self) -> Floats:
        """``(S, A)``: how far an action lowers the best gain that can still be expected."""
        return self.criterion.gain_given_up(self.best)

    @cached_property
    def optimal(self) -> Mask:
        """``(S, A)``: whether an action, as it is played, ties with the best."""
        if np.isfinite(self.best.error_bound):
            ties = as_played(self.best.optimal_actions, self.mdp)
        else:
            ties = (self.regret <= self.tie_tolerance(self.q)) & (self.gain_given_up == 0)
        return ties | np.isneginf(self.best.values)[:, None]

    @cached_property
    def doubtful_ties(self) -> Mask:
        """``(S, A)``: the ties in live states that may hide a regret that matters.

        There are none unless the tolerance passes a thousandth of the largest reward. An action
        with the same outcomes as the best one is no such tie.
        """
        mdp, doubtful = self.mdp, np.zeros(self.mdp.r.shape, dtype=bool)
        if self.tie_tolerance(self.q) <= KNOWN * np.abs(mdp.r).max():
            return doubtful
        acting = self.live & np.isfinite(self.best.values)
        states, actions = np.nonzero(self.optimal & acting[:, None])
        best = TabularPolicy(self.best.policy).act(states, np.zeros_like(states))
        if (stages := stages_of(mdp)) is not None and works_on_stages(mdp):
            moved = (
                stages.cell[stages.row[states], actions] != stages.cell[stages.row[states], best]
            )
        else:
            rows, best_rows = (states * mdp.n_actions + each for each in (actions, best))
            moved = abs(mdp.transitions[rows] - mdp.transitions[best_rows]).sum(axis=1) > 0
        doubtful[states, actions] = moved | (mdp.r[states, actions] != mdp.r[states, best])
        return doubtful

    def tie_tolerance(self, values: Floats) -> float:
        """The difference between two such values that their errors could explain."""
        return tie_tolerance(values, self.best.error_bound)

    def by_step(self) -> Floats:
        """``(steps, S, A)`` regrets in which ties are 0. One step stands for all."""
        return np.where(self.optimal, 0, np.maximum(self.regret, 0))[None]

    def decompose(self, agent: Evaluation) -> GapDecomposition:
        """Where the policy of ``agent`` loses value against the optimum."""
        mdp, policy = self.mdp, TabularPolicy(agent.policy)
        weights, parts, wrong_turn = policy.probabilities(mdp.n_actions), [], None
        unexplained = 0.0
        if self.best.start_value > -np.inf:  # or else there was nothing to lose
            visits = occupancy(mdp, policy, objective=self.best.objective)
            states, settles, losses, wrong_turn = self.criterion.class_losses(
                self.best, agent, weights, visits
            )
            settled = entries(states, NO_ACTION, self.best.policy[states], settles, losses)
            wrong_actions, unexplained = self._wrong_actions(
                agent, weights, visits, settled["loss"].sum()
            )
            parts = [wrong_actions, settled]
        live = weights[self.live]
        wrong, infeasible, doubtful = (
            float(live[pairs[self.live]].sum() / max(len(live), 1))
            for pairs in (~self.optimal, ~mdp.feasible, self.doubtful_ties)
        )
        return GapDecomposition(
            Mistakes(parts), 1 - wrong, infeasible, wrong_turn, unexplained, doubtful
        )

    def _closer_regrets(self, visits: Floats) -> Iterator[tuple[Floats, Array]]:
        """More precise regrets than the optimal values give, each with its best actions."""
        if works_on_stages(self.mdp):  # these need the table
            return
        yield self._refined
        if self.criterion.potential_is_relative:
            regret = anchored_regrets(self.best, int(visits.argmax()))
            if regret is not None:
                yield regret, self.best.policy

    @cached_property
    def _refined(self) -> tuple[Floats, Array]:
        return refined_regrets(self.best, np.isfinite(self.best.q) & (self.gain_given_up == 0))

    def _wrong_actions(
        self, agent: Evaluation, weights: Floats, visits: Floats, settled: float
    ) -> tuple[Array, float]:
        """The mistakes in actions, and how far they and the ``settled`` losses miss the gap."""
        best, plain = self.best, self.by_step()[0]
        gap, error = best.start_value - agent.start_value, best.error_bound + agent.error_bound
        found = _mistakes(agent, weights, visits, plain, best.policy)
        size = max(abs(best.start_value), abs(agent.start_value))
        if not min(error, _UNEXPLAINED * size) < gap < np.inf:
            return found, 0.0

        def missing(mistakes: Array) -> float:
            return float(gap - settled - mistakes["loss"].sum())

        attempts = self._closer_regrets(visits)
        while abs(missing(found)) > _UNEXPLAINED * gap and (attempt := next(attempts, None)):
            closer, best_actions = attempt
            regret = as_played(np.where(self.gain_given_up > 0, plain, closer), self.mdp)
            other = _mistakes(agent, weights, visits, regret, best_actions)
            found = min(found, other, key=lambda each: abs(missing(each)))
        return found, missing(found) if abs(missing(found)) > error + KNOWN * gap else 0.0


def _mistakes(
    agent: Evaluation, weights: Floats, visits: Floats, regret: Floats, best: Array
) -> Array:
    """The actions that have a ``regret``, for a policy with the probabilities ``weights``."""
    # In a closed class of finite value, any regret is rounding error.
    counted = (visits > 0) & (np.isfinite(visits) | np.isneginf(agent.values))
    states, actions = np.nonzero(counted[:, None] & (weights > 0) & (regret > 0))
    taken = visits[states] * weights[states, actions]
    return entries(states, actions, best[states], taken, taken * regret[states, actions])


def as_played(table: Array, mdp: MDP) -> Array:
    """An ``(S, A)`` table in which infeasible actions have the first feasible one's entry."""
    if all_feasible(mdp):
        return table
    first = mdp.feasible.argmax(axis=1)[:, None]
    return np.where(mdp.feasible, table, np.take_along_axis(table, first, axis=1))
