"""Call a function on batches through Dask: on threads, or on a distributed cluster.

Only a window of batches is handed over at a time, so the graph stays small for any archive.
Dask is imported at the first batch, which a rerun with nothing new never reaches.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from importlib import import_module
from itertools import islice
from threading import Lock
from typing import TYPE_CHECKING, Any, TypeAlias

from threadpoolctl import threadpool_limits

from vigpipe.config import Config
from vigpipe.errors import VigpipeError

if TYPE_CHECKING:
    from distributed import Client

Batches: TypeAlias = Iterator[tuple[int, list[Any]]]
Finish: TypeAlias = Callable[[int, Any], None]

WINDOW_A_THREAD = 64
CONNECT_SECONDS = 30
WAIT_FOR_WORKERS_SECONDS = 600


class Workers:
    def __init__(self, config: Config) -> None:
        self._config, self._resources, self._turn = config, ExitStack(), Lock()
        self._count = config.workers or _usable_cores()
        self._threads: ThreadPoolExecutor | None = None
        self._client: Client | None = None

    def connect(self) -> None:
        """Reach a named scheduler now, so that a wrong address is refused before anything is written."""
        if self._config.scheduler:
            self._start()

    def each(self, function: Callable[[Any], Any], batches: Batches, finish: Finish) -> None:
        """Pass each batch's number and result to `finish`, in any order."""
        self._start()
        if self._client:
            self._on_cluster(self._client, function, batches, finish)
        else:
            self._on_threads(function, batches, finish)

    def close(self) -> None:
        """Waits for the batches that are running in this process."""
        self._resources.close()

    def _start(self) -> None:
        with self._turn:
            if self._client or self._threads:
                return
            # Linear algebra gets no threads of its own: they would fight ours, and change rounding.
            self._resources.enter_context(threadpool_limits(1))
            if self._config.scheduler or self._config.cluster:
                self._client = self._resources.enter_context(_client(self._config))
            else:
                self._threads = ThreadPoolExecutor(self._count, "vigpipe")
                self._resources.callback(self._threads.shutdown, cancel_futures=True)

    def _on_threads(self, function: Callable[[Any], Any], batches: Batches, finish: Finish) -> None:
        from dask.threaded import get

        def do(number: int, batch: list[Any]) -> None:
            finish(number, function(batch))

        while window := list(islice(batches, WINDOW_A_THREAD * self._count)):
            # Dask starts with the last key, and neighbouring batches often share their profile.
            graph = {
                f"batch-{len(window) - at:06}": (partial(do, *each),)
                for at, each in enumerate(window)
            }
            get(graph, list(graph), pool=self._threads, chunksize=1)

    def _on_cluster(
        self, client: "Client", function: Callable[[Any], Any], batches: Batches, finish: Finish
    ) -> None:
        from distributed import KilledWorker, as_completed

        numbers, running = {}, as_completed(loop=client.loop)
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_SECONDS)
            while True:
                if len(numbers) % 8 == 0:  # the cluster may have grown
                    room = max(4 * sum(client.nthreads().values()), 16)
                for number, batch in islice(batches, max(room - len(numbers), 0)):
                    future = client.submit(partial(_on_worker, function, batch), pure=False)
                    numbers[future] = number
                    running.add(future)
                if not numbers:
                    return
                future = next(running)
                finish(numbers.pop(future), future.result())
        except KilledWorker:
            raise VigpipeError(
                "one batch killed several Dask workers; give them more memory"
            ) from None
        except TimeoutError:
            raise VigpipeError("the Dask cluster has no workers") from None
        finally:
            if numbers:
                client.cancel(list(numbers))


@contextmanager
def _client(config: Config) -> Iterator["Client"]:
    from distributed import Client

    with ExitStack() as resources:
        address: Any = config.scheduler
        if config.cluster and not config.scheduler:
            module, _, name = config.cluster.name.rpartition(".")
            try:
                cluster = getattr(import_module(module), name)(**config.cluster.options)
            except (ImportError, AttributeError, TypeError, ValueError) as error:
                raise VigpipeError(
                    f"cannot start the cluster {config.cluster.name}: {error}"
                ) from None
            address = resources.enter_context(cluster)
            if config.workers:
                address.scale(config.workers)
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise VigpipeError(f"no Dask scheduler answers at {address}") from None
        yield resources.enter_context(client)


def _on_worker(function: Callable[[Any], Any], batch: list[Any]) -> Any:
    _limit_threads()
    return function(batch)


@cache
def _limit_threads() -> None:
    threadpool_limits(1)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
