"""Run chunks where the user asked: here, on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import islice
from numbers import Integral
from typing import Any, Protocol, TypeVar

import pandas as pd

from rto.batch.shipping import Chunk, Job
from solvers.errors import InputError

MOST_PROCESSES = 512

Label = TypeVar("Label")
Waiting = Iterator[tuple[Label, pd.DataFrame]]
Finished = Generator[tuple[Label, Chunk], None, None]


class Pool(Protocol):
    def capacity(self) -> int:
        """How many chunks to keep under way."""

    def submit(self, points: pd.DataFrame) -> Future[Chunk]: ...

    def result(self, future: Future[Chunk]) -> Chunk: ...

    def close(self) -> None:
        """Abandon whatever is under way."""


def check_workers(workers: Any) -> None:
    is_count = isinstance(workers, Integral) and not isinstance(workers, bool) and 1 <= int(workers) <= MOST_PROCESSES
    is_address = isinstance(workers, str) and ":" in workers
    if not (is_count or is_address or hasattr(workers, "get_executor") or hasattr(workers, "scheduler_address")):
        raise InputError(
            f"workers must be a number from 1 to {MOST_PROCESSES}, a Dask scheduler's address such as "
            f"tcp://127.0.0.1:8786, or a Dask client; got {workers!r}."
        )


def finished(job: Job, chunks: Waiting[Label], workers: Any) -> AbstractContextManager[Finished[Label]]:
    """A context that gives each chunk's label and rows as it finishes. Leaving it stops the workers."""
    return closing(_here(job, chunks) if workers == 1 else _elsewhere(job, chunks, workers))


def _here(job: Job, chunks: Waiting[Label]) -> Finished[Label]:
    for label, points in chunks:
        with _insisting_on_interrupts():
            chunk = job.run(points)
        yield label, chunk


def _elsewhere(job: Job, chunks: Waiting[Label], workers: Any) -> Finished[Label]:
    with closing(_pool(job, workers)) as pool:
        running: dict[Future[Chunk], Label] = {}
        while True:
            for label, points in islice(chunks, max(pool.capacity() - len(running), 0)):
                running[pool.submit(points)] = label
            if not running:
                return
            # Waking now and then lets Ctrl-C through on Windows, and finds workers that have joined.
            done = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
            # Good chunks come first, so that they are stored before an error stops the sweep.
            for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
                yield running.pop(future), pool.result(future)


def _pool(job: Job, workers: Any) -> Pool:
    if isinstance(workers, Integral):
        from rto.batch.processes import Processes

        return Processes(job, int(workers))
    from rto.batch.cluster import Cluster

    return Cluster(job, workers)


@contextmanager
def _insisting_on_interrupts() -> Iterator[None]:
    """Ipopt and CasADi can turn Ctrl-C into a failed solve or another error, which must not be stored as a result."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def interrupt(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None
