"""The description of a kind of table: its columns, and what they hold."""

from collections.abc import Mapping
from dataclasses import dataclass

from mdp_envs.internal.vocabulary import TableKind


@dataclass(frozen=True)
class Schema:
    """The columns of a kind of table. Each is in one of ``names``, ``numbers`` and ``truths``.

    Attributes
    ----------
    kind : TableKind
        Which of the aliases in `vocabulary.ALIASES` are usual in it.
    row : str
        What one row is, for messages: ``"transition"``.
    required : tuple of str
        The columns that must be there. ``"reward or cost"`` asks for exactly one of the two.
    names : dict
        Groups of columns that share their names: ``{"state": ("state", "next_state")}``.
    numbers, truths : tuple of str
        The columns of numbers, and of truth values. An empty truth value is false.
    may_be_empty : tuple of str
        Columns in which an empty cell is no error, but NaN or the position -1. ``NA`` is empty too,
        in a column of numbers or of names that are otherwise numbers.
    filled_down : tuple of str
        Columns of names in which an empty cell repeats the one above, as under a merged cell.
    number_or_truth : tuple of str
        Columns of numbers that take truth values too, as 1 and 0.
    at_most_one : tuple of str
        Columns of probabilities, in which ``1,000`` can only be 1, and whose heading may say ``%``.
    guarded : tuple of str
        Optional columns that change the meaning, so that a heading close to theirs is an error.
    note_unknown : bool
        Whether a column that is ignored gets a note.
    """

    kind: TableKind
    row: str
    required: tuple[str, ...]
    names: Mapping[str, tuple[str, ...]]
    numbers: tuple[str, ...] = ()
    truths: tuple[str, ...] = ()
    may_be_empty: tuple[str, ...] = ()
    filled_down: tuple[str, ...] = ()
    number_or_truth: tuple[str, ...] = ()
    at_most_one: tuple[str, ...] = ()
    guarded: tuple[str, ...] = ()
    note_unknown: bool = True

    @property
    def columns(self) -> list[str]:
        """Every known column."""
        named = [column for group in self.names.values() for column in group]
        return [*named, *self.numbers, *self.truths]

    @property
    def wanted(self) -> str:
        """The required columns, for messages."""
        *first, last = self.required
        if len(first) > 1:
            return f"{', '.join(first)}, and {last}"
        return " and ".join(self.required)

    def missing(self, found: Mapping[str, int]) -> list[str]:
        """The requirements that the columns ``found`` do not meet."""
        return [each for each in self.required if found.keys().isdisjoint(each.split(" or "))]

    def required_in(self, found: Mapping[str, int]) -> tuple[list[int], list[int]]:
        """The positions of the required columns of names, and of the other required columns."""
        columns = [name for each in self.required for name in each.split(" or ") if name in found]
        values = (*self.numbers, *self.truths)
        return (
            [found[name] for name in columns if name not in values],
            [found[name] for name in columns if name in values],
        )
