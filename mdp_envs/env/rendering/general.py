"""The picture of any model: a map of its states, and what each action would do from here."""

from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np

from mdp_envs.env.rendering.canvas import (
    BLUE,
    GREY,
    INK,
    LEFT,
    MIST,
    ORANGE,
    PALE_BLUE,
    RIGHT,
    WHITE,
    Canvas,
)
from mdp_envs.env.rendering.moves import Move
from mdp_envs.env.rendering.scene import Scene, amount, around
from mdp_envs.mdp import MDP

_SIDE, _ACTIONS_SHOWN, _OUTCOMES_SHOWN = 16, 5, 3
_MOST_ON_A_GRID = 2**21  # finding a cell's neighbours takes a pass over every name
_COLOURS = {"@": ORANGE, "+": PALE_BLUE, "#": INK, ".": MIST}
_LEGEND = {"@": "here", "+": "next", "#": "terminal"}


class General(Scene):
    """States lie in reading order, or on their grid if each is named by a row and a column."""

    def __init__(self, mdp: MDP, state: int, moves: Sequence[Move]) -> None:
        super().__init__(mdp, state, moves)
        self.title = f"{mdp.n_states:,}-state MDP"

    def status(self) -> str:
        names = self.mdp._states
        return f"state {self.state:,}" + (f", {names.name(self.state)}" if names.named else "")

    def lines(self) -> list[str]:
        cells = self._map()
        rows, columns = (max(axis) + 1 for axis in zip(*cells, strict=True))
        grid = [[" "] * columns for _ in range(rows)]
        for (row, column), (_, mark) in cells.items():
            grid[row][column] = mark
        choices, others = self._choices()
        return [
            *(" ".join(row) for row in grid),
            *(f"{action}: {outcomes}" for action, outcomes in choices),
            *others,
        ]

    def draw(self, canvas: Canvas) -> None:
        cells = self._map()
        side = min(200 / (max(map(max, cells)) + 1), 100)
        for (row, column), (state, mark) in cells.items():
            x, y = LEFT + column * side, 56 + row * side
            canvas.box((x, y, x + 0.86 * side, y + 0.86 * side), _COLOURS[mark], side / 8)
            if side >= 28:
                ink = WHITE if mark in "@#" else GREY
                canvas.text(x + 0.43 * side, y + 0.43 * side, str(state), ink, 13)
        for k, (mark, meaning) in enumerate(_LEGEND.items()):
            canvas.box((LEFT + 60 * k, 265, LEFT + 60 * k + 10, 275), _COLOURS[mark], 2)
            canvas.text(LEFT + 60 * k + 15, 270, meaning, GREY, 13, "l")

        choices, others = self._choices()
        for k, (action, outcomes) in enumerate(choices):
            canvas.text(248, 64 + 41 * k, action, BLUE, 15, "l", RIGHT - 248)
            canvas.text(248, 82 + 41 * k, outcomes, INK, 13, "l", RIGHT - 248)
        for line in others:
            canvas.text(248, 270, line, GREY, 13, "l")

    def _map(self) -> dict[tuple[int, int], tuple[int, str]]:
        """The state and mark at each place. A large model shows the rows around this state."""
        S, places = self.mdp.n_states, self._named_places()
        if places is None:
            width = min(ceil(sqrt(S)), _SIDE)
            rows = around(self.state // width, -(-S // width), _SIDE)
            first, end = rows.start * width, min(rows.stop * width, S)
            places = {s: divmod(s - first, width) for s in range(first, end)}
        states, onward = np.array(list(places)), self.mdp._next_states(self.state)
        kinds = [states == self.state, self.mdp.terminal[states], np.isin(states, onward)]
        marks = np.select(kinds, ["@", "#", "+"], ".").tolist()
        return {place: (s, mark) for (s, place), mark in zip(places.items(), marks, strict=True)}

    def _named_places(self) -> dict[int, tuple[int, int]] | None:
        """The places of the states near this one, if all are named by two whole numbers."""
        names = self.mdp._states
        if names.size > _MOST_ON_A_GRID or names.coordinates.shape[1] != 2:
            return None
        if names.table is not None and names.table.counts is not None:
            return None  # several states would share a place
        if not (np.abs(names.coordinates) < 2**31).all() or (names.coordinates % 1).any():
            return None
        places = (names.coordinates - names.coordinates.min(axis=0)).astype(int)
        extent = places.max(axis=0) + 1
        places -= np.clip(places[self.state] - _SIDE // 2, 0, np.maximum(extent - _SIDE, 0))
        near = np.flatnonzero(((places >= 0) & (places < _SIDE)).all(axis=1))
        return {s: (int(places[s, 0]), int(places[s, 1])) for s in near.tolist()}

    def _choices(self) -> tuple[list[tuple[str, str]], list[str]]:
        """The first feasible actions with their likeliest outcomes, and a note on the rest."""
        if self.mdp.terminal[self.state]:
            return [], ["a terminal state"]
        feasible = np.flatnonzero(self.mdp._masks[self.state])
        hidden = len(feasible) - _ACTIONS_SHOWN
        others = [f"and {hidden:,} more action{'s' if hidden > 1 else ''}"] if hidden > 0 else []
        return [self._choice(action) for action in feasible[:_ACTIONS_SHOWN]], others

    def _choice(self, action: int) -> tuple[str, str]:
        mdp = self.mdp
        row, rewards = mdp._transitions_of(np.array([self.state * mdp.n_actions + action]))
        p, targets = row.data, row.indices
        likeliest = np.argsort(-p, kind="stable")[:_OUTCOMES_SHOWN]
        outcomes = [f"{100 * p[k]:.3g}% to {mdp._states.name(targets[k])}" for k in likeliest]
        if len(p) > _OUTCOMES_SHOWN:
            outcomes.append("...")
        name = mdp._actions.name(action) if mdp._actions.named else f"action {action}"
        return f"{name} pays {amount(rewards[0])}", ", ".join(outcomes)
