"""Names as Python literals, which a file can hold with no pickle."""

import ast
import warnings
from collections.abc import Hashable, Sequence
from math import isfinite
from numbers import Integral

import numpy as np

from mdp_envs.internal.names import Names


def storable(names: Names, notes: list[str]) -> Sequence[Hashable] | None:
    """The names as strings, numbers, None and tuples of these. Others become text, with a note."""
    if names.all is None:
        return None
    plain, changed = [], []
    for name in names.all:
        try:
            plain.append(_plain(name))
        except TypeError:
            plain.append(str(name))
            changed.append(name)
    if changed:
        if len(set(plain)) < len(plain):
            raise ValueError(
                f"{names.kind.capitalize()} names such as {changed[0]!r} can be saved only as "
                "text, and two of them read the same. Use strings, numbers or tuples as names."
            )
        notes.append(
            f"{names.kind.capitalize()} names such as {changed[0]!r} are saved as text, and come "
            "back as strings. Only strings, numbers, None and tuples of these keep their type."
        )
    return plain


def _plain(name: object) -> Hashable:
    if name is None or type(name) in (str, int, bool):
        return name
    if isinstance(name, np.bool_):
        return bool(name)
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, Integral):
        return int(name)
    if isinstance(name, float | np.floating) and isfinite(name):
        return float(name)
    if isinstance(name, tuple):
        return tuple(map(_plain, name))  # a named tuple equals the plain one, so look-ups hold
    raise TypeError


def from_literal(text: str) -> Hashable:
    """The name whose ``repr`` is ``text``, and otherwise that text. Strings are not quoted."""
    if text in ("None", "True", "False") or (text and text[0] in "(-0123456789"):
        try:
            name = _evaluated(text)
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            return text
        if repr(name) == text:
            return name
    return text


def _evaluated(text: str) -> Hashable:
    try:  # the usual names, an integer or a point on a grid, need no parser
        return tuple(map(int, text[1:-1].split(", "))) if text[0] == "(" else int(text)
    except ValueError:
        with warnings.catch_warnings(action="ignore"):  # about the syntax of what is no literal
            return _plain(ast.literal_eval(text))
