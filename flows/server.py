"""Reach the Prefect server, and say in one line when that fails."""

from collections.abc import Iterator
from contextlib import contextmanager

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import get_current_settings

from vigpipe.errors import VigpipeError

from .parameters import shown


@contextmanager
def reaching_server() -> Iterator[None]:
    """Ask the server at once, and explain a failure to reach it then or later in the block."""
    url = get_current_settings().api.url
    server = f"Prefect server at {shown(url)}" if url else "temporary Prefect server"
    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)  # unlike the health check, this needs the credentials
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
