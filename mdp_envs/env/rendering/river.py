"""A fish in a river that flows to the left, with a coin wherever there is a reward."""

import numpy as np

from mdp_envs.env.rendering.canvas import (
    BLUE,
    GOLD,
    GREY,
    INK,
    LEFT,
    ORANGE,
    PALE_BLUE,
    RIGHT,
    WHITE,
    WIDTH,
    Canvas,
)
from mdp_envs.env.rendering.scene import Scene, amount, around

_GRASS = "#b5d3a0"


class River(Scene):
    """Any of the three rivers. A long one shows the stretch around the swimmer."""

    title = "River swim"

    def status(self) -> str:
        return f"at {self.state:,} of {self.last:,}"

    def lines(self) -> list[str]:
        shown = self._stretch()
        width = max(6, len(str(shown[-1])) + 1)
        fish = "<><" if self.action == 0 else "><>"
        rows = (
            [self._prize(s) and "$" for s in shown],
            [fish if s == self.state else "~" for s in shown],
            [str(s) for s in shown],
        )
        prizes, water, numbers = ("".join(cell.center(width) for cell in row) for row in rows)
        before, after = "|" if shown[0] == 0 else "<", "|" if shown[-1] == self.last else ">"
        gauge = [self.gauge_text()] if len(shown) <= self.last else []
        return [f" {prizes}", f"{before}{water}{after}", f" {numbers}", *gauge]

    def draw(self, canvas: Canvas) -> None:
        shown = self._stretch()
        width = (RIGHT - LEFT) / len(shown)
        x = np.linspace(0, WIDTH, 81)
        ripple = 4 * np.sin((x + shown[0] * width) / 26)
        canvas.box((0, 56, WIDTH, 232), _GRASS)
        banks = [*zip(x, 78 + ripple, strict=True), *zip(x[::-1], 212 - ripple[::-1], strict=True)]
        canvas.polygon(banks, PALE_BLUE)
        for k, s in enumerate(shown):
            middle = LEFT + (k + 0.5) * width
            canvas.text(middle, 245, f"{s:,}", INK if s == self.state else GREY, 13)
            canvas.arrow(middle + 16, middle - 16, 192, WHITE)
            if k:
                canvas.line([(middle - width / 2, 96), (middle - width / 2, 196)], WHITE, 1)
            if prize := self._prize(s):
                canvas.disc(middle, 104, 14 if s else 8, GOLD)
                canvas.text(middle, 128, prize, BLUE, 13)
            if s == self.state:
                self._draw_fish(canvas, middle, 160)
        if len(shown) <= self.last:
            self.draw_gauge(canvas, 271)

    def _stretch(self) -> range:
        return around(self.state, self.last + 1, 10 if self.last < 10**5 else 7)

    def _prize(self, s: int) -> str:
        """The largest reward of a step from ``s``, if it is positive."""
        rewards = self.mdp.successors([s, s], [0, 1])[2]
        return amount(rewards.max()) if s in (0, self.last) and rewards.max() > 0 else ""

    def _draw_fish(self, canvas: Canvas, x: float, y: float) -> None:
        ahead = -1 if self.action == 0 else 1
        turn = np.linspace(0, 2 * np.pi, 32)
        body = zip(x + ahead * (6 + 20 * np.cos(turn)), y + 12 * np.sin(turn), strict=True)
        tail = [(-10, 0), (-27, -12), (-23, 0), (-27, 12)]
        fin = [(10, -10), (-2, -19), (-3, -9)]
        for shape in (tail, fin):
            canvas.polygon([(x + ahead * dx, y + dy) for dx, dy in shape], ORANGE)
        canvas.polygon(body, ORANGE)
        canvas.disc(x + ahead * 16, y - 3, 3.5, WHITE)
        canvas.disc(x + ahead * 17, y - 3, 1.8, INK)
