"""Share a loop among the threads that have nothing else to do.

Whoever starts the work says how many there are, with `using_threads`. Results keep their order, so
they do not depend on that number.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MOST_THREADS = 4
"""These loops hold the GIL for about a third of their time, so more would only wait."""

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    token = _threads.set(min(threads, MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`list(map(function, items))`.

    >>> with using_threads(2):
    ...     parallel_map(abs, [-1, -2, 3])
    [1, 2, 3]
    """
    threads = _threads.get()
    if threads < 2:
        return list(map(function, items))
    with using_threads(1):
        context = copy_context()
    with ThreadPoolExecutor(threads, "vigpipe-loop") as pool:
        return list(pool.map(lambda item: context.copy().run(function, item), items))
