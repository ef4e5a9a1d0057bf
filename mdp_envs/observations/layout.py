"""Where the states of an environment lie on a grid. Only pictures use this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_envs.internal.types import Indices
from mdp_envs.internal.wrappers import Layer

_LETTERS = {"hole": ["H"], "goal": ["G"], "wall": ["W", "#"]}
_STANDS = ("R", "G", "Y", "B")
_COORDINATE_NAMES = {
    "DeepSea-v0": ("row", "column"),
    "QueueNetwork-v0": ("queue 1", "queue 2", "queue 3", "queue 4"),
    "CarRental-v0": ("first lot", "second lot"),
    "BlackjackEnv": ("player's sum", "dealer's card", "usable ace"),
}
# Where a keyword sets the number of coordinates: the name of the first, and that of each later one.
_NUMBERED_NAMES = {"LostSales-v0": ("on hand", "due in {}"), "Perishable-v0": ("age 0", "age {}")}


@dataclass(frozen=True, eq=False)
class Layout:
    """What an environment knows about its grid, beyond its tables and its observations.

    Attributes
    ----------
    names : tuple of str
        The names of the D coordinates.
    coordinates : integer array ``(n, D)`` or None
        One row per state. None where the states' names or observations are the coordinates.
    labels : mapping
        For some coordinates, a word for each of the values 0, 1, and so on.
    marks : mapping
        The states that are a ``"hole"``, a ``"goal"``, a ``"cliff"`` or a ``"wall"``.
    """

    names: tuple[str, ...]
    coordinates: Indices | None = None
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    marks: Mapping[str, Indices] = field(default_factory=dict)

    def take(self, states: ArrayLike) -> "Layout":
        """The layout of a model whose state i lies where ``states[i]`` lies in this one."""
        if self.coordinates is None:
            return self
        old = np.asarray(states, dtype=np.intp)
        marks = {kind: np.flatnonzero(np.isin(old, each)) for kind, each in self.marks.items()}
        return replace(self, coordinates=self.coordinates[old], marks=marks)


def keep_origin(mdp: object, layout: Layout | None, action_names: tuple[str, ...] | None) -> None:
    """Let a model that was read from an environment be drawn and reported as that would be."""
    if layout or action_names:
        vars(mdp)["_origin"] = layout, action_names


def origin_of(mdp: object) -> tuple[Layout | None, tuple[str, ...] | None]:
    """The layout and the action names that `keep_origin` was given."""
    return getattr(mdp, "_origin", (None, None))


def layout_of(env: Layer) -> Layout | None:
    """The layout of an unwrapped environment, with one row per ``Discrete`` observation.

    A grid is known as in toy-text, by its map ``desc``, its ``shape``, or its ``nrow`` and
    ``ncol``, and counts its cells row by row.
    """
    kinds = [kind.__name__ for kind in type(env).__mro__]
    for name in (getattr(getattr(env, "spec", None), "id", None), *kinds):
        if name in _COORDINATE_NAMES:
            return Layout(_COORDINATE_NAMES[name])
        if name in _NUMBERED_NAMES and "RegisteredEnv" in kinds:
            (first, later), state = _NUMBERED_NAMES[name], env.mdp._states.name(0)
            return Layout((first, *map(later.format, range(1, len(state)))))
    n = getattr(getattr(env, "observation_space", None), "n", None)
    if not isinstance(n, int | np.integer):
        return None
    if "TaxiEnv" in kinds and n == 500:
        return Layout(
            ("row", "column", "passenger", "destination"),
            np.indices((5, 5, 5, 4)).reshape(4, -1).T,
            {"passenger": (*_STANDS, "in taxi"), "destination": _STANDS},
        )
    desc = getattr(env, "desc", None)
    letters = desc.astype(str) if isinstance(desc, np.ndarray) and desc.dtype.kind in "SU" else None
    sizes = getattr(env, "nrow", None), getattr(env, "ncol", None)
    shapes: list[Any] = [getattr(letters, "shape", None), getattr(env, "shape", None), sizes]
    for shape in shapes:
        if _is_grid(shape, int(n)):
            marks = {}
            if letters is not None and letters.size == n:
                marks = {kind: np.flatnonzero(np.isin(letters, c)) for kind, c in _LETTERS.items()}
            elif "CliffWalkingEnv" in kinds:
                marks = {"cliff": np.flatnonzero(env._cliff), "goal": np.array([n - 1])}
            return Layout(("row", "column"), np.indices(shape).reshape(2, -1).T, marks=marks)
    return None


def _is_grid(shape: object, n_states: int) -> bool:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        return False
    return (
        all(isinstance(side, int | np.integer) for side in shape) and math.prod(shape) == n_states
    )
