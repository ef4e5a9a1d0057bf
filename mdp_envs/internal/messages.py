"""What errors and warnings share: the user's line, the arguments named, and spelling hints."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self

from mdp_envs.internal.libraries import passes_calls_on


class MDPWarning(UserWarning):
    """The class of every warning of ``mdp_envs`` and ``planners``, to filter them by."""


class MDPRuntimeWarning(MDPWarning, RuntimeWarning):
    """A warning that a computation fell short, such as a bound that was not proven."""


class Message(str):
    """The text of an error or a warning, with the keyword arguments that it writes as ``name=``.

    The command shows each of these ``arguments`` as its flag.
    """

    arguments: tuple[str, ...]

    def __new__(cls, text: str, *arguments: str) -> Self:
        message = super().__new__(cls, text)
        message.arguments = arguments
        return message


def warn_user(message: str, category: type[Warning] = MDPWarning) -> None:
    """Warn at the innermost line of the user's own code, whichever function they called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back:
        if not passes_calls_on(frame.f_globals.get("__name__", "")):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


def unknown_keyword(owner: str, keyword: str, known: Iterable[str]) -> TypeError:
    """The error for a keyword that ``owner`` does not take, naming the nearest that it does."""
    known = list(known)
    guess = "".join(f" Did you mean {near}?" for near in get_close_matches(keyword, known, 1))
    takes = ", ".join(known) or "none"
    return TypeError(f"{owner} has no keyword {keyword!r}.{guess} It takes {takes}.")
