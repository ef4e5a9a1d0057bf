"""Customers in line before a counter."""

from mdp_envs.env.rendering.canvas import (
    BLUE,
    GREY,
    INK,
    LEFT,
    MIST,
    ORANGE,
    RED,
    RIGHT,
    WHITE,
    Canvas,
)
from mdp_envs.env.rendering.scene import Scene

_PLACES = 20


class Queue(Scene):
    """The front of the line, and the number who wait behind it."""

    title = "Queue"

    def status(self) -> str:
        return (
            f"{self.state:,} of {self.last:,} waiting{', full' if self.state == self.last else ''}"
        )

    def lines(self) -> list[str]:
        places = min(self.last, 2 * _PLACES)
        behind = f"{self.state - places:,} more " if self.state > places else ""
        line = f"--> {behind}[{'o' * min(self.state, places):.>{places}}] ({self._mode()}) -->"
        return [line, self.gauge_text()] if places < self.last else [line]

    def draw(self, canvas: Canvas) -> None:
        places, floor, counter = min(self.last, _PLACES), 206, 500
        canvas.line([(LEFT, floor), (RIGHT, floor)], GREY)
        colour = RED if self.state == self.last else BLUE
        for place in range(places):
            x = counter - 24 - 23 * place
            _draw_person(canvas, x, floor - 3, 1, colour if place < self.state else MIST)
        if self.state > places:
            canvas.text(LEFT + 4, 128, f"and {self.state - places:,} more", colour, 15, "l")

        _draw_person(canvas, counter + 50, floor - 34, 1.4, INK)
        canvas.box((counter, floor - 54, counter + 100, floor), ORANGE if self.action else GREY, 4)
        canvas.text(counter + 50, floor - 27, self._mode(), WHITE, 18, room=92)
        canvas.arrow(LEFT, LEFT + 44, 228, GREY)
        canvas.text(LEFT + 52, 228, "arrivals", GREY, 14, "l")
        canvas.text(RIGHT - 52, 228, "served", GREY, 14, "r")
        canvas.arrow(RIGHT - 44, RIGHT, 228, GREY)
        if places < self.last:
            self.draw_gauge(canvas, 264)

    def _mode(self) -> str:
        return "server" if self.action is None else str(self.mdp._actions.name(self.action))


def _draw_person(canvas: Canvas, x: float, feet: float, scale: float, colour: str) -> None:
    def part(left: float, top: float, right: float, bottom: float, radius: float) -> None:
        box = x + left * scale, feet - top * scale, x + right * scale, feet - bottom * scale
        canvas.box(box, colour, radius * scale)

    canvas.disc(x, feet - 50 * scale, 6.5 * scale, colour)
    part(-8, 42, 8, 16, 5)
    part(-6, 20, -1.5, 0, 1.5)
    part(1.5, 20, 6, 0, 1.5)
