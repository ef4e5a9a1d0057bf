"""Sending runs to processes or to a cluster, and collecting each as soon as it ends."""

import os
import threading
import time
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from typing import Any, Protocol

import psutil

from mdp_envs.internal.scalars import read_n_jobs
from planners.experiments.results import Failure
from planners.experiments.run import Job, Trained

Outcome = tuple[Job, Trained | Failure]

_WATCH_SECONDS = 0.25


class DaskClient(Protocol):
    """A ``dask.distributed.Client``. Dask is optional, so it is recognised by a method."""

    def scheduler_info(self) -> object: ...


def check_workers(n_jobs: object, scheduler: object) -> None:
    """Refuse arguments that name no workers."""
    read_n_jobs(n_jobs)
    if scheduler is None:
        return
    if not isinstance(scheduler, str) and not hasattr(scheduler, "scheduler_info"):
        raise TypeError(
            f"scheduler is {scheduler!r}. Give a Dask scheduler's address, or a Client."
        )
    if find_spec("distributed") is None:
        raise ModuleNotFoundError("This needs Dask. Install it with: pip install 'mdp-envs[dask]'")


def outcomes(
    runs: list[Job], n_jobs: int, scheduler: str | DaskClient | None
) -> Generator[Outcome, None, None]:
    """Each run with what came of it, in the order in which they end."""
    import cloudpickle  # type: ignore[import-untyped]  # Gymnasium requires it
    from joblib.parallel import effective_n_jobs, get_active_backend

    if scheduler is None:
        # The client of joblib's Dask back end is used directly. Joblib itself would bypass a
        # cluster that has one thread, and would wait for ever on a run that kills its worker.
        scheduler = getattr(get_active_backend()[0], "client", None)
    if scheduler is not None or effective_n_jobs(n_jobs) > 1:
        sendable = []
        for run in runs:
            try:
                cloudpickle.dumps(run)
                sendable.append(run)
            except Exception as error:  # joblib would stop every run for it
                yield run, run.failure(error)
        runs = sendable
    if runs:
        yield from _on_joblib(runs, n_jobs) if scheduler is None else _on_dask(runs, scheduler)


def _on_joblib(runs: list[Job], n_jobs: int) -> Iterator[Outcome]:
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import LokyBackend, get_active_backend

    pending = dict(enumerate(runs))
    active = get_active_backend()[0]
    # The multiprocessing back end returns nothing until all runs end, and waits for ever on a
    # process that died. Loky is used instead.
    backend = None if active.supports_return_generator else "loky"
    local = backend is not None or isinstance(active, LokyBackend)
    caller = os.getpid() if local else None

    def finish(indices: list[int]) -> Iterator[Outcome]:
        parallel = Parallel(
            n_jobs, backend, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
        for index, outcome in parallel([delayed(_attempt)(i, runs[i], caller) for i in indices]):
            yield pending.pop(index), outcome

    while pending:
        try:
            yield from finish(list(pending))
        except BrokenExecutor:
            # A process died, and took the pool with it. Try alone those that were under way.
            for index in list(pending)[: effective_n_jobs(n_jobs)]:
                try:
                    yield from finish([index])
                except BrokenExecutor as error:
                    yield pending.pop(index), runs[index].failure(error)


def _attempt(index: int, run: Job, caller: int | None) -> tuple[int, Trained | Failure]:
    if caller is not None and caller != os.getpid():
        _exit_with(caller)
    return index, run.attempt()


@cache
def _exit_with(pid: int) -> None:
    """End this worker once the caller has ended, which after SIGKILL nothing else would do."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            caller = psutil.Process(pid)
            while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _attempt_on_dask(run: Job) -> Trained | Failure:
    """Dask cannot stop a task that has started, so the run checks whether it was cancelled."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return replace(run, is_wanted=lambda: task.state != "cancelled").attempt()


def _on_dask(runs: list[Job], scheduler: str | DaskClient) -> Iterator[Outcome]:
    from distributed import Client, KilledWorker, as_completed

    suspects: list[Job] = []

    def finish(client: Any, batch: list[Job]) -> Iterator[Outcome]:
        futures = {client.submit(_attempt_on_dask, run, pure=False): run for run in batch}
        try:
            for future in as_completed(list(futures), loop=client.loop):
                run = futures.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:  # its worker died, or could not unpickle it
                    if isinstance(error, KilledWorker) and len(batch) > 1:
                        suspects.append(run)  # Dask blames every run that the worker held
                        continue
                    outcome = run.failure(error)
                future.release()
                yield run, outcome
        finally:
            client.cancel(list(futures))

    named = isinstance(scheduler, str)
    with Client(scheduler, set_as_default=False) if named else nullcontext(scheduler) as client:
        yield from finish(client, runs)
        for run in suspects:
            yield from finish(client, [run])
