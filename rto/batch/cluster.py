"""Workers on a Dask cluster. They need no shared disk, because the client stores what they return."""

from __future__ import annotations

import time
from concurrent.futures import CancelledError, Future
from typing import Any
from uuid import uuid4

import pandas as pd
from distributed import Client, KilledWorker

from rto.batch.shipping import Chunk, Job, pack, run_chunk
from solvers.errors import InputError, SolveError

_RECOUNT_SECONDS = 2.0


class Cluster:
    """Args:
    job: what to run.
    scheduler: an address, or a client, which is left open.
    """

    def __init__(self, job: Job, scheduler: Any) -> None:
        packed = pack(job, with_modules=True)
        self._owned = not isinstance(scheduler, Client)
        try:
            self._client = Client(scheduler, set_as_default=False) if self._owned else scheduler
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        self._key = f"rto-study-{uuid4().hex}"
        # As a task's result, and not scattered, the study outlives every worker that held it.
        self._packed = self._client.submit(bytes, packed, key=self._key)
        self._executor = self._client.get_executor(pure=False)
        self._counted, self._threads = -_RECOUNT_SECONDS, 0

    def capacity(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS and self._client.status == "running":
            self._counted, self._threads = time.monotonic(), sum(self._client.nthreads().values())
        # The surplus lets an adaptive cluster see that there is work to grow for.
        return 2 * self._threads + 4

    def submit(self, points: pd.DataFrame) -> Future[Chunk]:
        if self._client.status != "running":
            raise _lost()
        # Dask would take an argument that equals a task's key for that task's result.
        return self._executor.submit(run_chunk, f"{self._key}-compiled", self._packed, points)

    def result(self, future: Future[Chunk]) -> Chunk:
        try:
            return future.result()
        except CancelledError:
            raise _lost() from None
        except ModuleNotFoundError as error:
            raise InputError(f"A worker cannot import {error.name}. Install it on every worker.") from error
        except KilledWorker as error:
            raise SolveError(f"Workers keep dying on the same points, perhaps for lack of memory. {error}") from None

    def close(self) -> None:
        if self._client.status == "running":
            self._executor.shutdown(wait=False)
            self._packed.release()
        if self._owned:
            self._client.close()


def _lost() -> SolveError:
    return SolveError("The Dask scheduler has gone, or has cancelled the sweep.")
