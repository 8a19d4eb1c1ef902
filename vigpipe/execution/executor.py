"""Map a function over batches with Dask: on threads, in processes, or on a distributed cluster.

Only a window of batches is handed over at a time, so memory stays small for any archive.
Dask is imported at the first batch, which a rerun with nothing new never reaches.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from functools import partial
from itertools import chain, islice
from threading import Event, Lock
from typing import TYPE_CHECKING, Any, TypeVar

from vigpipe.config import Config
from vigpipe.execution.permit import Permit
from vigpipe.execution.pool import pool_for
from vigpipe.execution.progress import Progress, in_steps, on_step
from vigpipe.runtime.cancellation import Stopped, check_for_stop, stopping_when
from vigpipe.runtime.parallel import using_threads
from vigpipe.storage.lock import Held

if TYPE_CHECKING:
    from vigpipe.execution.cluster import Submitter

WINDOW_PER_THREAD = 64
BATCH_BYTES = 128 * 2**20
"""Of decoded pixels. A larger image makes a batch of its own."""
MOST_TASKS = 200
"""Prefect tasks in one stage. Its server falls behind a burst of many more."""
FEW_TASKS = 2
"""Of about a part of the ledger each. Starting workers would take longer than so few."""
MOST_BATCHES = 1000

Batch = TypeVar("Batch", bound=Sized)
Result = TypeVar("Result")
T = TypeVar("T")

as_task: ContextVar[Callable[[str, str, Callable[[], Any]], Any]] = ContextVar("as_task")
"""Set inside a flow. Given a stage and a title, it makes a call as a Prefect task."""


class Executor:
    """Runs one run's batches, and counts them."""

    def __init__(self, config: Config, progress: Progress | None = None) -> None:
        self._progress, self._counting = progress, Lock()
        self._resources, self._closed = ExitStack(), Event()
        self._pool = self._resources.enter_context(pool_for(config))
        self._cluster: Submitter | None = None
        self._handled: Counter[str] = Counter()
        self.is_remote = self._pool.is_remote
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
        return self._cluster.width() if self._cluster else self._pool.size

    def connect(self) -> None:
        """Refuse a wrong address or class now, before anything is written."""
        self._pool.check()

    def map(
        self,
        function: Callable[..., Result],
        batches: Iterable[Batch],
        shared: tuple[Any, ...] = (),
        *,
        stage: str,
        total: int,
        title: Callable[[Batch], str] | None = None,
        processes: bool = False,
    ) -> Iterator[Result]:
        """`function(*shared, batch)` for each batch, in any order.

        `shared` goes to each worker once. `stage` names the tasks, and `total` is the sum of the
        batches' lengths. In a flow, batches with a `title` are Prefect tasks, unless they are many.
        With `processes` and no cluster, they run in worker processes in place of threads.

        If a batch fails, those that have begun end and give their results first. So a stage that
        is tried again does not overlap them, and does only what is left.
        """
        if not total:
            return
        make_task = as_task.get(None) if total <= MOST_TASKS else None
        total += self._handled[stage]
        advance = partial(self._advance, stage, total)
        advance(0)
        self._start()
        work: Callable[[Batch], Result] = partial(function, *shared)
        if self._cluster:
            job = self._cluster.send(
                stage, partial(self.permit.call, work) if self.permit else work
            )
            work = partial(self._cluster.call, job)
        if title and make_task:
            yield from self._on_threads(
                lambda batch: make_task(stage, title(batch), partial(work, batch)),
                iter(batches),
                stage,
                advance,
            )
        elif self._cluster:
            for size, result in self._cluster.map(job, iter(batches)):
                yield result
                self.check_lock()
                advance(size)
        elif processes:
            with self._pool.processes().running(work) as call:
                yield from self._on_threads(call, iter(batches), stage, advance)
        else:
            yield from self._on_threads(work, iter(batches), stage, advance)

    def map_each(
        self,
        function: Callable[..., Result],
        tasks: Iterable[T],
        shared: tuple[Any, ...] = (),
        *,
        total: int,
        stage: str = "ledger",
        title: Callable[[T], str] | None = None,
        few: int = FEW_TASKS,
    ) -> Iterator[Result]:
        """`function(*shared, task)` for tasks that are each worth a batch. A `few` run here."""
        if total <= few:
            return (function(*shared, task) for task in tasks)
        titled = (lambda batch: "; ".join(map(title, batch))) if title else None
        batches = batched(tasks, 1 + total // MOST_BATCHES)
        results = self.map(
            _each, batches, (function, shared), stage=stage, total=total, title=titled
        )
        return chain.from_iterable(results)

    def close(self) -> None:
        """Batches that are running stop at their next image, and this waits for them.

        A cluster's learn of it from their permit, which must be revoked first.
        """
        self._closed.set()
        self._resources.close()

    def _on_threads(
        self,
        work: Callable[[Batch], Result],
        batches: Iterator[Batch],
        stage: str,
        advance: Callable[[int], None],
    ) -> Iterator[Result]:
        from dask.threaded import get

        context, size = copy_context(), self._pool.size
        results: list[Result] = []
        failures: list[BaseException] = []

        def task(batch: Batch, threads: int) -> None:
            try:
                if not failures:
                    results.append(context.copy().run(self._do, work, batch, threads, advance))
            except (Exception, Stopped) as error:  # Dask would raise it while others still run
                failures.append(error)

        while window := list(islice(batches, WINDOW_PER_THREAD * size)):
            threads = 1 if self._cluster else max(size // len(window), 1)
            # Dask starts with the last key, and neighbouring batches often share their profile.
            graph = {
                (stage, len(window) - at): (partial(task, batch, threads),)
                for at, batch in enumerate(window)
            }
            get(graph, list(graph), pool=self._pool.threads, chunksize=1)
            _return_freed_memory()
            yield from results
            results.clear()
            if failures:
                raise failures[0]

    def _do(
        self,
        work: Callable[[Batch], Result],
        batch: Batch,
        threads: int,
        advance: Callable[[int], None],
    ) -> Result:
        """One batch, on this thread. Its loops may use so many `threads`."""
        steps = 0

        def step() -> None:
            nonlocal steps
            steps += 1
            advance(1)

        on_step.set(step)
        try:
            with stopping_when(self._closed.is_set), using_threads(threads):
                check_for_stop()
                result = work(batch)
                check_for_stop()  # the batch may have ended early, to keep what it had done
        except Exception:
            if steps:
                advance(-steps)  # a second try does them again
            raise
        self.check_lock()
        if steps < len(batch):
            advance(len(batch) - steps)
        return result

    def _advance(self, stage: str, total: int, size: int) -> None:
        with self._counting:
            self._handled[stage] += size
            if self._progress and size >= 0:
                self._progress(stage, self._handled[stage], total)

    def check_lock(self) -> None:
        if self.lock:
            self.lock.check()

    def _start(self) -> None:
        self._pool.start()
        if self._pool.client and not self._cluster:
            from vigpipe.execution.cluster import Submitter

            self._cluster = Submitter(self._pool.client)
            self._resources.callback(self._cluster.wait_until_idle)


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


def _each(function: Callable[..., Result], shared: tuple[Any, ...], tasks: list[T]) -> list[Result]:
    return [function(*shared, task) for task in in_steps(tasks)]


def _return_freed_memory() -> None:
    """glibc keeps what each thread has freed, so one stage's peak would add to the next one's."""
    if sys.platform == "linux":
        import ctypes

        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)
