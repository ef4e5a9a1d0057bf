"""Where the panels of a map lie on one pair of axes, whose unit is a cell and whose y runs down."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mdp_envs.internal.types import Floats, Indices, Mask
from planners.plots.canvas import plain
from planners.plots.coordinates import Coordinate
from planners.plots.grid import Grid

Points = Floats

# In inches, chosen to be legible at 100 dots per inch.
_PAGE, _LARGEST_PAGE = np.array([8.0, 5.2]), np.array([12.0, 10.5])
_LARGEST_CELL, _AMPLE_CELL, _NUMBERED_CELL, _ROOMY_CELL = 0.8, 0.6, 0.5, 0.26
_SMALLEST_ARROW, _SMALLEST_LETTER = 0.085, 0.14
_THINNEST_PANEL = 0.8
_GAP, _LINE = 0.16, 0.15


@dataclass(frozen=True)
class Mosaic:
    """Copies of a grid's panels, in rows and columns. Pairs are (horizontal, vertical).

    Attributes
    ----------
    grid : Grid
        What is drawn.
    titles : list
        The lines of each tile's title. The tiles are the panels of one copy after another.
    tiles : array ``(2,)``
        The numbers of tiles across and down.
    inches : array ``(2,)``
        The size of a cell.
    lettered : bool
        Whether all actions are drawn as letters, which need larger cells than arrows.
    """

    grid: Grid
    titles: list[list[str]]
    tiles: Indices
    inches: Points
    lettered: bool = False

    @classmethod
    def of(cls, grid: Grid, copies: Sequence[str], room: Points | None = None) -> "Mosaic":
        """The arrangement with the largest cells, in ``room`` inches or on a page that suits it."""
        if room is None:
            pages = [cls.of(grid, copies, page) for page in np.linspace(_PAGE, _LARGEST_PAGE, 6)]
            return next((each for each in pages if each.inches.min() >= _ROOMY_CELL), pages[-1])
        titles = [[copy, *lines] if copy else [*lines] for copy in copies for lines in grid.titles]
        cells, options = np.array(grid.shape[:0:-1]), []
        for across in _row_lengths(grid, len(copies)):
            tiles = np.array([across, math.ceil(len(titles) / across)])
            free = np.maximum(room / tiles - _margin(titles), room / tiles / 4) / cells
            # Cells are square, unless that would make a panel a thin line.
            stretched = np.minimum(_THINNEST_PANEL / cells, free.clip(0, 2 * _ROOMY_CELL))
            inches = np.maximum(min(free.min(), _LARGEST_CELL), stretched)
            options.append(cls(grid, titles, tiles, inches))
        # Empty tiles count against an arrangement. Of those with ample cells, the widest is taken.
        merits = [
            min(each.inches.min(), _AMPLE_CELL) / each.tiles.prod() ** 0.5 for each in options
        ]
        return options[np.argmax(merits)]

    @property
    def cells(self) -> Indices:
        """The numbers of columns and rows of a tile."""
        return np.array(self.grid.shape[:0:-1])

    @property
    def pitch(self) -> Points:
        """The distance from one tile to the next, in cells."""
        return self.cells + _margin(self.titles) / self.inches

    @property
    def extent(self) -> Points:
        """The size of all tiles together, in cells."""
        return (self.tiles - 1) * self.pitch + self.cells

    @property
    def stride(self) -> Indices:
        """Where cells are too small for an arrow each, one in so many gets one."""
        smallest = _SMALLEST_LETTER if self.lettered else _SMALLEST_ARROW
        return np.where(self.inches < smallest, np.ceil(_ROOMY_CELL / self.inches), 1).astype(int)

    @property
    def glyph(self) -> Points:
        """The size, in cells, of the square in which an arrow or a letter is drawn."""
        return (self.inches * self.stride).min() / self.inches * (0.84 if self.numbered else 1)

    @property
    def numbered(self) -> bool:
        """Whether a cell has room for its value, below the action."""
        return bool(self.inches.min() >= _NUMBERED_CELL)

    @property
    def lift(self) -> Points:
        """The shift from a cell's centre to that of its action."""
        return np.array([0, -0.09 if self.numbered else 0.0])

    def sampled(self) -> Mask:
        """The cells that get arrows or letters."""
        _, row, column = np.unravel_index(np.arange(self.grid.size), self.grid.shape)
        first = np.minimum(self.stride // 2, self.cells - 1)
        return (np.transpose([column, row]) % self.stride == first).all(axis=1)

    def origin(self, tile: Indices | int) -> Points:
        """The centre of a tile's first cell."""
        return np.stack(np.divmod(tile, self.tiles[0])[::-1], axis=-1) * self.pitch

    def centres(self, cells: Indices, copy: int) -> Points:
        """``(n, 2)``: the centres of the grid's ``cells`` in one copy."""
        panel, row, column = np.unravel_index(cells, self.grid.shape)
        return self.origin(panel + copy * self.grid.shape[0]) + np.transpose([column, row])

    def frame(self, ax: Axes) -> None:
        """Set the limits and the ticks, and give each tile its outline and its title."""
        longest = max((len(line) for lines in self.titles for line in lines), default=1)
        fitting = 72 * self.pitch[0] * self.inches[0] / (0.6 * longest)  # in points
        for tile, lines in enumerate(self.titles):
            left, top = self.origin(tile) - 0.5
            right, bottom = self.origin(tile) - 0.5 + self.cells
            corners = [left, right, right, left, left], [top, top, bottom, bottom, top]
            ax.plot(*corners, color="0.3", linewidth=0.8, clip_on=False)
            ax.annotate(
                plain("\n".join(lines)),
                ((left + right) / 2, top),
                xytext=(0, 2),
                textcoords="offset points",
                ha="center",
                va="bottom",
                fontsize=min(fitting, 8 if self.grid.shape[0] > 1 else 9),
                fontweight="normal" if self.grid.shape[0] > 1 else "bold",
                annotation_clip=False,
            )
        width, height = self.extent - 0.5
        ax.set(xlim=(-0.5, width), ylim=(height, -0.5), aspect=self.inches[1] / self.inches[0])
        for k, (axis, coordinate) in enumerate([(ax.xaxis, self.grid.x), (ax.yaxis, self.grid.y)]):
            label_inches = 0.17 if k else 0.08 * max(map(len, coordinate.labels)) + 0.1
            ticks = _ticks(coordinate, int(self.cells[k] * self.inches[k] / label_inches))
            count = self.tiles[1] if k else (len(self.titles) - 1) % self.tiles[0] + 1  # last row
            places = np.arange(count)[:, None] * self.pitch[k] + ticks
            labels = [plain(coordinate.labels[tick]) for tick in ticks] * count
            axis.set_ticks(places.ravel(), labels, fontsize=8)
            axis.set_label_text(plain(coordinate.title))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        ax.grid(False)
        ax.set_facecolor("none")

    @property
    def title_inches(self) -> float:
        """The height of a tile's title."""
        return _LINE * len(self.titles[0])


def _row_lengths(grid: Grid, copies: int) -> list[int]:
    """The numbers of tiles per row that keep the copies, or else the panels' groups, aligned."""
    panels = len(grid.titles)
    if copies > 1:
        return [copies * panels, panels]
    group = sum(lines[:1] == grid.titles[0][:1] for lines in grid.titles)
    group = 1 if panels % group or group == panels else group
    return [n for n in range(panels, 0, -1) if n % group == 0 or group % n == 0]


def _margin(titles: list[list[str]]) -> Points:
    return np.array([_GAP, _GAP + _LINE * len(titles[0])])


def _ticks(coordinate: Coordinate, most: int) -> Indices:
    """The positions of at most about ``most`` labels, at round values where there are some."""
    count = len(coordinate.values)
    if count <= min(most, 24):
        return np.arange(count)
    if isinstance(coordinate.values[0], float):
        locator = MaxNLocator(int(np.clip(most - 1, 1, 10)), integer=True, steps=[1, 2, 5, 10])
        round_values = locator.tick_values(min(coordinate.values), max(coordinate.values))
        ticks = np.flatnonzero(np.isin(coordinate.values, round_values))
        if len(ticks) > 2 and np.diff(ticks).min() * most >= count - 1:
            return ticks
    return np.arange(0, count, math.ceil(count / np.clip(most, 1, 10)))
