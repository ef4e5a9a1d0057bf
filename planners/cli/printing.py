"""Numbers, names and tables as text, and results as JSON."""

import json
import math
from collections.abc import Hashable, Sequence
from decimal import Decimal

import numpy as np
import typer

from planners.printing import aligned

_MOST_DECIMALS = 6
_LEAST_DIGITS = 4  # of a number so small that six decimals would hide it


def proven(value: float, bound: float) -> str:
    """``value`` to no more digits than ``bound`` proves: the truth is within a unit of the last."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else f"{value:g}"
    if not math.isfinite(bound):
        return "unproven"
    last = math.ceil(math.log10(2 * bound)) if bound > 0 else -400  # its place, as a power of 10
    if bound > 0 and 2 * Decimal(bound) > Decimal(10) ** last:  # the logarithm was rounded
        last += 1
    first = Decimal(value).adjusted() if value else last - 1
    if first < last:  # no digit of it is proven, but its zeros are
        if last > 0:
            return f"{round(value / 10**last)}e+{last:02}"
        return f"{value:z.{min(-last, _MOST_DECIMALS)}f}"
    last = max(last, min(-_MOST_DECIMALS, first - _LEAST_DIGITS + 1), first - 14)
    if last > 0 or first < -4:
        return f"{value:.{min(first - last, 9)}e}"
    return f"{value:.{-last}f}"


def on_points(cells: Sequence[str]) -> list[str]:
    """Numbers, padded so that their decimal points line up when they are flush right."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    return [cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def printable(name: Hashable) -> str:
    """A name on one line, with any control characters escaped."""
    text = str(name)
    return text if text.isprintable() else repr(text)


def table(columns: dict[str, Sequence[str]], flush_right: Sequence[str] = ()) -> list[str]:
    """The lines of a table, with its headings dimmed on a terminal."""
    sides = [">" if heading in flush_right else "<" for heading in columns]
    headings, *rows = aligned([tuple(columns), *zip(*columns.values(), strict=True)], sides)
    return [typer.style(headings, dim=True), *rows]


def print_json(data: object) -> None:
    """Print strict JSON, which has no infinity or NaN: they become "inf", "-inf" and null."""
    typer.echo(json.dumps(_strict(data), allow_nan=False))


def _strict(data: object) -> object:
    if isinstance(data, np.ndarray | np.generic):
        return data.tolist() if np.isfinite(data).all() else _strict(data.tolist())
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(item) for item in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else f"{data:g}"
    return data if data is None or isinstance(data, str | int | float) else str(data)
