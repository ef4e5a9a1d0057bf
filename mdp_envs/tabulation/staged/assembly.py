"""From the points of a finished search to the stages of a model."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

from mdp_envs.internal.types import Array, Floats, Mask
from mdp_envs.mdp.stages import Block, Stages
from mdp_envs.observations.naming import names_of
from mdp_envs.tabulation.chain import TRUNCATED
from mdp_envs.tabulation.method import NotStaged
from mdp_envs.tabulation.model import Numbering, by_observations
from mdp_envs.tabulation.program import Outcome
from mdp_envs.tabulation.staged.laws import CHUNK
from mdp_envs.tabulation.staged.points import Points
from mdp_envs.tabulation.staged.search import StagedSearch
from mdp_envs.tabulation.staged.states import FoundStates


class Assembled(NamedTuple):
    """``place`` has the model's number for each state that was found.

    ``points`` has those from which each block of ``stages`` was made.
    """

    stages: Stages
    initial: Floats
    feasible: Mask | None
    numbering: Numbering
    place: Array
    points: list[Points]


def assembled(search: StagedSearch) -> Assembled:
    """The model. Its cells take the memory of the search's columns."""
    snapshots = search.states.index.keys.values[:, 0]
    numbering, live = _numbering(search.states, search.program.observed.space), snapshots >= 0
    place, last_observed = np.empty(len(live), np.int32), None
    place[live], place[~live] = numbering.live, numbering.last
    if numbering.last_observed is not None:
        last_observed = np.full(len(live) + 1, -1)
        last_observed[:-1][~live] = numbering.last_observed
    blocks, rows = zip(*(_block(x, place, last_observed) for x in search.blocks), strict=True)
    start = np.zeros((blocks[0].n_rows, 1))  # the first block is that of ``reset``
    start[rows[0][search.start.point[0]]] = 1
    initial = blocks[0].drain(start, len(numbering.terminal))
    shape, cell = (len(search.states), search.n_actions), _cells(search, blocks, rows)
    cell, reward = cell.reshape(shape), search.calls.reward.reshape(shape)
    feasible = None
    if search.masks is not None and (search.calls.point < 0).any():
        feasible = (search.calls.point >= 0).reshape(shape)
        for array in (cell, reward):
            played = np.take_along_axis(array, feasible.argmax(axis=1)[:, None], axis=1)
            np.copyto(array, played, where=~feasible)
    row = np.full(len(initial), -1, np.int32)
    row[numbering.live] = snapshots[live]
    stages = Stages(row, cell, reward, blocks[1:])
    return Assembled(stages, initial / initial.sum(), feasible, numbering, place, search.blocks[1:])


def _numbering(states: FoundStates, space: gym.Space[object]) -> Numbering:
    keys = states.index.keys.values
    live, words = keys[:, 0] >= 0, keys[:, 1:]
    if isinstance(space, gym.spaces.Discrete):
        values = states.packing.entries(words)[()][:, 0]
        if numbering := by_observations(space, values[live], values[~live]):
            return numbering
    numbers = np.arange(len(keys))
    terminal = numbers >= live.sum()
    observations = states.packing.listed(np.concatenate([words[live], words[~live]]), terminal)
    names = names_of(observations, terminal)
    return Numbering(numbers[~terminal], numbers[terminal], terminal, observations, names)


def _block(points: Points, place: Array, last_observed: Array | None) -> tuple[Block, Array]:
    """The block of some points, and the row of each."""
    law, (end, column, state) = points.law.values, points.arrivals.values.T
    ends, drawing = np.flatnonzero(law < 0), np.flatnonzero(law >= 0)
    drawing = drawing[np.argsort(points.first.values[drawing], kind="stable")]
    row = np.empty(len(law), np.int32)
    row[np.concatenate([ends, drawing])] = np.arange(len(law))
    found = np.full((len(ends), max(len(points.axis), 1)), -1, np.int32)
    found[row[end], column] = state
    events, steps = [step.event for step in points.steps], points.step.values[ends, None]
    per_step: dict[str, list[float]] = {
        "truncated": [isinstance(x, Outcome) and x.ending == TRUNCATED for x in events],
        "variance": [x.variance if isinstance(x, Outcome) else 0.0 for x in events],
    }
    details = {name: np.array(own)[steps] for name, own in per_step.items() if any(own)}
    if last_observed is not None:
        details["last_observed"] = last_observed[found]
    next_states, targets = np.append(place, -1)[found], row.take(points.targets.values)
    try:
        block, moved = Block.ordered(
            next_states, points.laws.draws(), law[drawing], targets, **details
        )
    except ValueError:
        raise NotStaged("a loop that draws can come back to where it was") from None
    return block, moved[row]


def _cells(search: StagedSearch, blocks: tuple[Block, ...], rows: tuple[Array, ...]) -> Array:
    """The cell of each pair."""
    calls, sizes = search.calls, [0, *(block.n_rows * block.width for block in blocks[1:])]
    cell = calls.column if sum(sizes) < 2**31 else calls.column.astype(np.int64)
    offsets = np.cumsum(sizes) - sizes
    starts = [
        x + own.astype(np.int64) * b.width for x, own, b in zip(offsets, rows, blocks, strict=True)
    ]
    firsts = np.cumsum([0, *map(len, rows)])
    first_cells = np.concatenate(starts).astype(cell.dtype)
    for begin in range(0, len(cell), CHUNK):
        part = slice(begin, begin + CHUNK)
        cell[part] += first_cells.take(firsts.take(calls.block[part]) + calls.point[part])
    return cell
