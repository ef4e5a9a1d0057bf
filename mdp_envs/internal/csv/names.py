"""From the cells that name states or actions to their numbers and names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np

from mdp_envs.internal.cells import protect, unprotect
from mdp_envs.internal.types import Integers
from mdp_envs.internal.vocabulary import MISSING

_INTEGER = re.compile(r"(-?(?:0|[1-9][0-9]{0,99}))(?:\.00?)?")
_FRACTIONAL = re.compile(r"-?(?:0|[1-9][0-9]*)\.[0-9]+")
_GROUPED = re.compile(r"0|-?[1-9][0-9]{0,2}(?:([.,' \xa0\u202f])[0-9]{3}(?:\1[0-9]{3}){0,30})?")
_INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\xa0": " "})


class NameColumn:
    """Cells that name things of one kind. Each distinct cell is kept, and looked at, once."""

    def __init__(self) -> None:
        self._cells: dict[str, int] = defaultdict(count().__next__)
        self._codes: list[Integers] = []

    def add(self, cells: Iterable[str]) -> None:
        """Read the next batch."""
        self._codes.append(np.fromiter(map(self._cells.__getitem__, cells), np.int64))

    def finish(
        self, read: Callable[[str], Hashable] | None, decimal: str | None, optional: bool
    ) -> tuple[Integers, list[Hashable]]:
        """Each cell's position among the names, which is -1 if it is empty, and the names."""
        cells = [cell.strip() for cell in self._cells]
        if optional and not read and any(cell.casefold() in MISSING for cell in cells):
            others = ["" if cell.casefold() in MISSING else cell for cell in cells]
            cells = others if _numbers(list(filter(None, others))) else cells
        filled = np.fromiter(map(bool, cells), bool, len(cells))
        cells = list(filter(None, cells))
        found = list(map(read, cells)) if read else _from_cells(cells, decimal)
        names = in_default_order(list(dict.fromkeys(found)))
        positions = dict(zip(names, count()))
        by_code = np.full(len(filled), -1)
        by_code[filled] = np.fromiter(map(positions.__getitem__, found), np.int64, len(found))
        return by_code[np.concatenate(self._codes)], names


def in_default_order(names: list[Any]) -> list[Any]:
    """Numbers in ascending order, and other names as they are: by first appearance."""
    return sorted(names) if all(type(name) in (int, float) for name in names) else names


def are_indices(names: Sequence[Hashable]) -> bool:
    """Whether the names only count from 0, and so say nothing."""
    return all(type(name) is int and name == index for index, name in enumerate(names))


def _from_cells(cells: list[str], decimal: str | None) -> Sequence[Hashable]:
    return _grouped(cells, decimal) or _numbers(cells) or [_typed(cell) for cell in cells]


def _grouped(cells: list[str], decimal: str | None) -> list[int] | None:
    """The cells as integers, if they run like ``999`` and ``1,000``, whose mark is not decimal."""
    marks = set()
    for cell in cells:
        if not (found := _GROUPED.fullmatch(cell)):
            return None
        marks.add(found[1])
    if len(marks) != 2 or None not in marks or marks & set(decimal or ".,"):
        return None
    return [int(re.sub(r"[^-0-9]", "", cell)) for cell in cells]


def _numbers(cells: list[str]) -> list[float] | None:
    """The cells as numbers, if all are. ``007`` and ``1.10`` are names, to keep their zeros."""
    numbers: list[float] = []
    for cell in cells:
        if whole := _INTEGER.fullmatch(cell):
            numbers.append(int(whole[1]))
        elif _FRACTIONAL.fullmatch(cell) and repr(float(cell)) == cell:
            numbers.append(float(cell))
        else:
            return None
    return numbers


def _typed(cell: str) -> str:
    """A name that a person typed, without what cannot be seen."""
    if cell.startswith("'") and protect(unprotect(cell)) == cell:
        return unprotect(cell)
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()
