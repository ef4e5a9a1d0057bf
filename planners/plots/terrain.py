"""Which cells of a map are goals, holes, cliffs, walls and starts."""

from dataclasses import dataclass

import numpy as np

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.plots.grid import Grid
from planners.plots.moves import NO_MOVE, walls

_KINDS = "start", "goal", "hole", "cliff", "end", "wall", "unreachable"
_MOST_STARTS = 0.25  # the share of the cells above which marking the starts says nothing


@dataclass(frozen=True)
class Terrain:
    """The cells of a grid by kind.

    Attributes
    ----------
    kinds : dict
        The cells of each of `_KINDS`.
    choosing, valued : array ``(cells,)``
        Where an agent has a choice to make, and where there is a value to show. An exit has a value
        but no choice: every action there has the same reward and ends the episode.
    walls : pair of arrays
        For each wall between two cells, one of them and the direction of the other.
    """

    kinds: dict[str, Mask]
    choosing: Mask
    valued: Mask
    walls: tuple[Indices, Indices]


def read_terrain(grid: Grid, directions: Indices) -> Terrain:
    """The kinds that the environment gives, or else those that the rewards suggest.

    Only a grid with ``directions`` to move in has walls, or gets goals and holes from its rewards.
    """
    has_moves = (directions != NO_MOVE).any()
    mdp, moves = grid.mdp, grid.transitions
    ends, placed = mdp.terminal[moves.target], grid.placed[moves.target]
    pairs = moves.state * mdp.n_actions + moves.action
    may_end, may_go_on, may_land = (
        np.bincount(pairs[chosen], minlength=mdp.r.size).reshape(mdp.r.shape) > 0
        for chosen in (ends, ~ends, placed)
    )
    no_choice = ~(may_go_on | may_land).any(axis=1) & (np.ptp(mdp.r, axis=1) == 0)
    exits = (grid.counts > 0) & ~_among(grid, grid.cell[grid.acting & ~no_choice])

    # A terminal state is shown in each panel from which it is entered.
    entries = ends & placed
    arrivals = grid.cell_in(grid.panel[moves.state], moves.target)
    entered = arrivals[entries]
    terminal = _among(grid, entered) & (grid.counts == 0)

    kinds = dict.fromkeys(_KINDS, np.zeros(grid.size, dtype=bool))
    for kind, marked in grid.marks.items():
        elsewhere = terminal & _among(grid, entered[np.isin(moves.target[entries], marked)])
        kinds[kind] = _among(grid, grid.cell[marked]) | elsewhere
    explained = np.any(list(kinds.values()), axis=0)
    choosing = (grid.counts > 0) & ~exits & ~explained
    if has_moves and not explained.any():
        ordinary = mdp.r[may_go_on & ~may_end]
        step = float(np.median(ordinary)) if ordinary.size else 0.0
        reward = _entry_rewards(grid, entries, entered)
        reward = np.where(exits, grid.mean(mdp.r[:, 0]), np.where(terminal, reward, np.nan))
        kinds |= _by_reward(reward, step)
        if not kinds["goal"].any():  # an action may be the goal, as when Taxi's passenger gets off
            prize = may_end & ~may_go_on & (mdp.r == mdp.r.max()) & (mdp.r > max(step, 0))
            kinds["goal"] = _among(grid, grid.cell[prize.any(axis=1)])
        explained = kinds["goal"] | kinds["hole"]
    kinds["end"] = (terminal | exits & has_moves) & ~explained
    closed = (grid.counts == 0) & ~_among(grid, arrivals[placed])
    kinds["wall"] = kinds["wall"] | closed & ~explained & has_moves
    kinds["unreachable"] = choosing & ~_among(grid, grid.cell[grid.reached & grid.acting])
    starts = _among(grid, grid.cell[mdp.initial > 0])
    if np.count_nonzero(starts) <= max(1, _MOST_STARTS * np.count_nonzero(grid.counts)):
        kinds["start"] = starts
    return Terrain(kinds, choosing, choosing | exits, walls(grid, directions, choosing, terminal))


def _entry_rewards(grid: Grid, entries: Mask, cells: Indices) -> Floats:
    """By cell, the mean reward of the transitions ``entries``, which end in ``cells``. Else NaN."""
    moves, sums = grid.transitions, np.full(grid.size, np.nan)
    if not entries.any():
        return sums
    if moves.reward is None:
        pairs = moves.state[entries] * grid.mdp.n_actions + moves.action[entries]
        rewards = grid.mdp.transition_rewards[pairs, moves.target[entries]]
    else:
        rewards = moves.reward[entries]
    mass = np.bincount(cells, moves.probability[entries], grid.size)
    total = np.bincount(cells, moves.probability[entries] * rewards, grid.size)
    return np.divide(total, mass, out=sums, where=mass > 0)


def _by_reward(reward: Floats, step: float) -> dict[str, Mask]:
    """Goals are the ends with the best reward, if that beats an ordinary ``step`` or stops a cost.

    Holes are the ends whose reward is less than a step's, or no more where there is a goal.
    """
    known = reward[~np.isnan(reward)]
    best, slack = known.max(initial=-np.inf), 1e-9 * np.abs(known).max(initial=abs(step))
    has_goal = best > step + slack or (step < 0 and best >= step - slack)
    goal = (reward >= best - slack) & has_goal
    return {"goal": goal, "hole": ~goal & (reward < step + (slack if has_goal else -slack))}


def _among(grid: Grid, cells: Indices) -> Mask:
    return np.bincount(cells[cells >= 0], minlength=grid.size) > 0
