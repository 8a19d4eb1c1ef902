"""Keep a Dask distributed cluster supplied with batches."""

import time
import warnings
from collections.abc import Callable, Iterator, Sized
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, islice
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError
from threadpoolctl import threadpool_limits

from vigpipe.errors import TransientError, VigpipeError
from vigpipe.runtime.cancellation import check_for_stop

STOP_SECONDS = 20
"""Kubernetes and Prefect kill a process 30 s after they ask it to stop."""
WAIT_FOR_WORKERS_SECONDS = 600
POLL_SECONDS = 1.0
WINDOW_PER_THREAD = 2
LEAST_WINDOW = 8


class Job(NamedTuple):
    name: str
    """The stage and a token, as a Dask collection has. Dask spreads a group of tasks with such
    keys over all workers, where it would send single ones to those that hold `function`."""
    function: Future
    """Of a `_Pickled`. Each batch's task depends on it, so Dask copies it to a worker once."""


class Submitter:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._abandoned: list[Future] = []
        self._numbers = count()
        self._threads, self._polled, self._last_had_workers = 0, -POLL_SECONDS, 0.0

    def send(self, stage: str, function: Callable[[Any], Any]) -> Job:
        """As a task. Scattered data would need a worker now, and be lost when that one dies."""
        self._last_had_workers = time.monotonic()
        pickled, token = cloudpickle.dumps(function), uuid4().hex
        with self._connected(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it advises sending it once
            shared = self._client.submit(_Pickled, pickled, key=(f"{stage}-shared-{token}", 0))
        return Job(f"{stage}-{token}", shared)

    def map(self, job: Job, batches: Iterator[Sized]) -> Iterator[tuple[int, Any]]:
        """Each batch's length and result. A new batch is submitted for each that ends.

        After a batch fails, the others are waited for: Dask cannot stop one that has begun.
        """
        sizes: dict[Future, int] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        failure = None
        try:
            while True:
                room = 0 if failure else max(WINDOW_PER_THREAD * self._threads, LEAST_WINDOW)
                for batch in islice(batches, max(room - len(sizes), 0)):
                    future = self._submit(job, batch)
                    sizes[future] = len(batch)
                    future.add_done_callback(ended.put)
                if not sizes:
                    break
                future = self._wait(ended)
                try:
                    done = sizes.pop(future), self._result(future)
                except Exception as error:
                    failure = failure or error
                else:
                    yield done
        finally:
            self._abandoned += sizes
        if failure:
            raise failure

    def call(self, job: Job, batch: Sized) -> Any:
        [(_, result)] = self.map(job, iter([batch]))
        return result

    def width(self) -> int:
        """The cluster's threads, or a guess while its workers are still starting."""
        with suppress(OSError, ClosedClientError):  # the next batch reports a lost scheduler
            return sum(self._client.nthreads().values()) or LEAST_WINDOW
        return LEAST_WINDOW

    def wait_until_idle(self) -> None:
        """So that a stopped run's batches record what they have done before its lock is freed."""
        deadline = time.monotonic() + STOP_SECONDS
        with suppress(CancelledError, ClosedClientError, OSError):
            while time.monotonic() < deadline and self._client.status == "running":
                if all(future.done() for future in self._abandoned) or not self._client.nthreads():
                    return
                time.sleep(0.1)

    def _submit(self, job: Job, batch: Sized) -> Future:
        # As an argument, the batch would be searched for futures and tasks.
        task, key = partial(_run_batch, batch), (job.name, next(self._numbers))
        with self._connected():
            return self._client.submit(task, job.function, key=key)

    def _wait(self, ended: SimpleQueue[Future]) -> Future:
        while True:
            check_for_stop()
            if time.monotonic() - self._polled >= POLL_SECONDS:
                self._count_threads()
            with suppress(Empty):
                return ended.get(timeout=POLL_SECONDS)

    def _count_threads(self) -> None:
        with self._connected():
            self._threads, self._polled = sum(self._client.nthreads().values()), time.monotonic()
        if self._threads:
            self._last_had_workers = self._polled
        elif self._polled - self._last_had_workers > WAIT_FOR_WORKERS_SECONDS:
            raise VigpipeError(
                f"the Dask cluster has had no workers for {WAIT_FOR_WORKERS_SECONDS} s"
            )

    def _result(self, future: Future) -> Any:
        try:
            with self._connected():
                result = future.result()
        except KilledWorker:
            raise TransientError(
                "several Dask workers died during one batch; they may need more memory"
            ) from None
        if isinstance(result, VigpipeError):
            raise result
        return result

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """A batch reports its own faults as vigpipe's errors, so these come from Dask."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            yield
        except (CancelledError, ClosedClientError, OSError):
            raise VigpipeError(
                "lost the Dask scheduler; once it is back, run the same command to resume"
            ) from None


class _Pickled:
    """A function that each worker unpickles once. Other workers get it as the client sent it,
    without the caches and connections that it has gained since."""

    def __init__(self, data: bytes) -> None:
        self._data, self._loading = data, Lock()
        self._function: Callable[[Any], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pickled, (self._data,)

    def __sizeof__(self) -> int:
        return 0  # or Dask would queue batches on the workers that have it, and leave others idle

    def load(self) -> Callable[[Any], Any]:
        with self._loading:
            if self._function is None:
                self._function = cloudpickle.loads(self._data)
                threadpool_limits(1)  # only now, as it reaches only the libraries that are loaded
            return self._function


def _run_batch(batch: Sized, function: _Pickled) -> Any:
    """Our own errors come back as values, or the worker would log a traceback for each."""
    try:
        return function.load()(batch)
    except VigpipeError as error:
        return error
