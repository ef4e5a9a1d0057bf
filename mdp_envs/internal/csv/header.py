"""Finding the header: its line, the separator, and which column is which."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from mdp_envs.internal.csv.numbers import is_number
from mdp_envs.internal.csv.schema import Schema
from mdp_envs.internal.vocabulary import ALIASES

SEPARATORS = ",;\t|"
_TEXT = re.compile(r"notes?|comments?|remarks?|description|source")
_REMARKS = re.compile(rf"({_TEXT.pattern}|id|row|index|unnamed\d*)?")
_PERCENT = re.compile(r"(?:\bin\b)?\s*(?:%|per ?cent(?:age)?\b|pct\b)", re.IGNORECASE)
_MOST_SHOWN = 20  # headings in a message
_MOST_TITLE_LINES = 1000


@dataclass(frozen=True)
class Header:
    """The header's ``cells``, its ``line``, and the position of each known column."""

    line: int
    separator: str
    cells: list[str]
    columns: dict[str, int]


class HeaderError(ValueError):
    """A file has no line with all the required columns. ``nearest`` has the most of them."""

    nearest: Header | None = None


def find_header(text: TextIO, schema: Schema, path: Path, notes: list[str]) -> Header:
    """Read ``text`` up to the header. All that stands above it is a title."""
    best = Header(0, "", [], {})
    for borrowing in (False, True):  # a line of usual headings wins, wherever it stands
        headings = _Headings(schema, borrowing)
        title: list[str] = []
        text.seek(0)
        for number, line in enumerate(islice(text, _MOST_TITLE_LINES), start=1):
            for separator in SEPARATORS:
                cells = split(line, separator)
                header = Header(number, separator, cells, headings.match(cells))
                if not schema.missing(header.columns):
                    find_columns(cells, schema, f"{path}, line {number}", notes)
                    _check_title(title, header, schema, path)
                    return header
                # One short heading alone, such as a, could be a cell of data.
                likely = len(header.columns) > 1 or any(_key(c) in headings.full for c in cells)
                if likely and len(header.columns) > len(best.columns):
                    best = header
            title.append(line)
    if not any(map(str.strip, title)):
        raise ValueError(f"{path} is empty. It needs a header with the columns {schema.wanted}.")
    if not best.columns:
        raise HeaderError(
            f"{path} has no header on line 1 or below. Add a line with the columns "
            f"{schema.wanted}, separated by commas, semicolons or tabs."
        )
    error = _incomplete(best.cells, best.columns, schema, f"{path}, line {best.line}")
    error.nearest = best
    raise error


def find_columns(
    cells: Sequence[str], schema: Schema, place: str, notes: list[str]
) -> dict[str, int]:
    """The position of each known column among the headings ``cells``, of a file or a data frame.

    A column that is missing or repeated is an error, whose message starts with ``place``.
    """
    for borrowing in (False, True):
        headings = _Headings(schema, borrowing)
        columns = headings.match(cells)
        if not schema.missing(columns):
            break
    else:
        raise _incomplete(cells, columns, schema, place)
    for choice in schema.required:
        if len(both := [name for name in choice.split(" or ") if name in columns]) > 1:
            raise ValueError(f"{place}: the header has both {both[0]} and {both[1]}. Keep one.")
    # A borrowed heading does not yield: beside both state and obs, next_obs would be ambiguous.
    repeated = {key: name for key, name in headings.borrowed.items() if name in columns}
    repeated |= {_key(cells[position]): name for name, position in columns.items()} | headings.full
    guarded = {*schema.guarded} - {*columns}
    absent = {key: name for key, name in headings.full.items() if name in guarded}
    for position, cell in enumerate(cells):
        key = _key(cell)
        if position in columns.values():
            continue
        if key in repeated:
            raise ValueError(f"{place}: the column {repeated[key]} is there twice. Keep one.")
        if _REMARKS.fullmatch(key):
            continue
        if close := difflib.get_close_matches(key, absent, n=1, cutoff=0.75):
            raise ValueError(
                f"{place}: the column {cell.strip()!r} is unknown. If it means "
                f"{absent[close[0]]}, spell it so; if it is only a remark, call it notes."
            )
        if schema.note_unknown:
            notes.append(f"{place}: the column {cell.strip()!r:.60} is unknown, and was ignored.")
    return columns


def holds_text(heading: str) -> bool:
    """Whether a heading is that of a column of remarks in words."""
    return bool(_TEXT.fullmatch(_key(heading)))


def says_percent(heading: str) -> bool:
    """Whether a heading gives its unit as percent."""
    return bool(_PERCENT.search(heading))


class _Headings:
    """The column that each heading stands for in a kind of table, by the heading's `_key`.

    ``full`` has the columns' own names, and the aliases that rank with them. ``others`` has the
    rest, the preferred first. With ``borrowing`` it ends in those ``borrowed`` from other kinds.
    """

    def __init__(self, schema: Schema, borrowing: bool) -> None:
        self.full = {_key(name): name for name in schema.columns}
        usual: dict[str, str] = {}
        lent: dict[str, str] = {}
        for name in schema.columns:
            for aliases in ALIASES.get(name, ()):
                if schema.kind in aliases.usual_in:
                    rank = self.full if aliases.full else usual
                    rank.update(dict.fromkeys(map(_key, aliases.headings), name))
                elif borrowing and aliases.lent:
                    lent.update(dict.fromkeys(map(_key, aliases.headings), name))
        self.borrowed = {k: name for k, name in lent.items() if k not in usual | self.full}
        self.others = usual | self.borrowed
        self._choices = [set(each.split(" or ")) for each in schema.required]

    def match(self, cells: Sequence[str]) -> dict[str, int]:
        """The position of each known column."""
        keys = [_key(cell) for cell in cells]
        full = {self.full[key]: i for i, key in enumerate(keys) if key in self.full}
        # A full heading of reward rules out the other aliases of cost too, where either will do.
        settled = set(full).union(*(each for each in self._choices if each & full.keys()))
        preferred_last = [key for key in reversed(self.others) if key in keys]
        guessed = {self.others[key]: keys.index(key) for key in preferred_last}
        return {name: i for name, i in guessed.items() if name not in settled} | full


def _key(cell: str) -> str:
    """A heading without case, spacing, punctuation and a unit in brackets. ``s'`` is ``sprime``."""
    text = unicodedata.normalize("NFKC", cell[:200].replace("´", "'")).casefold().strip()
    text = re.sub(r"^(s|state) ?[(\[](t ?\+ ?1)[)\]]$", r"\1\2", text)  # a time, not a unit
    text = re.sub(r"(?<=[\w'’′])\s*[(\[].*[)\]]$", "", text)
    text = _PERCENT.sub("", text).strip() or text
    return re.sub(r"[\W_]", "", re.sub(r"^(\w+)['’′]$", r"\1prime", text))


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, or none if it cannot be a row."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _incomplete(
    cells: Sequence[str], columns: dict[str, int], schema: Schema, place: str
) -> HeaderError:
    """The error for missing columns. It shows the headings that are most like theirs."""
    missing = schema.missing(columns)
    wanted = [_key(name) for each in missing for name in each.split(" or ")]

    def likeness(i: int) -> float:
        key = _key(cells[i])
        ratios = (difflib.SequenceMatcher(None, key, name).ratio() for name in wanted)
        score = max(ratios) + (1 if any(name[:4] in key for name in wanted) else 0)
        return score - 2 if i in columns.values() else score

    listed = sorted(sorted(range(len(cells)), key=likeness, reverse=True)[:_MOST_SHOWN])
    found = ", ".join(repr(cells[i].strip()[:60]) for i in listed)
    more = f" and {len(cells) - len(listed):,} more" if len(cells) > len(listed) else ""
    return HeaderError(
        f"{place}: the header has no column {' and no '.join(missing)}. "
        f"It has {found}{more}, and needs {schema.wanted}."
    )


def _check_title(title: list[str], header: Header, schema: Schema, path: Path) -> None:
    """Sorting a sheet can move its header down, and the rows above it must not pass for a title."""
    names, values = schema.required_in(header.columns)
    for number, line in enumerate(title, start=1):
        cells = split(line, header.separator)
        filled = len(cells) > max(names + values) and all(cells[i].strip() for i in names)
        if filled and all(is_number(cells[i]) for i in values):
            raise ValueError(
                f"{path}, line {number}: this row reads like a {schema.row}, but stands above the "
                f"header on line {header.line}. Move the header up, or delete the row."
            )
