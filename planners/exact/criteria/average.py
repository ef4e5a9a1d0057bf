"""Reward per step in the long run, for any model: periodic, multichain, with transient states."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman import high_precision, linear_programs, visits
from planners.bellman.gain_bounds import OptimalGain, chain_gain
from planners.bellman.iteration import iterate_policies
from planners.bellman.long_run import LongRun, gain_and_bias
from planners.bellman.shortest_path import best_round, rounds
from planners.bellman.table import TableOperator
from planners.exact.criteria.answer import Answer, attainable
from planners.exact.criteria.base import Criterion
from planners.exact.criteria.inexact_policy_iteration import inexact_policy_iteration
from planners.exact.criteria.monitor import MOST_SWEEPS, SLOW, ConvergenceMonitor
from planners.exact.options import DEFAULT_TOLERANCE, Options
from planners.linalg.rounding import EPS, require_finite, size_of
from planners.solution import Iterate
from planners.tabular_policy import TabularPolicy

_NEARLY_ONE = 1 - 1e-12  # a discount whose values, rounded, still resolve one step's reward
_RESOLVED = 1e-14  # a reward below this share of the bias is lost in the bias's rounding
_ROUNDING = 1e-13  # of the rewards: a gain near 0 cannot be proven more closely
_MOST_ROUNDS = 60


class _Monitor(ConvergenceMonitor):
    """The iterates are relative values. The span of ``T h - h`` brackets the optimal gain."""

    def sweep(self, values: Floats) -> Floats:
        """Half a step, which settles on periodic chains too (Schweitzer's transformation)."""
        bias = (values + self.operator.backup(values)) / 2
        return bias - bias[0]

    def _prepare(self) -> None:
        if self._sweep != "jacobi":
            raise ValueError(
                "Gauss–Seidel sweeps need not converge for average reward. "
                "Use 'jacobi', or planners.solve."
            )
        self._method = "relative value iteration"
        self._gain_size = size_of(self.operator.best(self.operator.r))

    def _change(self, difference: Floats) -> float:
        return 2 * float(difference.max() - difference.min())  # each sweep is half a step

    def _scale(self, values: Floats, size: float) -> float:
        return self._gain_size

    def _iterate(self, values: Floats) -> Iterate:
        backed_up, policy = self.operator.greedy(values)
        return Iterate(backed_up - values, policy, values.copy())

    def _verdict(self, values: Floats, change: float) -> Answer | None:
        answer = super()._verdict(values, change)
        last = min(SLOW // 10, self._options.max_iterations or MOST_SWEEPS)
        if answer is None and self._count == last:
            best = self._criterion.optimise(None)
            if np.ptp(best.values) > 2 * best.bound + self._options.tolerance(best.values):
                if self.operator.is_chain:
                    return self._exactly(values)
                raise ValueError(
                    "Relative value iteration needs one optimal gain for all states, but here it "
                    f"runs from {best.values.min():.6g} to {best.values.max():.6g}. "
                    "Use planners.solve, which handles multichain models."
                )
        return answer


class Average(Criterion):
    """``values`` are gains."""

    operator: TableOperator

    monitor_class = _Monitor

    def optimise(
        self, tol: float | None, start: Answer | None = None, *, direct: bool = False
    ) -> Answer:
        operator, method = self.operator, "multichain policy iteration"
        best, optimum, count = None, OptimalGain(operator), 0
        for answer, ceilings in self._attempts(tol, start, direct):
            optimum.add(ceilings)
            count, goal = count + answer.iterations, attainable(tol, answer.values)
            if best is None or answer.is_better_than(best, goal):
                best = answer
            excess = (
                0.0 if operator.is_chain else optimum.excess(best.values, max(best.bound, goal))
            )
            bound = max(best.bound, excess)
            if bound <= max(
                goal, _ROUNDING * size_of(operator.r[operator.rows(best.policy)]) * (tol is None)
            ):
                break
        assert best is not None
        exact = not (operator.r.any() or np.any(operator.reward_error))
        return replace(best, bound=0.0 if exact else bound, iterations=count, method=method)

    def policy_values(self, policy: Array, *, direct: bool = False) -> Answer:
        chain = self.operator.induced_chain(policy)
        gain, bias = gain_and_bias(chain, direct=direct)
        return Answer(gain, policy, bias=bias, noise=32 * EPS * size_of(chain.r))

    def improve(self, answer: Answer) -> Indices:
        """Keep the actions with the best expected next gain, and among them go by the bias."""
        if not np.isfinite(_bias(answer) + answer.values).all():
            return answer.policy if answer.actions is not None else self._first_policy()
        if answer.values.min() == answer.values.max():
            return self.operator.improve(_bias(answer), answer.actions, 2 * answer.noise).policy
        return self.operator.first(self._best_rows(answer, answer.noise), answer.actions)

    def action_values(self, answer: Answer) -> tuple[Floats, Mask]:
        q = self.operator.q(_bias(answer)) - answer.values[self.operator.owner]
        return q, self._best_rows(answer, 2 * answer.bound + answer.noise)

    def finalise(self, stable: Answer, tol: float | None) -> Answer:
        return self.optimise(tol, stable)

    def sweep_noise(self, answer: Answer, options: Options) -> float:
        return answer.noise + answer.bound  # or the gains' errors would look like better classes

    def linear_program(self) -> tuple[Floats, int]:
        return linear_programs.least_gains(self.operator)

    def occupancy(self, policy: TabularPolicy) -> Floats:
        chain, initial = self.operator.induced_chain(policy.table), self.mdp.initial
        return LongRun(chain).shares(initial) * visits.reached(chain, initial)

    def keeping_gain(self, gain: Floats, noise: float) -> Mask:
        """The rows with their state's best expected next gain."""
        change, error = self.operator.with_rewards(np.zeros(len(self.operator.r))).advantages(gain)
        return self.operator.ties(change, error + noise)

    def _best_rows(self, answer: Answer, noise: float) -> Mask:
        bias, operator = _bias(answer), self.operator
        advantage, error = operator.advantages(bias)
        scores = np.where(self.keeping_gain(answer.values, noise), advantage, -np.inf)
        return operator.ties(scores, error + noise + 2 * EPS * np.abs(bias)[operator.owner])

    def _first_policy(self) -> Indices:
        """The optimum under a discount near 1, which is quick to find and nearly always right."""
        if self.operator.is_chain:
            return np.zeros(self.operator.n_states, dtype=np.intp)
        gamma = 1 - min(1e-6, 1e-2 / self.operator.n_states)
        return inexact_policy_iteration(replace(self.operator, gamma=gamma), 0.0).policy

    def _attempts(
        self, tol: float | None, start: Answer | None, direct: bool
    ) -> Iterator[tuple[Answer, Floats]]:
        """Policies with their own proven gains, and bounds on ``r + P h - h``, cheapest first."""
        operator = self.operator
        answer = self._stable(self._first_policy() if start is None else start.policy, direct)
        bias = np.where(np.isfinite(_bias(answer)), _bias(answer), 0)
        yield (first := self._proven(answer, tol)), np.add(*operator.advantages(bias))
        if EPS * size_of(bias) < size_of(operator.r):
            # The bias's own rounding fills the residual. Shaping removes it, and changes no gain.
            shaped = replace(self, operator=operator.shaped(bias))
            rest = shaped._proven(shaped._stable(answer.policy, direct), tol)
            own = self.policy_values(rest.policy, direct=direct).bias
            yield replace(rest, bias=own), np.add(*shaped.operator.advantages(_bias(rest)))
        if operator.is_chain:
            return
        # Discounted values stand in for a bias that is too large for float64.
        centred = replace(operator, r=operator.r - first.values.max(), gamma=_NEARLY_ONE)
        nowhere = np.zeros(operator.n_states, dtype=bool)
        found = best_round(rounds(centred, nowhere, first.policy, direct=direct), _MOST_ROUNDS)
        yield (
            self._proven(self.policy_values(found.policy), tol),
            np.add(*operator.advantages(found.values)),
        )
        size = size_of(_bias(first))
        for upper, policy in high_precision.upper_gains(operator, first.policy, size):
            yield (answer := self._proven(self.policy_values(policy), tol)), upper[operator.owner]
            if (upper - answer.values).max() <= 2 * answer.bound:
                return

    def _proven(self, answer: Answer, tol: float | None) -> Answer:
        chain, goal = self.operator.induced_chain(answer.policy), attainable(tol, answer.values)
        gain, bound = chain_gain(chain, answer.values, _bias(answer), goal)
        require_finite(size_of(gain))
        return replace(answer, values=gain, bound=bound)

    def _stable(self, policy: Indices, direct: bool) -> Answer:
        """The last policy of policy iteration, or the best before rounding swamps the bias."""

        def improve(answer: Answer) -> Indices:
            swamped = not _RESOLVED * size_of(_bias(answer)) <= size_of(self.operator.r)
            return answer.policy if self.operator.is_chain or swamped else self.improve(answer)

        answers = iterate_policies(policy, partial(self.policy_values, direct=direct), improve)
        best, count = next(answers), 1
        for answer in answers:
            count += 1
            if (answer.values - best.values).min() >= -DEFAULT_TOLERANCE * size_of(
                best.values
            ) - answer.noise:
                best = answer
        return replace(best, iterations=count)


def _bias(answer: Answer) -> Floats:
    assert answer.bias is not None
    return answer.bias
