"""What ``mdp-envs solve`` found, as text and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import typer

from mdp_envs import MDP
from mdp_envs.internal.types import Indices
from mdp_envs.mdp.access import actions_of, states_of
from planners.cli.printing import on_points, printable, proven, table
from planners.printing import UPPER_BOUND, action_text, rounded_up, state_text
from planners.problem import Problem
from planners.solution import Evaluation, Solution

_STATES_SHOWN = 30
_POLICY_WIDTH = 25  # so that a usual table fits 80 columns
_LEGEND = "Optimal and random values are from the start distribution. Errors are proven."


@dataclass(frozen=True)
class Solved:
    """A model's optimum under one objective. ``random`` is None where its sum has no limit."""

    label: str
    problem: Problem
    best: Solution
    random: Evaluation | None

    @property
    def fully_observed(self) -> bool:
        """Whether the observation determines the state. If not, the optimum is an upper bound."""
        return self.problem.observations.fully_observed


def as_dict(solved: Solved) -> dict[str, object]:
    """The fields of the JSON object."""
    best, random, observations = solved.best, solved.random, solved.problem.observations
    return {
        "model": solved.label,
        "objective": str(best.objective),
        **best.objective.keywords,
        "method": best.method,
        "start_value": best.start_value,
        "error_bound": best.error_bound,
        "random_value": None if random is None else random.start_value,
        "random_error_bound": None if random is None else random.error_bound,
        "values": best.values,
        "policy": best.policy,
        "bias": best.bias,
        "state_names": best.mdp.state_names,
        "action_names": best.mdp.action_names,
        "observations": None
        if observations.are_indices
        else list(map(observations.key, range(len(observations)))),
        "fully_observed": solved.fully_observed,
    }


def as_text(results: Sequence[Sequence[Solved]]) -> str:
    """A table for each model, all with the same columns. One solution alone is shown by state."""
    flat = [solved for own in results for solved in own]
    columns: dict[str, Sequence[str]] = {
        "objective": [solved.best.objective._short_label for solved in flat],
        "optimal": on_points([_start(solved.best) for solved in flat]),
        "random": on_points([_start(solved.random) for solved in flat]),
        "error <=": [rounded_up(solved.best.error_bound) for solved in flat],
        "optimal policy": [_policy(solved) for solved in flat],
    }
    if len(flat) == 1 or not any(columns["optimal policy"]):
        del columns["optimal policy"]
    headings, *lines = table(columns, flush_right=("optimal", "random", "error <="))
    rows, blocks = iter(lines), []
    for own in results:
        mdp = own[0].best.mdp
        size = f"{_counted(mdp.n_states, 'state')}, {_counted(mdp.n_actions, 'action')}"
        title = f"{typer.style(printable(own[0].label), bold=True)}: {size}{_spread(mdp)}"
        remark = [] if own[0].fully_observed else [UPPER_BOUND]
        blocks.append("\n  ".join([title, headings, *islice(rows, len(own)), *remark]))
    if len(flat) == 1:
        blocks.append("  " + "\n  ".join(_by_state(flat[0])))
    return "\n\n".join([*blocks, typer.style(_LEGEND, dim=True)])


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _spread(mdp: MDP) -> str:
    """A remark if the start is uniform. A file with no column ``start`` may be so by mistake."""
    starts = mdp.initial[~mdp.terminal]
    return ", uniform start" if len(starts) > 1 and starts.min() == starts.max() > 0 else ""


def _start(result: Evaluation | None) -> str:
    if result is None:
        return "undefined"
    if not np.isfinite(result.start_value):
        return proven(result.start_value, 0)
    # The start value is a sum of products, each of which is rounded once more.
    starts = result.mdp.initial > 0
    size = result.mdp.initial[starts] @ np.abs(result.values[starts])
    rounding = 2 * (np.count_nonzero(starts) + 2) * np.finfo(float).eps * size
    return _value(result.start_value, float(result.error_bound + rounding))


def _value(value: float, bound: float) -> str:
    """The proven digits. Where not even the units are known to be 0, there are none."""
    text = proven(value, bound)
    return "unproven" if text.startswith("0e") else text


def _policy(solved: Solved) -> str:
    """The policy in a few words, such as ``slow in 0-12; else fast``, if that can be done."""
    mdp, stages = solved.best.mdp, np.atleast_2d(solved.best.policy)
    live = np.flatnonzero(~mdp.terminal)
    if any((stage != stages[0])[live].any() for stage in stages):
        return "varies with the step"
    policy = stages[0][live]
    used = policy[np.sort(np.unique(policy, return_index=True)[1])]
    if np.count_nonzero(np.diff(policy)) > _POLICY_WIDTH:
        return ""

    def action(a: int) -> str:
        text = _action(solved, a)
        return text if actions_of(mdp).named or not text.isdigit() else f"action {text}"

    if len(used) == 1:
        return f"always {action(used[0])}"
    parts = {a: f"{action(a)} in {_states(solved, live[policy == a])}" for a in used}
    longest = max(parts, key=lambda a: len(parts[a]))
    del parts[longest]
    text = "; ".join([*parts.values(), f"else {action(longest)}"])
    return text if len(text) <= _POLICY_WIDTH else ""


def _state(solved: Solved, state: int) -> str:
    return printable(state_text(solved.problem.mdp, solved.problem.observations, state))


def _action(solved: Solved, action: int) -> str:
    return printable(action_text(solved.problem.mdp, solved.problem.actions, action))


def _states(solved: Solved, chosen: Indices) -> str:
    if states_of(solved.problem.mdp).named or not solved.problem.observations.are_indices:
        return ", ".join(_state(solved, s) for s in chosen[:_POLICY_WIDTH])
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1)[:_POLICY_WIDTH] + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _by_state(solved: Solved) -> list[str]:
    best = solved.best
    mdp, first = best.mdp, np.atleast_2d(best.policy)[0]
    states = range(min(mdp.n_states, _STATES_SHOWN))
    value = best.objective._value_name
    columns: dict[str, Sequence[str]] = {
        "state": [_state(solved, s) for s in states],
        "first action" if best.objective._depends_on_step else "action": [
            "(end)" if mdp.terminal[s] else _action(solved, first[s]) for s in states
        ],
        value: on_points([_value(best.values[s], best.error_bound) for s in states]),
    }
    lines = table(columns, flush_right=(value,))
    if hidden := mdp.n_states - len(states):
        lines.append(f"... and {hidden:,} more, which --out FILE.csv and --json include.")
    return lines
