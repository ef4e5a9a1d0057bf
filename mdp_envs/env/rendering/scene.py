"""What every picture shares: a heading, a body of its own, and a line on the last move."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mdp_envs.env.rendering.canvas import GREY, HEIGHT, INK, LEFT, MIST, ORANGE, RIGHT, Canvas
from mdp_envs.env.rendering.moves import Move
from mdp_envs.mdp import MDP


class Scene(ABC):
    """One moment of an episode."""

    title: str

    def __init__(self, mdp: MDP, state: int, moves: Sequence[Move]) -> None:
        self.mdp, self.state, self.moves = mdp, state, moves
        self.last = mdp.n_states - 1
        self.action = moves[-1][1] if moves else None

    @abstractmethod
    def status(self) -> str:
        """The state, in a few words."""

    @abstractmethod
    def lines(self) -> list[str]:
        """The body as text, with no colour codes, so that every terminal and log can show it."""

    @abstractmethod
    def draw(self, canvas: Canvas) -> None:
        """Draw the body, from 48 to 280 pixels down."""

    def text(self) -> str:
        """The picture as text."""
        lines = [f"{self.title}: {self.status()}", *self.lines(), self._caption()]
        return "".join(f"{line.rstrip()}\n" for line in lines)

    def frame(self) -> NDArray[np.uint8]:
        """The picture as RGB pixels."""
        canvas = Canvas()
        self.draw(canvas)
        canvas.text(LEFT, 26, self.title, INK, 20, "l", room=220)
        canvas.text(RIGHT, 27, self.status(), INK, 16, "r", room=360)
        canvas.text(LEFT, HEIGHT - 20, self._caption(), GREY, 15, "l", room=RIGHT - LEFT)
        return canvas.pixels()

    def gauge_text(self, width: int = 40) -> str:
        """How far the state is from the first to the last, as a bar."""
        filled = round(width * self.state / max(self.last, 1))
        return f"0 [{'#' * filled:.<{width}}] {self.last:,}"

    def draw_gauge(self, canvas: Canvas, y: float) -> None:
        """The same bar, across the frame."""
        start, end = LEFT + 20, RIGHT - 20 - 7 * len(f"{self.last:,}")
        x = start + (end - start) * self.state / max(self.last, 1)
        canvas.box((start, y - 3, end, y + 3), MIST, 3)
        canvas.disc(x, y, 6, ORANGE)
        canvas.text(LEFT, y, "0", GREY, 13, "l")
        canvas.text(RIGHT, y, f"{self.last:,}", GREY, 13, "r")

    def _caption(self) -> str:
        if not self.moves:
            return "start of the episode"
        left, action, reward = self.moves[-1]
        names = self.mdp._actions
        caption = f"action {names.name(action)}"
        if not (feasible := self.mdp._masks[left])[action]:
            caption += f" (infeasible, played as {names.name(int(feasible.argmax()))})"
        ended = ", episode over" if self.mdp.terminal[self.state] else ""
        return f"{caption}, reward {amount(reward)}{ended}"


def around(index: int, size: int, most: int) -> range:
    """At most ``most`` neighbouring indices below ``size``, with ``index`` near their middle."""
    first = max(0, min(index - most // 2, size - most))
    return range(first, min(first + most, size))


def amount(value: float) -> str:
    """A reward, short and with no minus sign on zero."""
    return f"{value + 0.0:,.6g}"
