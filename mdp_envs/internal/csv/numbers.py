"""Numbers and truth values as people write them: ``0,25``, ``25%``, ``1/4``, ``($1,200.50)``."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import compress
from math import inf, isfinite, nan
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mdp_envs.internal.arrays import FLOAT32_SLACK
from mdp_envs.internal.messages import Message
from mdp_envs.internal.types import Floats, Integers, Mask
from mdp_envs.internal.vocabulary import MISSING, truth_of

_PLAIN = re.compile(r"[-+0-9eE.,\n]*")
_DOUBTFUL = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a decimal mark, or thousands?
_DECIMAL = re.compile(r"(?=[.,]?[0-9])[0-9]*(?:([.,])[0-9]*)?(?:e[-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"([1-9][0-9]{0,2}(?P<group>[.,' ])(?:[0-9]{3}(?P=group))*[0-9]{3}"
    r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"  # lakhs and crores
    r"(?:([.,])([0-9]+))?"
)
_CURRENCY = re.compile(r"(?:us|r)?[$€£¥₹₽₩]|\b(?:usd|eur|gbp|chf)\b")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+.*|\d+[-.] ?[^\W\d]{3,}\.?|[^\W\d]{3,}[-.] ?\d+")
_SIGNS = str.maketrans({"−": "-", "–": "-", "⁄": "/", "’": "'", "\u200b": None, "\u200e": None})
_OTHER = {".": ",", ",": "."}
_EMPTY = {"", "-", "null", "none", *MISSING}


class NumberReader:
    """A column of numbers, read a batch at a time.

    A cell such as ``1,250`` is first read with a decimal mark, and kept in doubt until the whole
    file has marks which mark it uses. An empty cell is NaN in an ``optional`` column. A column with
    ``truths`` reads those as 1 and 0.
    """

    def __init__(self, name: str, path: Path, optional: bool, truths: bool) -> None:
        self.only_truths = truths  # whether no cell has held a number other than 0
        self.marks: set[str] = set()  # the decimal marks that some cell proves
        self.doubts: dict[str, tuple[int, str]] = {}  # for each mark, its first line and cell
        self._name, self._path, self._optional, self._truths = name, path, optional, truths
        self._values: list[Floats] = []
        self._doubted: list[NDArray[np.uint8]] = []  # the mark's character code, or 0
        self._bare: list[Mask] = []  # whether a cell has no percent sign

    def add(self, cells: Sequence[str], lines: Integers) -> None:
        """Read the next batch."""
        given: slice | list[int] = slice(None)
        filled = cells
        if self._optional and not all(cells):  # most such cells are empty, and need no reading
            given, filled = list(compress(range(len(cells)), cells)), list(filter(None, cells))
        values, doubted = np.full(len(cells), nan), np.zeros(len(cells), np.uint8)
        bare = np.ones(len(cells), bool)
        if filled:
            plain = self._plain(filled)
            values[given], doubted[given] = plain or self._spelled(filled, lines[given])
            if not plain:
                bare[given] = ["%" not in cell for cell in filled]
        self._bare.append(bare)
        for mark in ".,":
            if mark not in self.doubts and (found := np.flatnonzero(doubted == ord(mark))).size:
                self.doubts[mark] = lines[found[0]], cells[found[0]].strip()
        self._values.append(values)
        self._doubted.append(doubted)

    def values(self, decimal: str | None, percent: bool) -> Floats:
        """All the numbers. In a doubted cell, a mark other than ``decimal`` separates thousands.

        Under a ``percent`` heading, the cells without that sign are percentages if any exceeds 1.
        """
        values = np.concatenate(self._values)
        if decimal and _OTHER[decimal] in self.doubts:
            grouped = np.concatenate(self._doubted) == ord(_OTHER[decimal])
            values[grouped] = np.round(values[grouped] * 1e5) / 100  # exact, percentages too
        if percent and (values[bare := np.concatenate(self._bare)] > 1 + FLOAT32_SLACK).any():
            values[bare] /= 100
        return values

    def _plain(self, cells: Sequence[str]) -> tuple[Floats, NDArray[np.uint8]] | None:
        """The quick way, for a batch that holds nothing but digits, signs and one mark per cell."""
        text = "\n".join(cells)
        if not _PLAIN.fullmatch(text) or text.count("\n") >= len(cells):
            return None
        pointed = text.replace(",", ".").split("\n") if "," in text else cells
        try:
            values = np.fromiter(map(float, pointed), np.float64, len(cells))
        except ValueError:
            return None
        if not np.isfinite(values).all():
            return None
        self.only_truths &= not values.any()
        doubted = np.zeros(len(cells), dtype=np.uint8)
        if "." in text or "," in text:
            lengths = np.fromiter(map(len, cells), np.int64, len(cells))
            short = (np.abs(values) >= 1) & (lengths >= 5) & (lengths <= 8)
            for i in np.flatnonzero(short).tolist():
                if _DOUBTFUL.fullmatch(cells[i]):
                    doubted[i] = ord(cells[i][-4])
        self.marks.update(m for m in ".," if text.count(m) > np.count_nonzero(doubted == ord(m)))
        return values, doubted

    def _spelled(self, cells: Sequence[str], lines: Integers) -> tuple[Floats, NDArray[np.uint8]]:
        values, doubted = {}, {}
        for cell in dict.fromkeys(cells):
            word = cell.strip().casefold()
            if self._optional and word in _EMPTY:
                values[cell], doubted[cell] = nan, 0
                continue
            if self._truths and word.isalpha() and (truth := truth_of(word)) is not None:
                values[cell], doubted[cell] = float(truth), 0
                continue
            try:
                values[cell], mark, doubt = read_number(cell)
            except (ValueError, ZeroDivisionError):
                place = f"{self._path}, line {lines[cells.index(cell)]}"
                raise ValueError(f"{place}: {_complaint(self._name, cell.strip())}") from None
            self.only_truths &= not values[cell]
            doubted[cell] = ord(mark) if doubt else 0
            if mark and not doubt:
                self.marks.add(mark)
        return (
            np.fromiter(map(values.__getitem__, cells), np.float64, len(cells)),
            np.fromiter(map(doubted.__getitem__, cells), np.uint8, len(cells)),
        )


def find_decimal(
    columns: Sequence[NumberReader], doubtful: Sequence[NumberReader], separator: str, path: Path
) -> str | None:
    """The decimal mark that ``columns`` show, where a cell of the ``doubtful`` ones needs it."""
    marks = set().union(*(column.marks for column in columns))
    doubts = {mark: found for column in doubtful for mark, found in column.doubts.items()}
    if separator == "," and "," not in marks and "," not in doubts:
        return "."
    if len(marks) == 1 and not (separator == "," and "," in marks and "." in doubts):
        return marks.pop()
    if not doubts:
        return None
    line, cell = doubts.get(",", doubts.get(".", (0, "")))
    problem = (
        f"{path}, line {line}: {cell!r} is ambiguous, as its mark could be a decimal mark or a "
        "thousands separator. Say which is the decimal mark, with decimal='.' or decimal=','."
    )
    raise ValueError(Message(problem, "decimal"))


def read_number(cell: str) -> tuple[float, str, bool]:
    """A cell's number, its decimal mark if it shows one, and whether that mark is in doubt."""
    if len(cell) > 1000 or re.search(r"[0-9][¼-¾⅐-⅞]|[²³¹⁰-⁹]", cell):
        raise ValueError  # once normalised, 1½ would read as 11/2
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).casefold().strip()
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    text, priced = _CURRENCY.subn("", text, count=1)
    text = text.strip()
    if priced and text == "-":
        return 0.0, "", False  # a spreadsheet's accounting format
    sign = 1.0
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1.0, text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = float(f"{text[0]}1"), text[1:]
    elif text.endswith("-"):
        sign, text = -1.0, text[:-1]
    text = text.strip()
    if text in ("inf", "infinity", "∞"):
        return sign * inf, "", False
    if fraction := re.fullmatch(r"([0-9]{1,300}) ?/ ?([0-9]{1,300})", text):
        return sign * int(fraction[1]) / int(fraction[2]), "", False
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if plain := _DECIMAL.fullmatch(text):
        digits, mark, doubt = text.replace(",", "."), plain[1] or "", _DOUBTFUL.fullmatch(text)
    elif (grouped := _GROUPED.fullmatch(text)) and grouped[3] != (grouped["group"] or ","):
        digits = f"{re.sub(r'[^0-9]', '', grouped[1])}.{grouped[4] or 0}"
        mark, doubt = grouped[3] or _OTHER.get(grouped["group"] or ",", ""), None
    else:
        raise ValueError
    mantissa, _, exponent = digits.partition("e")
    power = int(exponent or 0) - (2 if percent else 0)
    value = float(f"{mantissa}e{power}")  # so 7% is the same float as 0.07
    if not isfinite(value):
        raise ValueError
    return sign * value, mark, bool(doubt)


def is_number(cell: str) -> bool:
    """Whether `read_number` reads the cell."""
    try:
        read_number(cell)
    except (ValueError, ZeroDivisionError):
        return False
    return True


def _complaint(column: str, cell: str) -> str:
    if not cell:
        return f"the {column} is empty. Fill it in, with 0 if there is none."
    if _DATE.fullmatch(cell[:40]):
        return (
            f"the {column} is {cell!r:.60}, which looks like a date. A spreadsheet turns 1/3 into "
            "one: type =1/3 there instead."
        )
    return f"the {column} is {cell!r:.60}, not a number. Write it like 0.25, 1/4 or 25%."


def read_truths(column: str, cells: Sequence[str], lines: Integers, path: Path) -> Mask:
    """A batch of truth values, in which an empty cell is false."""
    truths = {cell: truth_of(cell) for cell in dict.fromkeys(cells)}
    for cell, truth in truths.items():
        if truth is None:
            raise ValueError(
                f"{path}, line {lines[cells.index(cell)]}: {column} is {cell.strip()!r:.60}. "
                "Write true or false."
            )
    if len(truths) == 1:
        return np.full(len(cells), truths[cells[0]])
    return np.fromiter(map(truths.__getitem__, cells), bool, len(cells))
