"""Call a function on batches through Dask: on threads, or on a distributed cluster.

Only a window of batches is handed over at a time, so the graph stays small for any archive.
Dask is imported at the first batch, which a rerun with nothing new never reaches.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from threading import Lock
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from vigpipe.config import Config
from vigpipe.errors import VigpipeError
from vigpipe.execution.work import Batches, Finish

if TYPE_CHECKING:
    from distributed import Client

WINDOW_A_THREAD = 64


class Workers:
    def __init__(self, config: Config) -> None:
        self._config, self._resources, self._turn = config, ExitStack(), Lock()
        self._count = config.workers or _usable_cores()
        self._threads: ThreadPoolExecutor | None = None
        self._client: Client | None = None
        self._closed = False
        self.are_remote = bool(config.scheduler or config.cluster)

    def connect(self) -> None:
        """Refuse a wrong address or class now, before anything is written."""
        if self._config.scheduler:
            self._start()
        elif self._config.cluster:
            from vigpipe.execution.cluster import cluster_class

            cluster_class(self._config.cluster)  # it may cost money, so it starts only for work

    def each(self, function: Callable[[Any], Any], batches: Batches, finish: Finish) -> None:
        """Pass each batch's number and result to `finish`, in any order.

        If a batch fails, those that have begun end first, so that a retry cannot overlap them.
        """
        try:
            self._start()
            if self._client:
                from vigpipe.execution.cluster import Feeder

                Feeder(self._client, function, finish).feed(batches)
            else:
                self._on_threads(function, batches, finish)
        except Exception:
            self._check_open()  # then that is the cause, however it showed
            raise

    def close(self) -> None:
        """Waits for the batches that are running in this process."""
        with self._turn:
            self._closed = True
        self._resources.close()

    def _check_open(self) -> None:
        if self._closed:
            raise VigpipeError("the run was stopped") from None

    def _start(self) -> None:
        with self._turn:
            self._check_open()
            if self._client or self._threads:
                return
            # Linear algebra gets no threads of its own: they would fight ours, and change rounding.
            self._resources.enter_context(threadpool_limits(1))
            if self.are_remote:
                from vigpipe.execution.cluster import open_client

                self._client = self._resources.enter_context(open_client(self._config))
            else:
                self._threads = ThreadPoolExecutor(self._count, "vigpipe")
                self._resources.callback(self._threads.shutdown, cancel_futures=True)

    def _on_threads(self, function: Callable[[Any], Any], batches: Batches, finish: Finish) -> None:
        from dask.threaded import get

        failures: list[Exception] = []

        def do(number: int, batch: list[Any]) -> None:
            try:
                if not failures:
                    finish(number, function(batch))
            except Exception as error:  # Dask would raise it while other batches still run
                failures.append(error)

        while window := list(islice(batches, WINDOW_A_THREAD * self._count)):
            # Dask starts with the last key, and neighbouring batches often share their profile.
            graph = {
                f"batch-{len(window) - at:06}": (partial(do, *each),)
                for at, each in enumerate(window)
            }
            get(graph, list(graph), pool=self._threads, chunksize=1)
            if failures:
                raise failures[0]


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
