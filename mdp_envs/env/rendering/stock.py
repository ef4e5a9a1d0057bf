"""Piles of goods, which move one place to the right each day."""

from abc import abstractmethod
from math import ceil, sqrt
from typing import NamedTuple, cast

from mdp_envs.env.rendering.canvas import BLUE, GOLD, GREEN, GREY, INK, LEFT, RED, RIGHT, Canvas
from mdp_envs.env.rendering.scene import Scene

_MOST_PILES, _LONGEST_BAR, _FLOOR, _BOX = 10, 60, 226, 40


class Pile(NamedTuple):
    """Units that are equally far on their way."""

    label: str
    units: int
    colour: str


class Piles(Scene):
    """A state whose name has the units in each pile."""

    @abstractmethod
    def piles(self) -> list[Pile]:
        """The piles, in the order that a unit passes through them."""

    @property
    def units(self) -> tuple[int, ...]:
        """The state's name."""
        return cast("tuple[int, ...]", self.mdp._states.name(self.state))

    def lines(self) -> list[str]:
        return [
            f"{label:>9} {units:>3} {'#' * min(units, _LONGEST_BAR)}"
            for label, units, _ in self.piles()[-_MOST_PILES:]
        ]

    def draw(self, canvas: Canvas) -> None:
        piles = self.piles()[-_MOST_PILES:]
        room = (RIGHT - LEFT) / len(piles)
        # Boxes shrink until the largest pile fits.
        wide = max(3, ceil(sqrt(max(pile.units for pile in piles))))
        side = min(_BOX, 0.7 * room / wide, 150 / wide)
        for place, (label, units, colour) in enumerate(piles):
            middle = LEFT + (place + 0.5) * room
            left = middle - wide * side / 2
            canvas.line([(left - 4, _FLOOR), (left + wide * side + 4, _FLOOR)], GREY, 3)
            for unit in range(units):
                x, y = left + unit % wide * side, _FLOOR - 2 - unit // wide * side
                canvas.box((x + side / 16, y - side * 7 / 8, x + side * 15 / 16, y), colour)
            canvas.text(middle, _FLOOR + 18, str(units), INK, 18)
            canvas.text(middle, _FLOOR + 40, label, GREY, 14, room=room)
            if place:
                edge = LEFT + place * room
                canvas.arrow(edge - 12, edge + 12, _FLOOR + 18, GREY)


class Pipeline(Piles):
    """The orders on their way, and the stock on hand."""

    title = "Lost sales"

    def status(self) -> str:
        return f"{self.units[0]} on hand, {sum(self.units[1:])} on order"

    def piles(self) -> list[Pile]:
        due = [Pile(f"due in {day}", n, GOLD) for day, n in enumerate(self.units[1:], 1)]
        return [*due[::-1], Pile("on hand", self.units[0], BLUE)]


class Shelf(Piles):
    """The stock of each age. What is on its last day is red."""

    title = "Perishable"

    def status(self) -> str:
        return f"{sum(self.units)} in stock, {self.units[-1]} on the last day"

    def piles(self) -> list[Pile]:
        younger = [Pile(f"age {age}", n, GREEN) for age, n in enumerate(self.units[:-1])]
        return [*younger, Pile(f"age {len(younger)}", self.units[-1], RED)]
