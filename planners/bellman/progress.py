"""Telling a progress bar, if one is shown, how far a solve has come."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from mdp_envs.internal.progress import progress_bar

_advance: ContextVar[Callable[..., None] | None] = ContextVar("advance", default=None)
_HIDDEN = nullcontext()


def reporting(show: bool, title: str) -> AbstractContextManager[None]:
    """If asked to, ``show`` a bar that counts the calls of `report` within."""
    return _shown(title) if show else _HIDDEN


@contextmanager
def _shown(title: str) -> Iterator[None]:
    with progress_bar(True, title) as advance:
        token = _advance.set(advance)
        try:
            yield
        finally:
            _advance.reset(token)


def report(residual: float | None = None) -> None:
    """Count a pass over the model, with the residual that it found, if it found one."""
    if (advance := _advance.get()) is not None:
        advance("" if residual is None else f"residual {residual:.1e}")
