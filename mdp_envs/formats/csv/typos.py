"""Typing mistakes that leave a file readable, but make it describe another model."""

import unicodedata
from collections.abc import Iterator
from itertools import chain, islice, product

import numpy as np

from mdp_envs.formats.outcomes import Outcomes
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Mask

Typo = tuple[int, str]  # the line, and what is odd there
MOST_COMPARED = 2000  # names searched for the one that a typo stands for
_MOST_SUSPECTS = 50
_ROUNDED_ONE = 1.1  # the most that rounded probabilities are taken to sum to
_PLACEHOLDERS = ("NA", "N/A", "#N/A", "<NA>", "NaN", "nan", '"', "″", "〃", "ditto")


def twin_actions(outcomes: Outcomes, actions: Names) -> Iterator[Typo]:
    """A second spelling splits an action's rows, and ``normalize`` would make each part whole."""
    spellings: dict[str, int] = {}
    for a, name in enumerate(actions.all or ()):
        word = isinstance(name, str) and len(name) > 1  # a and A are often two actions
        if word and (twin := spellings.setdefault(_folded(str(name)), a)) != a:
            rare, usual = sorted((a, twin), key=np.bincount(outcomes.action).__getitem__)
            yield (
                outcomes.origin[(outcomes.action == rare).argmax()],
                f"{actions.label(rare)} is spelt almost like {actions.name(usual)!r}. "
                "They were read as two actions.",
            )
            return


def twin_states(outcomes: Outcomes, states: Names, starts: Mask) -> Iterator[Typo]:
    """A typo in the column ``state`` makes a new state, which takes an action from the true one."""
    entered = np.bincount(outcomes.target[outcomes.target != outcomes.state], minlength=states.size)
    suspects = np.flatnonzero((entered == 0) & ~starts).tolist()
    if not suspects or not isinstance(states.name(0), str):
        return
    folded = [_folded(str(name)) for name in states.all or ()]
    others = np.flatnonzero((entered > 0) | starts).tolist()
    spellings = {folded[s]: s for s in others}

    def complete_each_other(s: int, t: int) -> bool:
        """Whether the rows of two states could be those of one."""
        own, theirs = outcomes[outcomes.state == s], outcomes[outcomes.state == t]
        both = np.append(own.action, theirs.action), np.append(own.probability, theirs.probability)
        comparable = own.state.size and (theirs.state.size or folded[s] == folded[t])
        return bool(comparable and np.bincount(*both).max() < _ROUNDED_ONE)

    alike = ((s, spellings[folded[s]]) for s in suspects if folded[s] in spellings)
    pairs = product(suspects[:_MOST_SUSPECTS], others[:MOST_COMPARED])
    near = ((s, t) for s, t in pairs if _one_key_apart(folded[s], folded[t]))
    for s, twin in islice(chain(alike, near), _MOST_SUSPECTS):
        if complete_each_other(s, twin):
            yield (
                outcomes.origin[(outcomes.state == s).argmax()],
                f"{states.label(s)} is never entered from another state, and is spelt almost like "
                f"{states.name(twin)!r}. They were read as two states.",
            )
            return


def placeholders(outcomes: Outcomes, states: Names) -> Iterator[Typo]:
    """R writes NA for the empty cells under a merged one, and people write ditto marks."""
    for name in filter(states.has, _PLACEHOLDERS):
        own = outcomes.state == (s := states.index(name))
        if own.any() and not own[0] and s not in outcomes.target:
            yield (
                outcomes.origin[own.argmax()],
                f"{states.label(s)} is never entered, and was read as a state of its own. If it "
                "stands for the state above, leave the cell empty.",
            )


def doubtful_blanks(outcomes: Outcomes, filled: dict[str, Mask]) -> Iterator[Typo]:
    """An empty cell that starts a new pair, in a column that otherwise repeats its names."""
    new_pair = np.diff(outcomes.state, prepend=-1) | np.diff(outcomes.action, prepend=-1) != 0
    for column, empty in filled.items():
        repeats = np.diff(getattr(outcomes, column), prepend=-1) == 0
        if not (repeats & ~empty).any():
            continue
        for row in np.flatnonzero(empty & new_pair)[:1]:
            yield (
                outcomes.origin[row],
                f"the {column} is empty, and was taken from the row above, as under a merged cell. "
                f"Other rows repeat their {column}: if this one was forgotten, write it.",
            )


def unplayed_rows(outcomes: Outcomes, states: Names, terminal: Mask) -> Iterator[Typo]:
    """Rows of a terminal state that would have moved on."""
    for row in np.flatnonzero(terminal[outcomes.state] & (outcomes.target != outcomes.state))[:1]:
        yield (
            outcomes.origin[row],
            f"{states.label(outcomes.state[row])} is entered only with terminated, so its own "
            "rows are never played. If episodes go on from it, correct the rows that enter it.",
        )


def _folded(name: str) -> str:
    """A name without its case, its spacing, the width of its letters and a closing full stop."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")


def _one_key_apart(one: str, other: str) -> bool:
    """Whether a letter is added, dropped, mistyped or swapped. ``s1`` and ``room B`` are not."""
    if abs(len(one) - len(other)) > 1 or max(len(one), len(other)) < 4:
        return False
    head = _in_common(one, other)
    tail = _in_common(one[head:][::-1], other[head:][::-1])
    typed, meant = one[head : len(one) - tail], other[head : len(other) - tail]
    if any(map(str.isdigit, typed + meant)):
        return False
    if len(typed) == len(meant) == 1:
        return tail > 0
    return len(typed + meant) == 1 or (len(typed) == 2 and typed == meant[::-1])


def _in_common(one: str, other: str) -> int:
    """The length of the beginning that two texts share."""
    shorter = min(len(one), len(other))
    return next((i for i in range(shorter) if one[i] != other[i]), shorter)
