"""The surface that frames are drawn on, and their colours."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT = 640, 320  # multiples of 16, as video codecs want
LEFT, RIGHT = 24, WIDTH - 24
_FINE = 2  # shapes are drawn this much larger and then shrunk, which smooths their edges

PAPER, WHITE, MIST, GREY, INK = "#faf9f5", "#ffffff", "#e3e3de", "#70777f", "#232a33"
BLUE, PALE_BLUE, ORANGE, GOLD = "#2f6fb0", "#cfe4f5", "#e8772e", "#f2c033"
GREEN, RED = "#2e8b62", "#c8443c"

Point = tuple[float, float]
Box = tuple[float, float, float, float]  # left, top, right, bottom


class Canvas:
    """A frame of WIDTH by HEIGHT pixels, with its origin at the top left."""

    def __init__(self) -> None:
        self._image = Image.new("RGB", (WIDTH * _FINE, HEIGHT * _FINE), PAPER)
        self._pen = ImageDraw.Draw(self._image)

    def box(self, box: Box, fill: str, radius: float = 0, outline: str | None = None) -> None:
        """A rectangle, whose corners may be round."""
        corners = [round(edge * _FINE) for edge in box]
        self._pen.rounded_rectangle(corners, int(radius * _FINE), fill, outline, 2 * _FINE)

    def disc(self, x: float, y: float, radius: float, fill: str) -> None:
        """A filled circle."""
        self._pen.ellipse(_fine([(x - radius, y - radius), (x + radius, y + radius)]), fill)

    def polygon(self, points: Iterable[Point], fill: str) -> None:
        """A filled shape."""
        self._pen.polygon(_fine(points), fill)

    def line(self, points: Iterable[Point], colour: str, width: float = 2) -> None:
        """A path through ``points``."""
        self._pen.line(_fine(points), colour, round(width * _FINE), joint="curve")

    def arrow(self, start: float, tip: float, y: float, colour: str) -> None:
        """A level arrow."""
        neck = tip - 9 * np.sign(tip - start)
        self.line([(start, y), (neck, y)], colour)
        self.polygon([(tip, y), (neck, y - 5), (neck, y + 5)], colour)

    def text(
        self,
        x: float,
        y: float,
        words: str,
        colour: str = INK,
        size: int = 14,
        align: str = "m",
        room: float = WIDTH,
    ) -> None:
        """One line, cut short to fit ``room``. ``align`` is l, m or r: left, middle or right."""
        font, words = _font(size), " ".join(words[:200].split())
        while len(words) > 3 and (excess := font.getlength(words) / (room * _FINE)) > 1:
            words = words[: max(min(int(len(words) / excess), len(words) - 1) - 3, 0)] + "..."
        self._pen.text((x * _FINE, y * _FINE), words, colour, font, anchor=f"{align}m")

    def pixels(self) -> NDArray[np.uint8]:
        """The ``(HEIGHT, WIDTH, 3)`` frame."""
        return np.array(self._image.reduce(_FINE))


def _fine(points: Iterable[Point]) -> list[Point]:
    return [(float(x) * _FINE, float(y) * _FINE) for x, y in points]


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * _FINE)
