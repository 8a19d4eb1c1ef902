"""Reach the Prefect server, wait for it if it restarts, and say in one line if it is gone."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar

import httpx
from prefect.client.orchestration import get_client
from prefect.exceptions import PrefectException
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from vigpipe.errors import VigpipeError
from vigpipe.runtime.cancellation import check_for_stop

from .parameters import shown

R = TypeVar("R")

WAIT_SECONDS = 600
SERVER_FAULTS = httpx.HTTPError, PrefectException, RuntimeError


def without_retries() -> AbstractContextManager[Any]:
    """For a caller that polls. Prefect's client doubles its waits, and cannot be stopped."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0})


def retrying(call: Callable[[], R]) -> R:
    """Repeat a call that the server fails, for as long as a restart or an overload may take."""
    deadline = None
    while True:
        try:
            return call()
        except Exception as error:
            deadline = deadline or time.monotonic() + WAIT_SECONDS
            if not _may_pass(_request_error(error)) or time.monotonic() > deadline:
                raise
        check_for_stop()
        time.sleep(1)


def when_reachable(request: Callable[[], object]) -> None:
    with without_retries():
        retrying(request)


def wait_for_server() -> None:
    """Before a step of Prefect's own, which would fail if the server were away."""
    with suppress(*SERVER_FAULTS):  # that step reports it
        when_reachable(_ask)


def _ask() -> None:
    with get_client(sync_client=True) as client:
        client.read_flows(limit=1)  # unlike the health check, this needs the credentials


def _may_pass(error: BaseException | None) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.status_code >= 500 or error.response.status_code in (408, 429)
    return isinstance(error, httpx.TransportError)


@contextmanager
def reaching_server() -> Iterator[None]:
    """Ask the server at once, and explain a failure to reach it then or later in the block."""
    url = get_current_settings().api.url
    server = f"Prefect server at {shown(url)}" if url else "temporary Prefect server"
    try:
        _ask()
        yield
    except VigpipeError:
        raise
    except Exception as error:
        cause = _request_error(error)
        if isinstance(cause, httpx.HTTPStatusError):
            status = cause.response.status_code
            advice = "its credentials" if status in (401, 403) else "PREFECT_API_URL and its log"
            raise VigpipeError(f"the {server} answered {status}; check {advice}") from None
        if cause:
            raise VigpipeError(
                f"cannot reach the {server}; start it with `prefect server start`, "
                "or correct or unset PREFECT_API_URL"
            ) from None
        raise


def _request_error(error: BaseException | None) -> BaseException | None:
    """Prefect wraps these in errors of its own, and in groups."""
    if error is None or isinstance(error, httpx.HTTPError | httpx.InvalidURL):
        return error
    inner = error.exceptions if isinstance(error, BaseExceptionGroup) else [error.__cause__]
    return next(filter(None, map(_request_error, inner)), None)
