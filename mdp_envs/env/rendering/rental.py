"""Cars parked at two lots."""

from typing import cast

from mdp_envs.env.rendering.canvas import (
    BLUE,
    GREY,
    INK,
    LEFT,
    MIST,
    ORANGE,
    PAPER,
    RIGHT,
    WIDTH,
    Canvas,
)
from mdp_envs.env.rendering.scene import Scene
from mdp_envs.models.car_rental import CAPACITY, MOST_MOVED

_LOTS, _LOT_WIDTH, _PER_ROW = ("first lot", "second lot"), 244, 5


class Rental(Scene):
    """The cars in the evening, and those that were moved the night before."""

    title = "Car rental"

    def status(self) -> str:
        first, second = self._cars(self.state)
        return f"{first} and {second} cars"

    def lines(self) -> list[str]:
        cars, moved = self._cars(self.state), self._moved()
        lots = [f"{lot:>10} [{'o' * n:.<{CAPACITY}}]" for lot, n in zip(_LOTS, cars, strict=True)]
        between = f"{'v' if moved > 0 else '^':>12} {abs(moved)} moved" if moved else ""
        return [lots[0], between, lots[1]]

    def draw(self, canvas: Canvas) -> None:
        edges = LEFT, RIGHT - _LOT_WIDTH
        for lot, left, cars in zip(_LOTS, edges, self._cars(self.state), strict=True):
            canvas.box((left, 60, left + _LOT_WIDTH, 244), PAPER, 8, GREY)
            canvas.text(left + _LOT_WIDTH / 2, 262, f"{lot}: {cars}", INK, 15)
            for place in range(CAPACITY):
                row, column = divmod(place, _PER_ROW)
                _draw_car(canvas, left + 30 + 46 * column, 224 - 42 * row, place < cars)
        if moved := self._moved():
            middle, reach = WIDTH / 2, 34 if moved > 0 else -34
            canvas.arrow(middle - reach, middle + reach, 160, ORANGE)
            canvas.text(middle, 140, f"{abs(moved)} moved", ORANGE, 15)

    def _cars(self, state: int) -> tuple[int, int]:
        return cast("tuple[int, int]", self.mdp._states.name(state))

    def _moved(self) -> int:
        """The cars that went from the first lot to the second."""
        if not self.moves:
            return 0
        state, action, _ = self.moves[-1]
        first, second = self._cars(state)
        return min(max(action - MOST_MOVED, -second), first)


def _draw_car(canvas: Canvas, x: float, y: float, present: bool) -> None:
    paint, tyres = (BLUE, INK) if present else (MIST, MIST)
    canvas.polygon([(x - 13, y - 8), (x - 8, y - 17), (x + 5, y - 17), (x + 12, y - 8)], paint)
    canvas.box((x - 19, y - 9, x + 19, y + 2), paint, 3)
    for wheel in (x - 10, x + 10):
        canvas.disc(wheel, y + 2, 4.5, tyres)
