"""Reach or start a Dask distributed cluster, and keep it fed with batches."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sized
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin
from distributed.client import ClosedClientError
from threadpoolctl import threadpool_limits

from vigpipe.config import Cluster, Config
from vigpipe.errors import TransientError, VigpipeError
from vigpipe.runtime.cancellation import check_for_stop

CONNECT_SECONDS = 30
STOP_SECONDS = 20
"""Kubernetes and Prefect kill a process 30 s after they ask it to stop."""
WAIT_FOR_WORKERS_SECONDS = 600
LOOK_EVERY_SECONDS = 1.0
WINDOW_A_THREAD = 2
LEAST_WINDOW = 8


@contextmanager
def open_cluster(config: Config) -> Iterator["Feeder"]:
    with ExitStack() as resources:
        if config.cluster and not config.scheduler:
            make = cluster_class(config.cluster)
            try:
                cluster = resources.enter_context(make(**config.cluster.options))
                if config.workers:
                    cluster.scale(config.workers)
                client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
                client.register_plugin(_Shield(os.getpid()))
            except Exception as error:  # the class is the user's, and so are its errors
                cause = _without(config.cluster.options, f"{type(error).__name__}: {error}")
                raise VigpipeError(
                    f"cannot start the cluster {config.cluster.name}: {' '.join(cause.split())}"
                ) from None
        else:
            client = _connect(str(config.scheduler))
        feeder = Feeder(resources.enter_context(client))
        resources.callback(feeder.wait_until_idle)
        yield feeder


class _Shield(WorkerPlugin):
    """Takes workers that are our children out of our process group, to all of which Ctrl-C goes.

    They would die in the middle of a batch, each with a traceback. We stop them ourselves.
    """

    def __init__(self, parent: int) -> None:
        self.parent = parent

    def setup(self, worker: object) -> None:
        if os.name == "posix" and os.getppid() == self.parent:
            with suppress(PermissionError):  # it leads a session of its own already
                os.setpgid(0, 0)


def cluster_class(cluster: Cluster) -> Any:
    module, _, name = cluster.name.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise VigpipeError(
            f"cannot import the cluster class {cluster.name}: {error}; "
            "name an installed one, such as distributed.LocalCluster"
        ) from None


class Feeder:
    """Hands batches to a cluster."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._abandoned: list[Future] = []

    def map(
        self, function: Callable[[Any], Any], batches: Iterator[Sized]
    ) -> Iterator[tuple[int, Any]]:
        """Each batch's length and result. A new batch is handed over for each that ends.

        After a batch fails, the window is seen out: Dask cannot stop one that has begun.
        """
        window, failure = _Window(self._client, function), None
        try:
            window.top_up(batches)
            while window.sizes:
                future = window.next_ended()
                try:
                    ended = window.take(future)
                except Exception as error:
                    failure = failure or error
                else:
                    yield ended
                if not failure:
                    window.top_up(batches)
        finally:
            self._abandoned += window.sizes
        if failure:
            raise failure

    def call(self, function: Callable[[Any], Any], batch: Sized) -> Any:
        [(_, result)] = self.map(function, iter([batch]))
        return result

    def width(self) -> int:
        """Its threads, or a guess while its workers are still starting."""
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


class _Window:
    """The batches that the cluster has been given."""

    def __init__(self, client: Client, function: Callable[[Any], Any]) -> None:
        self._client, self._function = client, function
        self.sizes: dict[Future, int] = {}
        self._ended: SimpleQueue[Future] = SimpleQueue()
        self._room = LEAST_WINDOW
        self._looked = self._last_had_workers = time.monotonic()

    def top_up(self, batches: Iterator[Sized]) -> None:
        for batch in islice(batches, max(self._room - len(self.sizes), 0)):
            with self._talking():
                future = self._client.submit(partial(_on_worker, self._function, batch), pure=False)
                self.sizes[future] = len(batch)
                future.add_done_callback(self._ended.put)

    def next_ended(self) -> Future:
        while True:
            check_for_stop()
            if time.monotonic() - self._looked >= LOOK_EVERY_SECONDS:
                self._look_at_workers()
            with suppress(Empty):
                return self._ended.get(timeout=LOOK_EVERY_SECONDS)

    def _look_at_workers(self) -> None:
        with self._talking():
            threads = sum(self._client.nthreads().values())
        self._room, self._looked = max(WINDOW_A_THREAD * threads, LEAST_WINDOW), time.monotonic()
        if threads:
            self._last_had_workers = self._looked
        elif self._looked - self._last_had_workers > WAIT_FOR_WORKERS_SECONDS:
            raise VigpipeError(
                f"the Dask cluster has had no workers for {WAIT_FOR_WORKERS_SECONDS} s"
            )

    def take(self, future: Future) -> tuple[int, Any]:
        size = self.sizes.pop(future)
        try:
            with self._talking():
                result = future.result()
        except KilledWorker:
            raise TransientError(
                "several Dask workers died during one batch; they may need more memory"
            ) from None
        if isinstance(result, VigpipeError):
            raise result
        return size, result

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """A batch reports its own faults as vigpipe's errors, so these come from Dask."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            yield
        except (CancelledError, ClosedClientError, OSError):
            raise VigpipeError(
                "lost the Dask scheduler; once it is back, the same command goes on from here"
            ) from None


def _connect(address: str) -> Client:
    if "@" in address or "?" in address:
        raise VigpipeError(
            "the scheduler's address holds a password or token; "
            "give credentials through Dask's own settings"
        )
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise VigpipeError(f"no Dask scheduler answers at {address}") from None


def _without(options: object, text: str) -> str:
    """The text less any option that it quotes, since each may be a credential.

    >>> _without({"env": {"KEY": "hunter2"}, "cores": 2}, "hunter2 is wrong for 2 cores")
    '<hidden> is wrong for 2 cores'
    """
    if isinstance(options, Mapping | list | tuple):
        for each in options.values() if isinstance(options, Mapping) else options:
            text = _without(each, text)
    elif len(value := str(options)) >= 4 and not isinstance(options, bool | None):
        text = text.replace(value, "<hidden>").replace(repr(value)[1:-1], "<hidden>")
    return text


def _on_worker(function: Callable[[Any], Any], batch: Sized) -> Any:
    """Our own errors come back as values, or the worker would log a traceback for each."""
    _limit_threads()
    try:
        return function(batch)
    except VigpipeError as error:
        return error


@cache
def _limit_threads() -> None:
    threadpool_limits(1)
