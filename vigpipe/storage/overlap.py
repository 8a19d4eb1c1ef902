"""Keep several slow calls under way at once: a request to a bucket is nearly all waiting."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

REQUESTS_AT_ONCE = 32


def overlapped(
    function: Callable[[T], R], items: Iterable[T], at_once: int = REQUESTS_AT_ONCE
) -> Iterator[R]:
    """Like `map`, with up to `at_once` calls begun ahead of the result that is asked for.

    An error is raised in its turn, once the calls under way have ended.

    >>> list(overlapped(abs, [-1, 2, -3], at_once=2))
    [1, 2, 3]
    """
    begun: deque[Future[R]] = deque()
    with ThreadPoolExecutor(at_once, thread_name_prefix="vigpipe-request") as threads:
        for item in items:
            begun.append(threads.submit(copy_context().run, function, item))
            if len(begun) == at_once:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def read_ahead(pages: Iterator[Sequence[T]]) -> Iterator[Sequence[T]]:
    """Each page is fetched while the one before is in use."""

    def fetch() -> Sequence[T] | None:
        return next(pages, None)

    with ThreadPoolExecutor(1, thread_name_prefix="vigpipe-request") as thread:
        coming = thread.submit(copy_context().run, fetch)
        while (page := coming.result()) is not None:
            coming = thread.submit(copy_context().run, fetch)
            yield page


@contextmanager
def in_background(function: Callable[..., None], at_once: int) -> Iterator[Callable[..., None]]:
    """The function, waiting only while `at_once` calls are under way, and at the block's end."""
    begun: deque[Future[None]] = deque()

    def begin(*arguments: object) -> None:
        if len(begun) == at_once:
            begun.popleft().result()
        begun.append(threads.submit(copy_context().run, function, *arguments))

    with ThreadPoolExecutor(at_once, thread_name_prefix="vigpipe-request") as threads:
        yield begin
        for call in begun:
            call.result()
