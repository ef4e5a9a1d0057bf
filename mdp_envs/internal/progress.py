"""Progress bars, on standard error and only when asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(show: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield ``advance(note="", done=None)``, which counts one step or sets the count.

    Nothing is drawn unless ``show``.
    """
    if not show:
        yield lambda note="", done=None: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, note="")
        yield lambda note="", done=None: bar.update(
            task, advance=1 if done is None else 0, completed=done, note=note
        )
