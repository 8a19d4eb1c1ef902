"""A stage's work: batches that wait on disk, a function for each, and who takes the results."""

import pickle
import sqlite3
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any, TypeAlias, TypeVar

from vigpipe.storage.scratch import scratch_database

BATCH_BYTES = 128 * 2**20
"""Of decoded pixels. A larger image makes a batch of its own."""

T = TypeVar("T")
Batches: TypeAlias = Iterator[tuple[int, list[Any]]]
Finish: TypeAlias = Callable[[int, Any], None]
"""Takes a batch's number and its result."""


class Work:
    """A batch stays until its result has been taken, so doing the work again does only the rest."""

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        take: Callable[[Any], None],
        queue: sqlite3.Connection,
    ) -> None:
        self.name, self.function, self._take, self._queue = name, function, take, queue
        self._turn = Lock()
        self.batches = self.total = self.done = 0

    def add(self, batches: Iterable[list[Any]]) -> None:
        for batch in batches:
            # Pickled only into this process's own temporary table.
            row = self.batches, len(batch), pickle.dumps(batch)
            self._queue.execute("INSERT INTO queue VALUES (?, ?, ?)", row)
            self.batches, self.total = self.batches + 1, self.total + len(batch)

    def waiting(self, part: int, parts: int) -> Batches:
        """The numbered batches that are left of one share."""
        for number in range(part, self.batches, parts):
            with self._turn:
                row = self._queue.execute(
                    "SELECT batch FROM queue WHERE number = ?", (number,)
                ).fetchone()
            if row:
                yield number, pickle.loads(row[0])

    def finish(self, number: int, result: Any) -> None:
        self._take(result)
        with self._turn:
            self.done += self._queue.execute(
                "SELECT size FROM queue WHERE number = ?", (number,)
            ).fetchone()[0]
            self._queue.execute("DELETE FROM queue WHERE number = ?", (number,))


Stages: TypeAlias = Generator[Work, None, None]
"""A stage yields its work, and goes on once the caller has had it done."""


@contextmanager
def open_work(
    name: str, function: Callable[[Any], Any], take: Callable[[Any], None]
) -> Iterator[Work]:
    with scratch_database(
        "CREATE TABLE queue (number INTEGER PRIMARY KEY, size INT, batch BLOB)"
    ) as queue:
        yield Work(name, function, take, queue)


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
