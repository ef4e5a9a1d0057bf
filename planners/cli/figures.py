"""Saving what ``planners.plots`` draws. Nothing here loads matplotlib until a figure is wanted."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdp_envs.internal.files import atomic_write
from planners.cli.options import check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


def plots_for(path: Path | None, later: Path | None = None) -> Any:
    """``planners.plots``, once it is clear that a figure can be saved at ``path``, or None.

    ``later`` is a folder that will have been made by then.
    """
    if path is None:
        return None
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot is given {path}. Give a name that ends in .png, .svg or .pdf.")
    if later is None or path.parent.resolve() != later.resolve():
        check_destination(path, "--plot", [])
    return import_module("planners.plots")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write ``figure`` in the format that the name ends in."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
