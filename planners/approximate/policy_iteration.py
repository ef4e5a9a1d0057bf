"""Approximate policy iteration: evaluate, fit, improve, and keep the best."""

import numpy as np

from mdp_envs import Simulator
from mdp_envs.internal.progress import progress_bar
from mdp_envs.internal.scalars import read_count
from planners.approximate.basis import FeaturesLike, read_features
from planners.approximate.evaluators import ExactEvaluator, RolloutEvaluator
from planners.approximate.policies import read_state_policy
from planners.approximate.results import ApproximateIterate, ApproximateSolution
from planners.approximate.rollouts import read_rollouts
from planners.approximate.starts import StartsLike
from planners.approximate.table import read_simulator
from planners.objective import Objective
from planners.policy import PolicyLike
from planners.problem import ProblemLike


def approximate_policy_iteration(
    problem: ProblemLike | Simulator,
    *,
    gamma: float | None = None,
    features: FeaturesLike,
    rollouts: int | None = None,
    iterations: int = 10,
    initial_policy: PolicyLike | None = None,
    starts: StartsLike | None = None,
    episodes: int | None = None,
    samples: int = 100,
    tail: float = 1e-4,
    seed: int | np.random.Generator | None = None,
    n_jobs: int = 1,
    progress: bool = False,
    objective: Objective | None = None,
) -> ApproximateSolution:
    """Fit V ≈ features · weights to a policy's values, act greedily on the fit, and repeat.

    With rollouts, the cost has a ceiling that does not depend on the number of states. The
    policies need not improve and may oscillate, so all are kept and the best is returned. Nothing
    is proven about it. Bertsekas and Tsitsiklis, "Neuro-Dynamic Programming", 1996.

    Parameters
    ----------
    problem : Simulator, MDP, environment or registered id
    gamma, objective
        The discount, below 1, or an `Objective` that has it.
    features : features, array ``(S, K)`` or function
        ``features.polynomial(degree)``, ``features.one_hot()``, one row per state, or a function
        from a batch of n observations to ``(n, K)``. They may be badly scaled or collinear.
    rollouts : int or None
        The number of start states whose discounted returns are fitted in each iteration. None
        evaluates each policy exactly and fits over all states, which needs a table.
    iterations : int
        The number of improvements.
    initial_policy : policy, optional
        A function from an observation to an action or to probabilities; with a table, any form of
        policy. The default takes each state's first feasible action.
    starts : "uniform", "visited", array ``(S,)`` or function, optional
        Where rollouts start. ``"uniform"``, over the states that are not terminal, is the default
        with a table. ``"visited"``, the default without one, takes the states that the policies
        so far reach when they also explore. An array gives each state's probability, and a
        function ``starts(n, rng)`` draws n observations.
    episodes : int, optional
        The rollouts from the problem's own first states by which each policy is judged, all on the
        same random numbers. The default is ``rollouts``, kept between 100 and 5,000.
    samples : int
        The outcomes that a greedy step samples for each action, if the simulator lists none.
    tail : float
        A rollout is cut once the discount has fallen to this. What is cut off is at most ``tail``
        times the largest value in magnitude.
    seed : int or numpy.random.Generator, optional
        The default is 0. The result is the same whatever ``n_jobs`` is.
    n_jobs : int
        The number of joblib workers for the rollouts, or -1 for one on each core.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    ApproximateSolution
        ``policy``, ``weights``, ``start_value`` with its ``standard_error``, and ``history``.
    """
    simulator = read_simulator(problem)
    settings = read_rollouts(simulator, gamma, objective, tail, n_jobs, seed)
    iterations = read_count(iterations, "iterations", 0)
    samples = simulator.read_sample_size(samples, "samples")
    basis = read_features(features, simulator)
    evaluator: ExactEvaluator | RolloutEvaluator
    if rollouts is None:
        evaluator = ExactEvaluator(settings, basis, starts, episodes)
    else:
        evaluator = RolloutEvaluator(settings, basis, starts, episodes, rollouts, samples)
    policy = read_state_policy(initial_policy, simulator, "initial_policy")

    with progress_bar(progress, "Approximate policy iteration", iterations + 1) as advance:
        history = [evaluator.evaluate(policy)]
        for k in range(iterations):
            advance(f"start value {history[k].start_value:.6g}")
            greedy = evaluator.improve(history[k], k)
            history.append(evaluator.evaluate(greedy, greedy.weights))
        best = _best(history)
        final = evaluator.reevaluate(history[best])
        weights = history[min(max(best, 1), iterations)].weights
        advance(f"best start value {final.start_value:.6g}")

    return ApproximateSolution(
        policy=final.policy,
        weights=evaluator.improve(final, 0).weights if weights is None else weights,
        start_value=final.start_value,
        standard_error=final.standard_error,
        history=tuple(history),
        best_iteration=best,
        episodes=evaluator.episodes,
        rollout_length=None if rollouts is None else settings.length,
        objective=Objective(settings.gamma),
        mdp=simulator.mdp,
    )


def _best(history: list[ApproximateIterate]) -> int:
    """Of the iterates that tie within rounding, the last: it may be better in other states."""
    values = np.array([iterate.start_value for iterate in history])
    return int(np.flatnonzero(values >= values.max() - 1e-12 * abs(values.max()))[-1])
