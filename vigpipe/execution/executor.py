"""Map a function over batches with Dask: on threads, or on a distributed cluster.

Only a window of batches is handed over at a time, so memory stays small for any archive.
Dask is imported at the first batch, which a rerun with nothing new never reaches.
"""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import islice
from threading import Event, Lock
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from vigpipe.config import Config
from vigpipe.execution.permit import Permit
from vigpipe.execution.progress import Progress, on_step
from vigpipe.runtime.cancellation import Stopped, check_for_stop, stopping_when
from vigpipe.runtime.parallel import using_threads
from vigpipe.storage.lock import Held

if TYPE_CHECKING:
    from vigpipe.execution.cluster import Feeder

WINDOW_A_THREAD = 64
BATCH_BYTES = 128 * 2**20
"""Of decoded pixels. A larger image makes a batch of its own."""
MOST_TASKS = 200
"""In one stage. Prefect's server falls behind a burst of many more."""
TASKS_AT_ONCE = 16
"""On a cluster, where each has a thread here that only waits."""

Batch = TypeVar("Batch", bound=Sized)
Result = TypeVar("Result")
T = TypeVar("T")

as_task: ContextVar[Callable[[str, Callable[[], Any]], Any]] = ContextVar("as_task")
"""Set inside a flow. It makes a call under a name that an operator sees."""


class Executor:
    def __init__(self, config: Config, progress: Progress | None = None) -> None:
        self._config, self._progress = config, progress
        self._resources, self._turn = ExitStack(), Lock()
        self._count = config.workers or _usable_cores()
        self._threads: ThreadPoolExecutor | None = None
        self._cluster: Feeder | None = None
        self._closed = Event()
        self.is_remote = bool(config.scheduler or config.cluster)
        self._handled: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        """How much of its work each stage says has failed."""
        self.lock: Held | None = None
        """On OUT. The batches stop if it is lost."""
        self.permit: Permit | None = None

    @property
    def done(self) -> Counter[str]:
        """How much each stage has done in this run, failures aside."""
        return self._handled - self.failed

    def width(self) -> int:
        """How many batches can run at once."""
        return self._cluster.width() if self._cluster else self._count

    def connect(self) -> None:
        """Refuse a wrong address or class now, before anything is written."""
        if self._config.scheduler:
            self._start()
        elif self._config.cluster:
            from vigpipe.execution.cluster import cluster_class

            cluster_class(self._config.cluster)  # it may cost money, so it starts only for work

    def map(
        self,
        stage: str,
        function: Callable[[Batch], Result],
        batches: Iterable[Batch],
        total: int,
        name: Callable[[Batch], str] | None = None,
    ) -> Iterator[Result]:
        """Each batch's result, in any order. `total` is the sum of the batches' lengths.

        If a batch fails, those that have begun end and give their results first. So a stage that
        is tried again does not overlap them, and does only what is left.

        In a flow, batches that have a `name` become tasks of their own, unless they are many.
        """
        if not total:
            return
        are_tasks = total <= MOST_TASKS and as_task in copy_context()
        total += self._handled[stage]
        self._advance(stage, 0, total)
        self._start()
        if self.permit:
            function = partial(self.permit.call, function)
        if name and are_tasks:
            function = partial(self._call_as_task, name, function)
        elif self._cluster:
            for size, result in self._cluster.map(function, iter(batches)):
                yield result
                self._check_lock()
                self._advance(stage, size, total)
            return
        yield from self._map_on_threads(stage, function, iter(batches), total)

    def close(self) -> None:
        """Batches that are running stop at their next image, and this waits for them.

        A cluster's learn of it from their permit, which must be revoked first.
        """
        self._closed.set()
        self._resources.close()

    def _call_as_task(
        self, name: Callable[[Batch], str], function: Callable[[Batch], Result], batch: Batch
    ) -> Result:
        call = partial(self._cluster.call, function) if self._cluster else function
        return as_task.get()(name(batch), partial(call, batch))

    def _map_on_threads(
        self, stage: str, function: Callable[[Batch], Result], batches: Iterator[Batch], total: int
    ) -> Iterator[Result]:
        from dask.threaded import get

        results: list[Result] = []
        failures: list[BaseException] = []
        context = copy_context()

        def do(batch: Batch, threads: int) -> None:
            try:
                if not failures:
                    work = partial(self._do, stage, function, batch, total, threads)
                    results.append(context.copy().run(work))
            except (Exception, Stopped) as error:  # Dask would raise it while others still run
                failures.append(error)

        while window := list(islice(batches, WINDOW_A_THREAD * self._count)):
            threads = 1 if self._cluster else max(self._count // len(window), 1)
            # Dask starts with the last key, and neighbouring batches often share their profile.
            graph = {
                f"batch-{len(window) - at:06}": (partial(do, batch, threads),)
                for at, batch in enumerate(window)
            }
            get(graph, list(graph), pool=self._threads, chunksize=1)
            _return_freed_memory()
            yield from results
            results.clear()
            if failures:
                raise failures[0]

    def _do(
        self,
        stage: str,
        function: Callable[[Batch], Result],
        batch: Batch,
        total: int,
        threads: int,
    ) -> Result:
        """One batch, on this thread. Its loops may spread over so many `threads`."""
        steps = 0

        def step() -> None:
            nonlocal steps
            steps += 1
            self._advance(stage, 1, total)

        on_step.set(step)
        try:
            with stopping_when(self._closed.is_set), using_threads(threads):
                check_for_stop()
                result = function(batch)
                check_for_stop()  # the batch may have ended early, to keep what it had done
        except Exception:
            with self._turn:
                self._handled[stage] -= steps  # a second try does them again
            raise
        self._check_lock()
        if steps < len(batch):
            self._advance(stage, len(batch) - steps, total)
        return result

    def _advance(self, stage: str, size: int, total: int) -> None:
        with self._turn:
            self._handled[stage] += size
            if self._progress:
                self._progress(stage, self._handled[stage], total)

    def _check_lock(self) -> None:
        if self.lock:
            self.lock.check()

    def _start(self) -> None:
        if self._threads:
            return
        # Linear algebra gets no threads of its own: they would fight ours, and change rounding.
        self._resources.enter_context(threadpool_limits(1))
        if self.is_remote:
            from vigpipe.execution.cluster import open_cluster

            self._cluster = self._resources.enter_context(open_cluster(self._config))
            self._count = TASKS_AT_ONCE
        self._threads = ThreadPoolExecutor(self._count, "vigpipe")
        self._resources.callback(self._threads.shutdown, cancel_futures=True)


def batched(
    things: Iterable[T],
    most: int,
    weigh: Callable[[T], int] = lambda _: 0,
    heaviest: int = BATCH_BYTES,
) -> Iterator[list[T]]:
    """Runs of at most `most` things, which weigh at most `heaviest` together.

    >>> list(batched("abcde", 2))
    [['a', 'b'], ['c', 'd'], ['e']]
    """
    batch: list[T] = []
    weight = 0
    for thing in things:
        own = weigh(thing)
        if batch and (len(batch) == most or weight + own > heaviest):
            yield batch
            batch, weight = [], 0
        batch.append(thing)
        weight += own
    if batch:
        yield batch


def _return_freed_memory() -> None:
    """glibc keeps what each thread has freed, so one stage's peak would add to the next one's."""
    if sys.platform == "linux":
        import ctypes

        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
