"""Noticing a number such as ``1,250`` or ``12,5`` that a separating comma has split in two.

Where the last column may be left empty, or is ignored, such a row still fits the header.
"""

import re
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

import numpy as np

from mdp_envs.internal.csv.header import Header, holds_text
from mdp_envs.internal.csv.numbers import is_number
from mdp_envs.internal.csv.schema import Schema
from mdp_envs.internal.types import Integers

_BEFORE, _AFTER = r"[-−+($€£¥\s]*", r"[-)%$€£\s]*"
_THOUSANDS = re.compile(rf"{_BEFORE}[1-9][0-9]{{0,2}},[0-9]{{3}}(?:\.[0-9]+)?{_AFTER}")
_DECIMAL = re.compile(rf"{_BEFORE}[0-9]+(?:\.[0-9]{{3}})*,[0-9]+(?:[eE][-+]?[0-9]+)?{_AFTER}")
_WAY_OUT = "If that is one number, put it in quotation marks."


class SplitNumbers:
    """The evidence of split numbers in a file, gathered a batch of rows at a time."""

    def __init__(self, header: Header, schema: Schema, path: Path) -> None:
        self._header, self._path = header, path
        self._width = len(header.cells)
        names, values = schema.required_in(header.columns)
        self._values = [i for i in values if i not in map(header.columns.get, schema.truths)]
        known = {position: name for name, position in header.columns.items()}
        # The columns whose next cell could take a number's second half without an error.
        self._watched = [
            i
            for i in values
            if header.separator == "," and i + 1 < self._width and i + 1 not in names + values
            if i + 1 not in known or known[i + 1] in schema.at_most_one
        ]
        self._ignored = {i for i in self._watched if i + 1 not in known}
        self._text = {i for i in self._ignored if holds_text(header.cells[i + 1])}
        self._gaps = set(self._text)  # those whose next cell is not a number in every row
        self._found: dict[tuple[int, re.Pattern[str]], tuple[int, str]] = {}  # line and cells
        self._shortest = np.inf
        self._splittable = sorted(header.columns.values(), reverse=True)
        self._longest = self._padded = (0, 0, "")  # a row that may be split: length, line, cells

    def check_length(self, row: Sequence[str], line: int) -> None:
        """Refuse a row that a split number has made longer than the header and than other rows."""
        self._shortest = min(self._shortest, len(row))
        for i in self._splittable if len(row) > self._width else ():
            pair = self._header.separator.join(row[i : i + 2])
            thousands = _THOUSANDS.fullmatch(pair)
            if not (thousands or _DECIMAL.fullmatch(pair)):
                continue
            joined = [*row[:i], pair, *row[i + 2 :]]
            if not all(is_number(joined[j]) for j in self._values):
                continue
            if i in self._text or (i in self._watched and thousands):
                raise ValueError(self._too_long(len(row), line, pair))  # even if all rows are
            if not row[self._width - 1].strip():  # the row may only end in a comma too many
                self._padded = max(self._padded, (len(row), line, pair), key=itemgetter(0))
            else:
                self._longest = max(self._longest, (len(row), line, pair), key=itemgetter(0))
        if self._longest[0] > self._shortest:
            raise ValueError(self._too_long(*self._longest))

    def add(self, columns: Sequence[Sequence[str]], lines: Integers) -> None:
        """Look at the cells of the next batch."""
        for i in self._watched:
            if not all(columns[i + 1]):
                self._gaps.add(i)
            kinds = [_THOUSANDS, _DECIMAL] if i in self._ignored else [_THOUSANDS]
            kinds = [kind for kind in kinds if (i, kind) not in self._found]
            if not kinds or not any(cell[:1].isdigit() for cell in set(columns[i + 1])):
                continue
            pairs = list(map(",".join, zip(columns[i], columns[i + 1], strict=True)))
            for kind in kinds:
                if pair := next(filter(kind.fullmatch, pairs), None):
                    self._found[i, kind] = lines[pairs.index(pair)], pair

    def notes(self, decimal_points: bool) -> list[str]:
        """A warning of the first row that was read, but may well hold a split number."""
        if self._padded[0] > self._shortest:
            return [self._too_long(*self._padded)]
        doubts = [
            (*found, self._header.cells[i + 1].strip())
            for (i, kind), found in self._found.items()
            # Nobody writes a probability as 000 or 001.
            if i in self._gaps or (i not in self._ignored and ",0" in found[1])
            if kind is _THOUSANDS or not decimal_points
        ]
        return [
            f"{self._path}, line {line}: {pair!r} was read as two cells, the second in the column "
            f"{heading!r}. {_WAY_OUT}"
            for line, pair, heading in sorted(doubts)[:1]
        ]

    def _too_long(self, length: int, line: int, pair: str) -> str:
        return (
            f"{self._path}, line {line}: the row has {length} cells, and the header "
            f"{self._width}. It holds {pair!r}. {_WAY_OUT} If not, delete the comma at its end."
        )
