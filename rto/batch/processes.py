"""Workers on this machine's cores, started by loky.

Unlike those of `multiprocessing` and Dask's local cluster, they do not run the user's script again, so the script needs
no `__main__` guard; and they open no port. A loky pool breaks as a whole when one of its processes dies, so each worker
has a pool to itself, and a death costs only the chunk that caused it.
"""

from __future__ import annotations

import os
import pickle
import signal
import threading
import traceback
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

import cloudpickle
import pandas as pd
import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor

from rto.batch.shipping import Chunk, Job, pack, run_chunk
from solvers.errors import SolveError

_TRIES = 3
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_packed = b""  # In a worker: the study that it runs.


class Processes:
    """A thread here tends each worker, and replaces it if it dies."""

    def __init__(self, job: Job, count: int) -> None:
        self._packed, self._count = pack(job), count
        self._threads = ThreadPoolExecutor(count)
        self._workers: dict[int, ProcessPoolExecutor] = {}  # By the thread that tends each.
        self._starting, self._closed = threading.Lock(), False

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, points: pd.DataFrame) -> Future[Chunk]:
        return self._threads.submit(self._run, points)

    def result(self, future: Future[Chunk]) -> Chunk:
        return future.result()

    def close(self) -> None:
        with self._starting:
            self._closed = True
            for worker in self._workers.values():
                worker.shutdown(kill_workers=True)
        self._threads.shutdown(cancel_futures=True)

    def _run(self, points: pd.DataFrame) -> Chunk:
        for _ in range(_TRIES):
            try:
                return self._send(points).result()
            except BrokenProcessPool as error:
                death = error
                with self._starting:
                    self._workers.pop(threading.get_ident()).shutdown()
        raise SolveError(
            f"A worker died {_TRIES} times on the same points. It may have run out of memory: try fewer workers."
        ) from death

    def _send(self, points: pd.DataFrame) -> Future[Chunk]:
        """Give a chunk to this thread's worker, which is started if there is none."""
        thread = threading.get_ident()
        with self._starting:
            if self._closed:
                raise CancelledError
            if thread not in self._workers:
                environment = {name: os.environ.get(name, "1") for name in _THREAD_COUNTS}
                self._workers[thread] = ProcessPoolExecutor(
                    1, initializer=_begin, initargs=(self._packed, os.getpid()), env=environment
                )
            return self._workers[thread].submit(_work, points)


def _begin(packed: bytes, client: int) -> None:
    """Prepare a new worker. It lives no longer than its client, even one that is killed."""
    global _packed
    _packed = packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the client, which then ends its workers.
    threading.Thread(target=_end_with, args=(client,), daemon=True).start()


def _end_with(client: int) -> None:
    try:
        psutil.Process(client).wait()
    finally:
        os._exit(0)


def _work(points: pd.DataFrame) -> Chunk:
    try:
        return run_chunk("", _packed, points)
    except Exception as error:
        if _survives_pickling(error):
            raise
        raise RuntimeError(f"A worker raised an error:\n{traceback.format_exc()}") from None


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True
