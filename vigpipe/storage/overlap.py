"""Keep several slow calls under way at once: a request to a bucket is nearly all waiting."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
            begun.append(threads.submit(function, item))
            if len(begun) == at_once:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
