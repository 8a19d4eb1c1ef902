"""`vigpipe run` as a flow run."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect.exceptions import CancelledRun
from prefect.logging.handlers import PrefectConsoleHandler
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from vigpipe.errors import VigpipeError
from vigpipe.execution.progress import Progress
from vigpipe.runtime.cancellation import Stopped
from vigpipe.state.summary import Summary

from .archive import correct_archive
from .running import Caller, current_caller
from .server import reaching_server

STARTUP_SECONDS = 180
"""A first start builds the server's database, which outlasts Prefect's own limit on a busy host."""


def run_as_flow(
    source: str, out: str, config: str | None, overrides: dict[str, Any], progress: Progress | None
) -> Summary:
    """On the configured server, or else on a temporary one."""
    caller = Caller(progress)
    _silence_console()
    with ExitStack() as stack:
        stack.callback(current_caller.reset, current_caller.set(caller))
        if not get_current_settings().api.url:
            stack.enter_context(_temporary_server())
        with reaching_server():
            try:
                correct_archive(source, out, config, overrides)
            except CancelledRun:
                raise Stopped from None
    if caller.summary is None:
        raise VigpipeError("Prefect ended the flow run early; the same command goes on from here")
    return caller.summary


@contextmanager
def _temporary_server() -> Iterator[None]:
    from prefect.server.api.server import SubprocessASGIServer

    server = SubprocessASGIServer()  # it listens on 127.0.0.1 alone
    try:
        with _children_deaf_to_ctrl_c():
            server.start(timeout=STARTUP_SECONDS)
    except RuntimeError:
        server.stop()
        raise VigpipeError(
            "the temporary Prefect server did not start; `prefect server start` shows why"
        ) from None
    # Prefect stops it at exit, once the last logs and task states have been sent.
    with temporary_settings({PREFECT_API_URL: server.api_url}):
        yield


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends it to the server too, which must stay to hear how the run ended.

    A child inherits the signals that its parent's thread blocks. Our other threads still get it.
    """
    if os.name != "posix":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _silence_console() -> None:
    """The command has its own progress and messages. The server still gets every log line.

    This is for good, since Prefect also logs while the process exits.
    """
    for name in "", *logging.root.manager.loggerDict:
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, PrefectConsoleHandler):
                handler.addFilter(lambda record: False)
