"""The keywords that the iterative planners share, checked."""

from dataclasses import dataclass

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.arrays import real_array
from mdp_envs.internal.scalars import read_count, read_real
from mdp_envs.internal.types import Floats
from mdp_envs.mdp.access import n_observed, states_of
from planners.linalg.rounding import size_of

DEFAULT_TOLERANCE = 1e-9  # relative to the largest value


def tolerance(tol: float | None, values: Floats, relative: float = DEFAULT_TOLERANCE) -> float:
    """``tol``, or its default for these values."""
    if tol is not None:
        return tol
    size = size_of(values)
    return relative * (size if size < np.inf else size_of(np.where(np.isinf(values), 0, values)))


@dataclass(frozen=True)
class Options:
    """When to stop, where to start, and what to show."""

    tol: float | None = None
    max_iterations: int | None = None
    initial_values: Floats | None = None
    record: bool = False
    progress: bool = False
    stop: str = "bound"
    relative: float = DEFAULT_TOLERANCE

    def tolerance(self, values: Floats) -> float:
        return tolerance(self.tol, values, self.relative)


def read_options(
    mdp: MDP,
    tol: object,
    max_iterations: object,
    initial_values: object,
    record: bool,
    progress: bool,
    stop: object,
) -> Options:
    return Options(
        read_tol(tol),
        None if max_iterations is None else read_count(max_iterations, "max_iterations"),
        None if initial_values is None else read_values(initial_values, mdp, "initial_values"),
        bool(record),
        bool(progress),
        read_choice(stop, "stop", "bound", "change"),
    )


def read_tol(tol: object) -> float | None:
    if tol is None:
        return None
    way_out = "Give a positive number, or leave it out."
    number = read_real(tol, "tol", way_out)
    if not number > 0:
        raise ValueError(f"tol is {tol}. {way_out}")
    return number


def read_choice(value: object, argument: str, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        *others, last = map(repr, choices)
        raise ValueError(f"{argument} is {value!r}. Give {', '.join(others)} or {last}.")
    return value


def read_values(values: object, mdp: MDP, argument: str) -> Floats:
    """A private ``(S,)`` copy, from one finite number per state or one for all of them."""
    array, S = real_array(values, argument), mdp.n_states
    if array.shape == (n_observed(mdp),) != (S,):
        array = np.append(array, 0)
    if array.shape not in ((), (S,)):
        raise ValueError(f"{argument} has shape {array.shape}. Give one number a state: {(S,)}.")
    array = np.array(np.broadcast_to(array, S))
    odd = np.flatnonzero(~np.isfinite(array))
    if odd.size:
        raise ValueError(
            f"{argument}[{odd[0]}] ({states_of(mdp).label(odd[0])}) is {array[odd[0]]}. "
            "Give a finite number."
        )
    return array
