"""The shapes in the cells of a map, and a pen that draws them. Each is 1 wide, and y runs down."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from mdp_envs.internal.types import Floats, Indices
from planners.plots.canvas import plain
from planners.plots.mosaic import Mosaic

DISC = Path.circle(radius=0.5)
SQUARE = Path.unit_rectangle().transformed(Affine2D().translate(-0.5, -0.5))
STAR = Path.unit_regular_star(5, 0.42).transformed(Affine2D().scale(0.5, -0.5))
CROSS = Path.unit_regular_star(4, 0.3).transformed(Affine2D().rotate_deg(45).scale(0.6))

_MOST_PATHS = 1000  # more shapes are joined into one path, which is drawn much faster

# Where the head begins, and half the widths of the shaft and of the head.
_ARROWS = {"thin": (0.05, 0.07, 0.26), "bold": (-0.05, 0.12, 0.34), "head": (-0.5, 0, 0.32)}


def arrow(step: Indices | tuple[int, int], form: str) -> Path:
    """An arrow along a step (down, right), centred on 0. Its tip is its first vertex."""
    neck, shaft, head = _ARROWS[form]
    side = [(neck, head), (neck, shaft), (-0.5, shaft)]
    outline = [(0.5, 0), *side, *((x, -y) for x, y in reversed(side)), (0.5, 0)]
    return Path(outline, closed=True).transformed(Affine2D().rotate(np.arctan2(*step)))


@cache
def letters(text: str) -> Path:
    """A short text, centred on 0."""
    path = TextPath((0, 0), plain(text), size=1, prop=FontProperties(weight="bold"))
    box = path.get_extents()
    scale = 1 / max(box.width * 0.85, 0.9)
    return path.transformed(
        Affine2D().translate(*-box.get_points().mean(axis=0)).scale(scale, -scale)
    )


@dataclass(frozen=True)
class Pen:
    """Draws in the cells of one ``copy`` of a map, and collects the legend's entries in ``keys``.

    What it draws has the ``gid`` "<copy>/<part>", such as "0/hole", which an SVG file keeps.
    """

    ax: Axes
    mosaic: Mosaic
    copy: int
    keys: dict[Hashable, Artist]

    def stamp(
        self,
        part: str,
        shape: Path,
        cells: Indices,
        size: Floats | float = 1,
        shift: Floats | float = 0,
        **look: Any,
    ) -> None:
        """Draw ``shape`` in each of ``cells``. ``size`` and ``shift`` broadcast to ``(n, 2)``."""
        if len(cells):
            centres = self.mosaic.centres(cells, self.copy) + shift
            sizes = np.broadcast_to(size, centres.shape)
            vertices = centres[:, None] + sizes[:, None] * np.asarray(shape.vertices)
            if len(cells) > _MOST_PATHS:
                paths = [
                    Path(vertices.reshape(-1, 2), np.tile(np.asarray(shape.codes), len(cells)))
                ]
            else:
                paths = [Path(each, shape.codes) for each in vertices]
            self._add(part, PathCollection(paths, **look))

    def edges(
        self, part: str, cells: Indices, steps: Indices | tuple[int, int], width: float
    ) -> None:
        """Draw the edge of each of ``cells`` that a step (down, right) crosses."""
        if len(cells):
            half = np.asarray(steps) / 2
            middles = self.mosaic.centres(cells, self.copy) + half[..., ::-1]
            segments: Any = np.stack([middles - half, middles + half], axis=1)
            self._add(part, LineCollection(segments, color="black", linewidth=width, zorder=2))

    def explain(self, key: Hashable, shape: Path, label: str, size: float, **look: Any) -> None:
        """Give the legend an entry for a shape that `stamp` draws with ``look``."""
        self.keys[key] = Line2D(
            [],
            [],
            linestyle="",
            marker=shape.transformed(Affine2D().scale(1, -1)),
            markersize=size,
            markerfacecolor=look["facecolor"],
            markeredgecolor=look["edgecolor"],
            markeredgewidth=look["linewidth"],
            label=plain(label),
        )

    def _add(self, part: str, collection: Collection) -> None:
        collection.set_gid(f"{self.copy}/{part}")
        self.ax.add_collection(collection, autolim=False)
