"""Map a function over batches with Dask: on threads, or on a distributed cluster.

Only a window of batches is handed over at a time, so memory stays small for any archive.
Dask is imported at the first batch, which a rerun with nothing new never reaches.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import islice
from threading import Lock
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from vigpipe.config import Config
from vigpipe.errors import VigpipeError
from vigpipe.execution.permit import Permit
from vigpipe.storage.lock import Held

if TYPE_CHECKING:
    from distributed import Client

WINDOW_A_THREAD = 64
BATCH_BYTES = 128 * 2**20
"""Of decoded pixels. A larger image makes a batch of its own."""

Batch = TypeVar("Batch", bound=Sized)
Result = TypeVar("Result")
T = TypeVar("T")
Progress: TypeAlias = Callable[[str, int, int], None]
"""Told a stage's name, how much of it is done, and how much there is."""


class Executor:
    def __init__(self, config: Config, progress: Progress | None = None) -> None:
        self._config, self._progress = config, progress
        self._resources, self._turn = ExitStack(), Lock()
        self._count = config.workers or _usable_cores()
        self._threads: ThreadPoolExecutor | None = None
        self._client: Client | None = None
        self._closed = False
        self.is_remote = bool(config.scheduler or config.cluster)
        self.done: Counter[str] = Counter()
        """How much each stage has done in this run."""
        self.lock: Held | None = None
        """On OUT. The batches stop if it is lost."""
        self.permit: Permit | None = None

    def connect(self) -> None:
        """Refuse a wrong address or class now, before anything is written."""
        if self._config.scheduler:
            self._start()
        elif self._config.cluster:
            from vigpipe.execution.cluster import cluster_class

            cluster_class(self._config.cluster)  # it may cost money, so it starts only for work

    def map(
        self, stage: str, function: Callable[[Batch], Result], batches: Iterable[Batch], total: int
    ) -> Iterator[Result]:
        """Each batch's result, in any order. `total` is the sum of the batches' lengths.

        If a batch fails, those that have begun end and give their results first. So a stage that
        is tried again does not overlap them, and does only what is left.
        """
        if not total:
            return
        total += self.done[stage]
        try:
            self._advance(stage, 0, total)
            self._start()
            if self._client:
                from vigpipe.execution.cluster import map_on_cluster

                permitted = partial(self.permit.call, function) if self.permit else function
                for size, result in map_on_cluster(self._client, permitted, iter(batches)):
                    yield result
                    self._advance(stage, size, total)
            else:
                yield from self._map_on_threads(stage, function, iter(batches), total)
        except Exception:
            self._check_open()  # then that is the cause, however it showed
            raise

    def close(self) -> None:
        """Waits for the batches that are running in this process."""
        with self._turn:
            self._closed = True
        self._resources.close()

    def _map_on_threads(
        self, stage: str, function: Callable[[Batch], Result], batches: Iterator[Batch], total: int
    ) -> Iterator[Result]:
        from dask.threaded import get

        results: list[Result] = []
        failures: list[Exception] = []

        def do(batch: Batch) -> None:
            try:
                if not failures:
                    results.append(function(batch))
                    self._advance(stage, len(batch), total)
            except Exception as error:  # Dask would raise it while other batches still run
                failures.append(error)

        while window := list(islice(batches, WINDOW_A_THREAD * self._count)):
            # Dask starts with the last key, and neighbouring batches often share their profile.
            graph = {
                f"batch-{len(window) - at:06}": (partial(do, batch),)
                for at, batch in enumerate(window)
            }
            get(graph, list(graph), pool=self._threads, chunksize=1)
            yield from results
            results.clear()
            if failures:
                raise failures[0]

    def _advance(self, stage: str, size: int, total: int) -> None:
        if self.lock:
            self.lock.check()
        with self._turn:
            self.done[stage] += size
            done = self.done[stage]
        if self._progress:
            self._progress(stage, done, total)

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
            if self.is_remote:
                from vigpipe.execution.cluster import open_client

                self._client = self._resources.enter_context(open_client(self._config))
            else:
                self._threads = ThreadPoolExecutor(self._count, "vigpipe")
                self._resources.callback(self._threads.shutdown, cancel_futures=True)


def batched(
    things: Iterable[T], most: int, weigh: Callable[[T], int] = lambda _: 0
) -> Iterator[list[T]]:
    """Runs of at most `most` things, which weigh at most `BATCH_BYTES` together.

    >>> list(batched("abcde", 2))
    [['a', 'b'], ['c', 'd'], ['e']]
    """
    batch: list[T] = []
    weight = 0
    for thing in things:
        own = weigh(thing)
        if batch and (len(batch) == most or weight + own > BATCH_BYTES):
            yield batch
            batch, weight = [], 0
        batch.append(thing)
        weight += own
    if batch:
        yield batch


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
