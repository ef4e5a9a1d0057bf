"""A machine that rusts and smokes as it wears."""

import numpy as np

from mdp_envs.env.rendering.canvas import (
    GOLD,
    GREEN,
    GREY,
    INK,
    LEFT,
    MIST,
    PAPER,
    RED,
    RIGHT,
    Canvas,
)
from mdp_envs.env.rendering.scene import Scene, amount

_NEW, _RUSTED = np.array([110, 160, 200]), np.array([160, 92, 48])
_CRACKS = (
    [(84, 128), (92, 142), (86, 152), (96, 166)],
    [(304, 204), (290, 198), (284, 210), (270, 206)],
    [(206, 128), (200, 138), (210, 146), (206, 154)],
)


class Machine(Scene):
    """The machine, beside what each action would cost now."""

    title = "Machine"

    def status(self) -> str:
        return f"wear {self.state:,} of {self.last:,}"

    def lines(self) -> list[str]:
        worn = self.state / self.last
        rust = "%" * round(11 * worn)
        keep, replace = self._costs()
        return [
            f"  _______||__ {'~ ' * round(4 * worn)}",
            f" |  (*)-(*)  |   keep costs {keep}",
            f" |{rust:_<11}|   replace costs {replace}",
            self.gauge_text(),
        ]

    def draw(self, canvas: Canvas) -> None:
        worn = self.state / self.last
        paint = "#" + bytes(np.rint(_NEW + worn * (_RUSTED - _NEW)).astype(np.uint8)).hex()
        for puff in range(round(4 * worn)):
            canvas.disc(272 + 19 * puff, 84 - 6 * puff, 8 + 2 * puff, "#b4b4b0")
        canvas.box((252, 96, 278, 132), GREY, 2)
        canvas.box((64, 128, 304, 226), paint, 8)
        canvas.box((52, 222, 316, 236), INK, 3)
        _draw_gear(canvas, 140, 176, 34, 10, self.state / 4)
        _draw_gear(canvas, 193, 187, 24, 7, 0.2 - self.state / 3)
        canvas.disc(268, 160, 11, INK)
        canvas.disc(268, 160, 8, (GREEN, GOLD, RED)[min(int(3 * worn), 2)])
        for crack in _CRACKS[: int(3.5 * worn)]:
            canvas.line(crack, INK)

        for action, cost in enumerate(self._costs()):
            top, taken = 92 + 76 * action, action == self.action
            canvas.box((400, top, RIGHT, top + 64), PAPER, 8, INK if taken else MIST)
            canvas.text(416, top + 20, str(self.mdp._actions.name(action)), INK, 18, "l")
            canvas.text(416, top + 45, f"costs {cost} now", GREY, 15, "l", RIGHT - LEFT - 400)
        self.draw_gauge(canvas, 264)

    def _costs(self) -> list[str]:
        return [amount(-reward) for reward in self.mdp.r[self.state]]


def _draw_gear(canvas: Canvas, x: float, y: float, radius: float, teeth: int, turn: float) -> None:
    corner = np.arange(4 * teeth)
    angle, reach = turn + corner * np.pi / (2 * teeth), radius - np.where(corner % 4 < 2, 7, 0)
    canvas.polygon(zip(x + reach * np.cos(angle), y + reach * np.sin(angle), strict=True), MIST)
    canvas.disc(x, y, radius / 4, INK)
