"""Learning curves."""

import math
import os
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Protocol, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from mdp_envs.internal.scalars import a_kind
from planners.agents import Checkpoint, Comparison
from planners.experiments import CurvePoint, Experiment
from planners.experiments.folder import read_curves, read_partly_observed
from planners.plots import canvas

_OPTIMUM: dict[str, Any] = {"color": "black", "linewidth": 1}
_RANDOM: dict[str, Any] = {"color": "0.4", "linewidth": 1, "linestyle": ":", "label": "random"}
_UNTRAINED: dict[str, Any] = {"marker": "o", "linestyle": "", "markerfacecolor": "white"}
_UPPER_BOUND = "optimum (upper bound)"
_MOST_MARKERS = 40


class CurveRecorder(Protocol):
    """A `LearningCurve` or an `ExactEvalCallback`."""

    history: list[Checkpoint]
    last: Comparison | None


Curves: TypeAlias = CurveRecorder | Sequence[CurveRecorder]  # of one agent, with one per seed
CurvesLike: TypeAlias = Experiment | str | os.PathLike[str] | Curves | Mapping[Any, Curves]


def learning_curves(experiment: CurvesLike, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw each agent's exact value through training, with the optimum as a line.

    A line is the mean over seeds, and its band runs from the worst seed to the best. A record at
    step 0 is the untrained agent's, and is drawn as a ring.

    Parameters
    ----------
    experiment : Experiment, path, LearningCurve, ExactEvalCallback, list or dict
        What `run_experiment` returned, or its ``curves.csv`` or folder; a learning curve or a
        callback that has records; a list of those, one per seed; or a dict from agents' names to
        curves or to lists of them.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each environment. The default is a new figure. Several environments on single
        axes are drawn as scores, which share a scale.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. Its ``figure`` holds them all.
    """
    points, optimum = _points(experiment)
    panels = _grouped(points, "env", "objective")
    if isinstance(ax, Axes) and len(panels) > 1:
        return _scores(ax, points, optimum)
    agents = list(dict.fromkeys(point.agent for point in points))
    grid, curves, levels = _grid(ax, len(panels)), [], []
    for panel, ((env, objective), own) in zip(grid, panels.items(), strict=True):
        for (agent,), curve in _grouped(own, "agent").items():
            curves += _draw_curve(panel, curve, "value", canvas.plain(agent), agents.index(agent))
        levels += _draw_frame(panel, own[0].optimal_value, own[0].random_value, optimum)
        panel.set_title(canvas.plain(env), fontsize="medium")
        panel.set_ylabel(objective, fontsize="small")
    handles = _entries(points, curves, levels)
    if ax is None:
        columns = len(handles) if len(handles) <= 5 and len(grid) > 1 else 4
        place = {"loc": "outside upper center", "ncols": columns, "frameon": False}
        canvas.legend(grid[0].figure, handles, **place)
    else:
        canvas.legend(grid[0], handles)
    return grid[0]


def _points(experiment: CurvesLike) -> tuple[list[CurvePoint], str]:
    """The points to draw, and what to call the optimum."""
    if not isinstance(experiment, Experiment | str | os.PathLike):
        return _recorded(experiment if isinstance(experiment, Mapping) else {None: experiment})
    if isinstance(experiment, Experiment):
        points, partly_observed = experiment.curves, experiment.partly_observed
    else:
        points, partly_observed = read_curves(experiment), read_partly_observed(experiment)
    if not points:
        raise ValueError("The experiment has no finished run to draw. See why its runs failed.")
    return points, _UPPER_BOUND if partly_observed else "optimum"


def _recorded(agents: Mapping[object, Any]) -> tuple[list[CurvePoint], str]:
    """`_points` for learning curves and callbacks. An agent named None keeps its own name."""
    points: list[CurvePoint] = []
    results: list[Comparison] = []
    for name, given in agents.items():
        for seed, curve in enumerate(given if isinstance(given, list | tuple) else [given]):
            results.append(last := _last_record(curve))
            _check_same_problem(results[0], last)
            run = last.agent_name if name is None else str(name), "", seed
            frame = last.optimal_value, last.random_value, str(last.objective)
            points += [CurvePoint._make((*run, *each, *frame)) for each in curve.history]
    if not points:
        raise ValueError("There is no curve to draw. Give at least one LearningCurve.")
    if not all(result.gap_is_known for result in results):
        return points, "optimum (not proven)"
    observed = all(result.fully_observed for result in results)
    return points, "optimum" if observed else _UPPER_BOUND


def _last_record(curve: CurveRecorder) -> Comparison:
    if not (hasattr(curve, "last") and hasattr(curve, "history")):
        raise TypeError(
            f"Cannot draw {a_kind(curve)} as learning curves. Give what run_experiment returns, "
            "its curves.csv, a LearningCurve or a callback, or a list of those for several seeds."
        )
    if curve.last is None:
        raise ValueError(
            f"The {type(curve).__name__} has judged no agent yet. Draw it after training."
        )
    return curve.last


def _check_same_problem(first: Comparison, other: Comparison) -> None:
    error = first.solution.error_bound + other.solution.error_bound
    same = math.isclose(first.optimal_value, other.optimal_value, abs_tol=error)
    if first.objective != other.objective or not same:
        one, two = (
            f"{each.text('optimal_value')} under {each.objective}" for each in (first, other)
        )
        raise ValueError(
            f"The curves do not share a scale: the optimum of one is {one}, and of another {two}. "
            "Draw each problem on axes of its own."
        )


def _grouped(points: list[CurvePoint], *columns: str) -> dict[tuple[str, ...], list[CurvePoint]]:
    groups: dict[tuple[str, ...], list[CurvePoint]] = {}
    for point in points:
        groups.setdefault(tuple(getattr(point, name) for name in columns), []).append(point)
    return groups


def _grid(given: Any, count: int) -> list[Axes]:
    if given is not None:
        grid = [canvas.axes(each) for each in np.ravel(given)]
        if len(grid) < count:
            raise ValueError(f"ax holds {len(grid)} axes, but there are {count} panels to draw.")
        return grid[:count]
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(2 + 3.5 * columns, 1 + 2.6 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _scores(ax: Axes, points: list[CurvePoint], optimum: str) -> Axes:
    curves = []
    for index, ((agent, env), curve) in enumerate(_grouped(points, "agent", "env").items()):
        curves += _draw_curve(ax, curve, "score", canvas.plain(f"{agent}, {env}"), index)
    objectives = "\n".join(dict.fromkeys(point.objective for point in points))
    ax.set_ylabel(f"score under {objectives}", fontsize="small")
    canvas.legend(ax, _entries(points, curves, _draw_frame(ax, 1, 0, optimum)))
    return ax


def _entries(points: list[CurvePoint], curves: list[Line2D], levels: list[Line2D]) -> list[Line2D]:
    """The legend's entries, one for each label."""
    if any(point.step == 0 for point in points):
        levels = [Line2D([], [], color="black", label="untrained", **_UNTRAINED), *levels]
    return list({line.get_label(): line for line in curves + levels}.values())


def _draw_curve(
    ax: Axes, points: list[CurvePoint], column: str, label: str, index: int
) -> list[Line2D]:
    """One agent's line and band. Returns the legend's entries."""
    steps = sorted({point.step for point in points})
    runs = np.array([_held(run, column, steps) for run in _grouped(points, "seed").values()])
    mean, low, high = runs.mean(axis=0), runs.min(axis=0), runs.max(axis=0)
    look, lost = canvas.style(index), np.isneginf(mean)
    look |= {"markersize": 3.5, "markevery": math.ceil(len(steps) / _MOST_MARKERS)}
    lines = ax.plot(steps, np.where(lost, np.nan, mean), label=label, **look)
    ax.fill_between(steps, low, high, color=look["color"], alpha=0.15, linewidth=0)
    if steps[0] == 0 and np.isfinite(mean[0]):
        ax.plot(0, mean[0], color=look["color"], gid="untrained", zorder=3, **_UNTRAINED)
    if lost.any():
        floor = np.where(lost, 0.02 * (index + 1), np.nan)
        marks = {"color": look["color"], "transform": ax.get_xaxis_transform()}
        lines += ax.plot(steps, floor, "v", label=f"{label}: −∞", **marks)
        ax.update_datalim([(steps[0], 0), (steps[-1], 0)], updatey=False)
    return lines


def _held(run: list[CurvePoint], column: str, steps: list[int]) -> list[float]:
    """A run's latest figure at each step, so that one which ends early stays in the mean."""
    run = sorted(run, key=attrgetter("step"))
    latest = np.searchsorted([point.step for point in run], steps, side="right") - 1
    return [getattr(run[i], column) if i >= 0 else np.nan for i in latest]


def _draw_frame(ax: Axes, optimum: float, random: float, label: str) -> list[Line2D]:
    """The axis of steps, and the two levels to compare with. Returns the legend's entries."""
    ax.set_xlabel("training steps")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.spines[["top", "right"]].set_visible(False)
    levels = (optimum, _OPTIMUM | {"label": label}), (random, _RANDOM)
    return [ax.axhline(level, zorder=1, **look) for level, look in levels if np.isfinite(level)]
