"""``mdp-envs solve``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from mdp_envs.internal.messages import warn_user
from planners.agents import evaluate_random
from planners.analysis.occupancy import idle_states
from planners.bellman.backends import works_on_stages
from planners.bellman.progress import reporting
from planners.cli import options
from planners.cli.figures import plots_for, save_figure
from planners.cli.messages import with_flags
from planners.cli.models import Loader
from planners.cli.policy_file import write_solutions
from planners.cli.printing import print_json
from planners.cli.solved import Solved, as_dict, as_text
from planners.errors import ConvergenceError
from planners.exact.criteria import criterion_class
from planners.exact.solve import solve as solve_exactly
from planners.objective import Objective, read_objective
from planners.problem import Problem

_USUAL_GAMMA = 0.99


def solve(
    models: options.Models,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    tol: Annotated[
        float | None, typer.Option(metavar="T", help="The largest error to accept in a value.")
    ] = None,
    settings: options.Settings = None,
    time_limit: options.TimeLimit = None,
    normalize: options.Normalize = False,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    ignore: options.Ignore = None,
    max_states: options.MaxStates = None,
    max_outcomes: options.MaxOutcomes = None,
    as_json: options.Json = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="Save the policy and values as CSV."),
    ] = None,
    plot: options.Plot = None,
) -> None:
    """Print the optimal value of each model, beside the random policy's.

    With no objective, there is a baseline for each that applies: discounted at 0.99, up to the
    time limit, and total reward where episodes end or else average reward.
    """
    objective = options.given_objective(gamma, horizon, average)
    keywords = options.read_settings(settings)
    tabulation = options.tabulation(ignore, max_states, max_outcomes)
    loader = Loader(keywords, time_limit, normalize, encoding, decimal, tabulation)
    if objective and time_limit is not None:
        raise ValueError(
            "--time-limit changes no objective that is named. To count only the first "
            f"{time_limit} steps, give --horizon {time_limit} in its place."
        )
    options.check_out(out, models)
    plots = plots_for(plot)
    problems = [(loader.label(model), loader.problem(loader.env(model))) for model in models]

    results = [
        [_solved(label, problem, objective, tol)] if objective else _baselines(label, problem, tol)
        for label, problem in problems
    ]
    flat = [each for own in results for each in own]
    for each in flat if objective else ():
        _doubt_objective(each)
    if out is not None:
        write_solutions(out, [(each.label, each.best, each.problem) for each in flat])
    if plot is not None:
        columns = [(own[0].label, [each.best for each in own]) for own in results]
        save_figure(plots.solutions_figure(columns), plot)
    if as_json:
        print_json(as_dict(flat[0]) if objective and len(flat) == 1 else list(map(as_dict, flat)))
    else:
        typer.echo(as_text(results))


def _baselines(label: str, problem: Problem, tol: float | None) -> list[Solved]:
    """The first objective is always defined. One of the others that fails is only reported."""
    found = [_solved(label, problem, read_objective(_USUAL_GAMMA), tol)]

    def attempt(**keywords: Any) -> bool:
        objective = read_objective(**keywords)
        try:
            found.append(_solved(label, problem, objective, tol))
        except (ValueError, ConvergenceError) as error:
            warn_user(f"{label} has no baseline for {objective}. {with_flags(error)}")
            return False
        return bool(np.isfinite(found[-1].best.start_value))

    if problem.time_limit is not None:
        attempt(horizon=problem.time_limit)
    if not (idle_states(problem.mdp).any() and attempt(gamma=1)):
        attempt(average=True)
    return found


def _doubt_objective(solved: Solved) -> None:
    """Warn where the result shows that the objective probably does not suit the model."""
    best, label = solved.best, solved.label
    counts_episode = criterion_class(best.objective).counts_transient_rewards
    if best.start_value == -np.inf:
        warn_user(f"No policy is sure to end in {label}. Try --average.")
    elif not counts_episode and best.mdp.terminal.any() and not best.values.any():
        name = best.objective._value_name
        warn_user(f"Episodes end in {label}, so its {name} is 0. Try --gamma 1.")


def _solved(label: str, problem: Problem, objective: Objective, tol: float | None) -> Solved:
    with reporting(works_on_stages(problem.mdp), "Passes"):
        best = solve_exactly(problem, objective=objective, tol=tol)
        random = evaluate_random(problem.mdp, objective)
    return Solved(label, problem, best, random)
