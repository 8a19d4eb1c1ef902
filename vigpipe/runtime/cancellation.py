"""Stop work early, at a point where it is safe to.

Whoever starts the work says when, with `stopping_when`. Long loops call `check_for_stop`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_conditions: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("conditions", default=())


class Stopped(BaseException):
    """Like KeyboardInterrupt it is no Exception, so nothing takes it for an image's fault."""


@contextmanager
def stopping_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Inside the block, `check_for_stop` raises once this or an outer block's condition holds."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        yield
    finally:
        _conditions.reset(token)


def check_for_stop() -> None:
    for condition in _conditions.get():
        if condition():
            raise Stopped
