"""Ctrl-C and SIGTERM stop a command in good order or, failing that, soon."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from vigpipe.runtime.cancellation import Stopped, stopping_when

PATIENCE_SECONDS = 25
"""For a store or a server that does not answer. Kubernetes and Prefect kill a process after 30."""


@contextmanager
def stopping_on_signals(
    received: list[signal.Signals], last_word: Callable[[], int]
) -> Iterator[None]:
    """The first signal raises `Stopped` in the main thread, and is added to `received`.

    After a second Ctrl-C, or `PATIENCE_SECONDS`, the process ends with the status that `last_word`
    returns. A second SIGTERM changes nothing, since `timeout` sends two.
    """

    def stop(number: int, frame: object) -> None:
        if not received:
            received.append(signal.Signals(number))
            deadline = threading.Timer(PATIENCE_SECONDS, _end_now, [last_word])
            deadline.daemon = True
            deadline.start()
            raise Stopped
        if number == signal.SIGINT:
            _end_now(last_word)

    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number in signal.SIGINT, signal.SIGTERM:
            if signal.getsignal(number) is not signal.SIG_IGN:  # as for a job in the background
                earlier[number] = signal.signal(number, stop)
    try:
        # Python drops an exception that is raised in a destructor, so the loops look as well.
        with stopping_when(lambda: bool(received)):
            yield
    finally:
        if not received:
            for number, handler in earlier.items():
                signal.signal(number, handler)


def _end_now(last_word: Callable[[], int]) -> None:
    """Like a crash, which OUT survives. Local workers and a temporary server end too."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(last_word())
