"""Where batches run: on this process's threads, in worker processes, or on a Dask cluster.

A run has a pool of its own, unless it is inside `shared_pool`, as the subflows of one flow are.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from vigpipe.config import Config

if TYPE_CHECKING:
    from distributed import Client

    from vigpipe.execution.processes import Processes

WAITING_THREADS = 16
"""With a cluster, a batch that is a Prefect task has a thread here that only waits for it."""

_shared: ContextVar["Pool | None"] = ContextVar("shared_pool", default=None)


class Pool:
    """It starts at the first batch, since a cluster may cost money and a rerun may have none."""

    def __init__(self, config: Config) -> None:
        self._config, self._resources, self._starting = config, ExitStack(), Lock()
        self.is_remote = bool(config.scheduler or config.cluster)
        self.size = WAITING_THREADS if self.is_remote else config.workers or _usable_cores()
        self.threads: ThreadPoolExecutor | None = None
        self.client: Client | None = None
        self._processes: Processes | None = None

    def check(self) -> None:
        """Refuse a wrong address or cluster class."""
        if self._config.scheduler:
            self.start()
        elif self._config.cluster:
            from vigpipe.execution.connection import cluster_class

            cluster_class(self._config.cluster)

    def start(self) -> None:
        with self._starting:
            if self.threads:
                return
            # Linear algebra gets no threads of its own: they would fight ours, and change rounding.
            self._resources.enter_context(threadpool_limits(1))
            if self.is_remote:
                from vigpipe.execution.connection import open_client

                self.client = self._resources.enter_context(open_client(self._config))
            self.threads = ThreadPoolExecutor(self.size, "vigpipe")
            self._resources.callback(self.threads.shutdown, cancel_futures=True)

    def processes(self) -> "Processes":
        with self._starting:
            if not self._processes:
                from vigpipe.execution.processes import Processes

                self._processes = self._resources.enter_context(closing(Processes(self.size)))
        return self._processes

    def close(self) -> None:
        self._resources.close()


@contextmanager
def shared_pool(config: Config) -> Iterator[Pool]:
    """One pool for all the runs inside the block, which may be side by side."""
    with closing(Pool(config)) as pool:
        token = _shared.set(pool)
        try:
            yield pool
        finally:
            _shared.reset(token)


@contextmanager
def pool_for(config: Config) -> Iterator[Pool]:
    if pool := _shared.get():
        yield pool
    else:
        with closing(Pool(config)) as pool:
            yield pool


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
