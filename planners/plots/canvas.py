"""What all figures share: axes, styles, titles and legends."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation, Transform

from mdp_envs.internal.scalars import a_kind
from mdp_envs.internal.types import Floats

# From Okabe and Ito, "Color Universal Design" (2008), for readers who are colour-blind.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_MARGIN_INCHES = 0.1


def axes(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new figure."""
    if ax is None:
        return plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is {a_kind(ax)}. Give matplotlib axes, or leave it out.")
    return ax


def style(index: int) -> dict[str, Any]:
    """The look of one line among several."""
    looks = {"color": COLOURS, "linestyle": DASHES, "marker": MARKERS}
    return {key: options[index % len(options)] for key, options in looks.items()}


def plain(name: object) -> str:
    """A name as text that matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def typeset(figure: str) -> str:
    """The text of a number, with the signs for minus and infinity."""
    return re.sub(r"\binf\b", "∞", figure).replace("-", "−")


def wrapped(lines: Sequence[str], width: int) -> str:
    """The text of a title. Matplotlib's own wrapping upsets constrained layout."""
    return "\n".join(textwrap.fill(plain(line), width) for line in lines)


def inches_of(ax: Axes) -> Floats:
    """The width and the height that ``ax`` may take up."""
    return np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi


def make_room(ax: Axes, share: tuple[float, float]) -> None:
    """Shrink ``ax`` to a share of its width and height, unless its figure does its own layout."""
    if ax.figure.figure.get_layout_engine() is None:  # type: ignore[union-attr]
        box = ax.get_position(original=True)
        ax.set_position(box.shrunk(*share).anchored("W", box))
        ax.set_in_layout(True)  # set_position turns this off, which a later tight_layout needs


def fit_figure(ax: Axes, inches: Floats) -> Axes:
    """Give ``ax`` this size, and its figure the size that holds it with all its labels.

    Constrained layout cuts off the labels of axes that have a fixed aspect ratio.
    """
    figure: Any = ax.figure
    figure.subplots_adjust(0, 0, *inches / figure.get_size_inches())
    whole = figure.get_tightbbox().padded(_MARGIN_INCHES)
    figure.set_size_inches(whole.size)
    (left, bottom), (right, top) = -whole.min / whole.size, (inches - whole.min) / whole.size
    figure.subplots_adjust(left, bottom, right, top)
    return ax


def inches_from(ax: Axes, x: float, y: float) -> Transform:
    """Coordinates in inches from a point of ``ax``.

    Constrained layout can reserve a margin in inches, but not one that grows with the axes.
    """
    return ax.figure.dpi_scale_trans + ScaledTranslation(x, y, ax.transAxes)  # type: ignore[arg-type]


def legend(owner: Axes | Figure | SubFigure, handles: Sequence[Artist], **place: Any) -> Legend:
    """Give axes or a figure a legend with an entry for each of ``handles``, under its label.

    The labels are set afterwards, as matplotlib 3.8 drops an entry whose label starts with
    an underscore, which an agent's or an action's name may.
    """
    made = owner.legend(handles, ["entry"] * len(handles), **{"fontsize": "small", **place})
    for text, handle in zip(made.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    return made
