"""Run batches in worker processes on this machine, where threads would queue for the GIL.

loky starts them. Unlike `multiprocessing`, it neither forks a process that has threads, nor runs
the user's script again.
"""

import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, wait
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any

import cloudpickle
from loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from vigpipe.errors import TransientError
from vigpipe.runtime.cancellation import Stopped, check_for_stop, stopping_when

POLL_SECONDS = 0.1


class Processes:
    def __init__(self, count: int) -> None:
        self._start = partial(
            ProcessPoolExecutor, count, initializer=_follow, initargs=(os.getpid(),)
        )
        self._pool = self._start()

    @contextmanager
    def running(self, function: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        """The function as a call to a worker. Each reads it once, from a private file."""
        with TemporaryDirectory(prefix="vigpipe-") as folder:
            job = Path(folder, "job.pickle")
            job.write_bytes(cloudpickle.dumps(function))
            yield partial(self._call, job)

    def close(self) -> None:
        self._pool.shutdown()

    def _call(self, job: Path, batch: Any) -> Any:
        pool = self._pool
        try:
            future = pool.submit(_run_batch, job, batch)
            while not wait([future], POLL_SECONDS).done:
                try:
                    check_for_stop()
                except Stopped:
                    job.unlink(missing_ok=True)  # the worker then records what it has done
            return future.result()
        except BrokenExecutor:
            check_for_stop()  # a service manager's signal also reaches the workers
            if self._pool is pool:
                self._pool = self._start()  # for the next try, and for other runs that share it
            raise TransientError(
                "a worker process died, perhaps for lack of memory; run again with fewer --workers"
            ) from None


def _follow(parent: int) -> None:
    """Only the parent stops a worker. If it is killed, its lock is free, so none may write on."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL_SECONDS)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


def _run_batch(job: Path, batch: Any) -> Any:
    with stopping_when(lambda: not job.exists()):
        try:
            function = _load(job)
        except FileNotFoundError:
            raise Stopped from None
        return function(batch)


@lru_cache(maxsize=8)
def _load(job: Path) -> Any:
    function = cloudpickle.loads(job.read_bytes())
    threadpool_limits(1)
    return function
