"""The regimes of a market, and a chart of its recent returns."""

import numpy as np

from mdp_envs.env.rendering.canvas import (
    GREEN,
    GREY,
    INK,
    LEFT,
    MIST,
    PALE_BLUE,
    RED,
    RIGHT,
    WHITE,
    Canvas,
)
from mdp_envs.env.rendering.moves import MOVES_KEPT
from mdp_envs.env.rendering.scene import Scene, amount, around
from mdp_envs.internal.types import Floats
from mdp_envs.models.stock_market import regime_names

_CHART_ROWS = 5


class Market(Scene):
    """The chart adds up the market's returns, and marks the steps that were spent invested."""

    title = "Stock market"
    positions = 1  # the states that share a regime

    def status(self) -> str:
        return self._name(self.state // self.positions)

    def lines(self) -> list[str]:
        cards = []
        for regime, now in self._regimes():
            card = f"{self._name(regime)} {self._return(regime):+,.6g}"
            cards.append(f"[{card}]" if now else f" {card} ")
        heights, invested = self._chart()
        levels = np.rint(heights * (_CHART_ROWS - 1))
        marks = ["*" if held else "." for held in [False, *invested]]
        chart = [
            "|" + "".join(m if at == row else " " for m, at in zip(marks, levels, strict=True))
            for row in reversed(range(_CHART_ROWS))
        ]
        return ["  ".join(cards), *chart, "+" + "-" * 18 + " * invested  . in cash"]

    def draw(self, canvas: Canvas) -> None:
        for k, (regime, now) in enumerate(self._regimes()):
            top, reward = 56 + 76 * k, self._return(regime)
            colour = GREEN if reward > 0 else RED if reward < 0 else GREY
            canvas.box((LEFT, top, 164, top + 66), colour if now else MIST, 8)
            canvas.text(38, top + 22, self._name(regime), WHITE if now else INK, 18, "l", 120)
            pays = f"pays {amount(reward)}"
            canvas.text(38, top + 46, pays, WHITE if now else colour, 15, "l", 120)

        heights, invested = self._chart()
        x, y = 196 + 408 * np.arange(len(heights)) / MOVES_KEPT, 230 - 154 * heights
        canvas.box((184, 56, RIGHT, 250), WHITE)
        for t in np.flatnonzero(invested).tolist():
            canvas.box((x[t], 56, x[t + 1], 250), PALE_BLUE)
        canvas.line([(184, 56), (184, 250), (RIGHT, 250)], GREY, 1)
        for t in range(len(invested)):
            canvas.line([(x[t], y[t]), (x[t + 1], y[t + 1])], RED if y[t + 1] > y[t] else GREEN, 3)
        canvas.disc(x[-1], y[-1], 5, INK)
        canvas.text(184, 266, "the market's returns, added up", GREY, 13, "l")
        canvas.box((540, 260, 556, 272), PALE_BLUE)
        canvas.text(RIGHT, 266, "invested", GREY, 13, "r")

    def _regimes(self) -> list[tuple[int, bool]]:
        now = self.state // self.positions
        return [(k, k == now) for k in around(now, self.mdp.n_states // self.positions, 3)]

    def _name(self, regime: int) -> str:
        names = regime_names(self.mdp.n_states // self.positions)
        return names[regime] if names else f"regime {regime:,}"

    def _return(self, regime: int) -> float:
        """The reward of investing with stock already held, which is free of any fee."""
        return float(self.mdp.r[(regime + 1) * self.positions - 1, 1])

    def _chart(self) -> tuple[Floats, list[bool]]:
        """The running sum of returns, scaled into [0, 1], and whether each step was invested."""
        moves = self.moves
        sums = np.cumsum([0.0, *(self._return(s // self.positions) for s, _, _ in moves)])
        heights = 0.5 + (sums - (sums.max() + sums.min()) / 2) / (np.ptp(sums) or 1)
        return heights, [action == 1 for _, action, _ in moves]


class Trading(Market):
    """The same market, for an investor whose position is part of the state."""

    title = "Stock trading"
    positions = 2

    def status(self) -> str:
        return f"{super().status()}, {'invested' if self.state % 2 else 'in cash'}"
