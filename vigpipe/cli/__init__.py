"""The command line. A command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import os
import signal
import traceback
from argparse import Namespace
from collections.abc import Sequence

from vigpipe.cli.signals import stopping_on_signals
from vigpipe.cli.streams import flush, log
from vigpipe.errors import VigpipeError
from vigpipe.runtime.cache_folders import has_temporary_folder
from vigpipe.runtime.cancellation import Stopped

COULD_NOT_RUN, INTERRUPTED, TERMINATED = 2, 130, 143


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if done, 1 if some images failed, and 2 if the command could not run."""
    # Set before the libraries load: Dask supplies the threads, and idle ones cost time to start.
    for name in "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM":
        os.environ.setdefault(name, "1")
    # The libraries' objects live to the end, so searching them for garbage only costs time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    given = Namespace(json=False)
    ending = _Ending(given)
    try:
        with stopping_on_signals(ending.signals, lambda: ending.tell(Stopped())):
            from vigpipe.cli import commands
            from vigpipe.cli.arguments import parser

            parser().parse_args(arguments, given)
            if not has_temporary_folder():
                raise VigpipeError("no temporary folder can be written; name one in TMPDIR")
            return int(getattr(commands, given.command)(given))
    except SystemExit:
        raise
    except BaseException as error:
        return ending.tell(error)
    finally:
        flush()


class _Ending:
    """Tells once why a command ended early."""

    def __init__(self, given: Namespace) -> None:
        self.signals: list[signal.Signals] = []
        self._given, self._is_told = given, False

    def tell(self, error: BaseException) -> int:
        """Returns the exit status."""
        status, message = _explain(error, self.signals)
        if not self._is_told:
            self._is_told = True
            log(f"vigpipe: {message}")
            if self._given.json:
                from vigpipe.cli.document import show_error

                show_error(message)
        return status


def _explain(error: BaseException, signals: list[signal.Signals]) -> tuple[int, str]:
    """After a signal, that is the cause, whatever error a library has made of it."""
    advice = "the same command goes on from here"
    if signal.SIGTERM in signals:
        return TERMINATED, f"terminated; {advice}"
    if signals or isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, f"interrupted; {advice}"
    if isinstance(error, Stopped):
        return INTERRUPTED, f"cancelled in Prefect; {advice}"
    if isinstance(error, VigpipeError):
        return COULD_NOT_RUN, str(error)
    # Python's own status would be 1, which promises that the other images are done.
    for line in "".join(traceback.format_exception(error)).splitlines():
        log(line)
    return COULD_NOT_RUN, f"stopped by an unexpected {type(error).__name__}"
