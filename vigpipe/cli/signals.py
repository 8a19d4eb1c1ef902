"""Ctrl-C and SIGTERM stop a command in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from vigpipe.stopping import Stopped, stopping_when


@contextmanager
def stopping_on_signals(received: list[signal.Signals]) -> Iterator[None]:
    """The first signal raises `Stopped` in the main thread, and is added to `received`.

    A second Ctrl-C ends the process at once. A second SIGTERM does not: `timeout` sends two.
    """

    def stop(number: int, frame: object) -> None:
        if not received:
            received.append(signal.Signals(number))
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            raise Stopped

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
