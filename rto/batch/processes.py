"""Workers on this machine's cores.

Each is a plain child process on two pipes. Unlike those of `multiprocessing` and Dask's local cluster, it does not run
the user's script again, so the script needs no `__main__` guard; and it opens no port.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import traceback
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import cloudpickle
import pandas as pd
import pyarrow as pa

from rto.batch.shipping import pack, run_chunk
from rto.batch.study import Study
from solvers.errors import SolveError

_TRIES = 3
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from rto.batch.processes import serve; serve()"


class Processes:
    """A thread here tends each process, and replaces it if it dies."""

    def __init__(self, study: Study, count: int) -> None:
        self._packed, self._count = pack(study), count
        self._threads = ThreadPoolExecutor(count)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._starting, self._closed = threading.Lock(), False

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, points: pd.DataFrame) -> Future[pa.Table]:
        return self._threads.submit(self._run, points)

    def result(self, future: Future[pa.Table]) -> pa.Table:
        return future.result()

    def close(self) -> None:
        with self._starting:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes.values():
            _end(process)

    def _run(self, points: pd.DataFrame) -> pa.Table:
        for _ in range(_TRIES):
            process, is_new = self._process()
            try:
                pickle.dump(pickle.dumps((self._packed if is_new else b"", points)), process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                _end(process)
                continue
            if isinstance(reply, BaseException):
                raise reply
            return reply
        raise SolveError(
            f"A worker died {_TRIES} times on the same points, last with exit code {process.returncode}. "
            "It may have run out of memory: try fewer workers."
        )

    def _process(self) -> tuple[Any, bool]:
        """This thread's process, and whether it has only now been started."""
        thread = threading.get_ident()
        with self._starting:
            if self._closed:
                raise CancelledError
            if is_new := thread not in self._processes or self._processes[thread].returncode is not None:
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-c", _SERVE, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=_ONE_THREAD | dict(os.environ),
                    process_group=0,  # Ctrl-C is for the client, which then ends its workers.
                )
            return self._processes[thread], is_new


def _end(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


def serve() -> None:
    """A worker's life: answer each chunk with its table or its error, until the client is gone."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a study prints must not mix with the replies.
    requests: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        request = requests.get()
        try:
            reply = pickle.dumps(run_chunk("", *pickle.loads(request)), pickle.HIGHEST_PROTOCOL)
        except (Exception, SystemExit) as error:
            reply = _pickled(error)
        sys.stdout.flush()
        with suppress(OSError):
            replies.write(reply)
            replies.flush()


def _pickled(error: BaseException) -> bytes:
    story = "".join(traceback.format_exception(error))
    error.add_note(f"\nOn the worker:\n{story}")
    try:
        pickle.loads(reply := cloudpickle.dumps(error))
    except Exception:  # Not every error survives pickling.
        return pickle.dumps(RuntimeError(f"A worker raised an error:\n{story}"))
    return reply
