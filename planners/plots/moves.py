"""Where each action leads on the map, and where a wall stops it, as read from the transitions.

The thresholds were chosen on FrozenLake, CliffWalking, Taxi and DeepSea, and on windy, sticky and
wrapped-around grids, against Blackjack and the queue network, whose actions are not moves.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.plots.grid import Grid
from planners.plots.names import named_steps

# The directions on the page as (down, right). Number 3 * (down + 1) + (right + 1) stands for each.
STEPS = np.array([(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)])
NO_MOVE = 4

_MOST_ACTIONS = 16
_RARE = 0.1  # a diagonal or double step that is rarer, among an action's moves, is a jump
_MOST_JUMPS = 0.25  # of all moves
_LEAST_DRIFT = 0.1  # in cells per step
_CONSISTENT = 0.9  # the share of cells that must agree on an action's direction
_ALIKE = 0.75  # two actions with one direction in a larger share of the cells get no arrows


def directions(grid: Grid) -> Indices:
    """``(cells, A)``: the direction of each action, or `NO_MOVE` where it is to be labelled.

    It is that of the outcome with more than half of the probability, or else of the mean step if
    nothing blocks any outcome. Elsewhere, as against a wall, it is the direction that the action
    has in the other cells, if they agree.
    """
    A = grid.mdp.n_actions
    unknown = np.full((grid.size, A), NO_MOVE)
    if A > _MOST_ACTIONS or grid.transitions.sampled:  # a sample cannot show that a way is shut
        return unknown
    law = _law(grid)
    drift = law @ STEPS
    speed = np.linalg.norm(drift, axis=2, keepdims=True)
    unit = drift / np.maximum(speed, _LEAST_DRIFT)
    heading = np.sign(unit) * (np.abs(unit) > np.sin(np.pi / 8))  # the nearest of eight directions
    free = (law.sum(axis=2) > 0.99) & (speed[..., 0] >= _LEAST_DRIFT)
    own = np.where(law.max(axis=2) > 0.501, law.argmax(axis=2), NO_MOVE)
    own = np.where((own == NO_MOVE) & free, _direction(heading), own)

    named = _direction(named_steps(grid.actions))
    usual = np.array([_usual(own[:, a], law[grid.counts > 0, a], named[a]) for a in range(A)])
    found = np.where(own == NO_MOVE, usual, own)
    found[grid.counts == 0] = NO_MOVE
    moving = found != NO_MOVE
    alike = np.zeros(A, dtype=bool)
    for a, b in combinations(range(A), 2):  # an arrow must tell which action is meant
        same = np.count_nonzero(moving[:, a] & (found[:, a] == found[:, b]))
        alike[[a, b]] |= same > _ALIKE * np.count_nonzero(moving[:, a] | moving[:, b])
    found[:, alike] = NO_MOVE
    return found if len(np.unique(found[found != NO_MOVE])) > 1 else unknown


def walls(grid: Grid, found: Indices, open_cells: Mask, ends: Mask) -> tuple[Indices, Indices]:
    """The walls between ``open_cells`` and their like or ``ends``: a cell, and a direction from it.

    A wall stands where the move across it stays in place and never arrives. The same must hold for
    the move back, unless the other cell ends the episode or cannot be entered at all.
    """
    moves, (_, rows, columns) = grid.transitions, grid.shape
    cell, step = grid.cell[moves.state], moves.steps(grid.y, grid.x)
    placed, length = grid.placed[moves.target], np.abs(step).max(axis=1)
    blocked = np.zeros((grid.size, len(STEPS)), dtype=bool)
    stays = placed & (length == 0)
    blocked[cell[stays], found[cell[stays], moves.action[stays]]] = True
    leaves = placed & (length > 0)
    blocked[cell[leaves], _direction(np.sign(step[leaves]))] = False
    entered = np.zeros(grid.size, dtype=bool)
    entered[grid.cell_in(grid.panel[moves.state[leaves]], moves.target[leaves])] = True

    near, direction = np.nonzero(blocked & open_cells[:, None] & (np.abs(STEPS).sum(axis=1) == 1))
    panel, row, column = np.unravel_index(near, grid.shape)
    row, column = row + STEPS[direction, 0], column + STEPS[direction, 1]
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    far = np.ravel_multi_index((panel, row, column), grid.shape, mode="clip")
    mutual = blocked[far, len(STEPS) - 1 - direction] | ~entered[far]
    kept = inside & (ends[far] | open_cells[far] & mutual)
    return near[kept], direction[kept]


def _direction(steps: NDArray[np.number]) -> Indices:
    return (steps @ [3, 1] + NO_MOVE).astype(np.intp)


def _law(grid: Grid) -> Floats:
    """``(cells, A, 9)``: the probability of moving in each direction.

    Jumps do not count, such as the fall from a cliff back to the start. Where they are many,
    the coordinates are not positions in space, and all the probabilities are 0.
    """
    moves, A = grid.transitions, grid.mdp.n_actions
    step = moves.steps(grid.y, grid.x)
    cell, length = grid.cell[moves.state], np.abs(step).max(axis=1)
    weight = moves.probability * (grid.placed[moves.target] & (length > 0)) / grid.counts[cell]
    kind = np.ravel_multi_index((moves.action, *(step + 3).T), (A, 7, 7), mode="clip")
    common = (
        np.bincount(kind, weight)[kind] > _RARE * np.bincount(moves.action, weight)[moves.action]
    )
    counted = (np.abs(step).sum(axis=1) == 1) | (common & (length <= 2))
    slides = (length > 1) & (moves.probability > 0.5)
    if weight[slides].sum() > 0.4 * weight.sum():  # as on ice, where a move goes on to a wall
        counted |= slides
    if weight[~counted].sum() > _MOST_JUMPS * weight.sum():
        counted[:] = False
    place = (cell * A + moves.action) * len(STEPS) + _direction(np.sign(step))
    law = np.bincount(place, weight * counted, grid.size * A * len(STEPS))
    return law.astype(np.float64).reshape(grid.size, A, len(STEPS))


def _usual(own: Indices, law: Floats, named: int) -> int:
    """The direction that one action has nearly everywhere, or else the one in its name."""
    votes = np.bincount(own[own != NO_MOVE], minlength=len(STEPS))
    if votes.any():
        return int(votes.argmax()) if votes.max() >= _CONSISTENT * votes.sum() else named
    mean = law.mean(axis=0)  # the move may fail more often than it succeeds
    return int(mean.argmax()) if mean.max() > max(0.2, _CONSISTENT * mean.sum()) else named
