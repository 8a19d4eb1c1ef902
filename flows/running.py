"""The body of every flow: each stage of a run as a task, then the artifacts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from prefect import get_run_logger
from prefect.runtime import deployment
from prefect.states import Cancelled, Completed

from vigpipe.config import Config, load_config
from vigpipe.errors import VigpipeError
from vigpipe.execution.executor import as_task
from vigpipe.execution.progress import Progress
from vigpipe.pipeline.run import run_stages
from vigpipe.runtime.cancellation import Stopped
from vigpipe.state.document import result_document
from vigpipe.state.summary import Summary, counted
from vigpipe.storage import open_store
from vigpipe.storage.base import LockedError

from .artifacts import publish, publish_comparison
from .monitor import monitored
from .parameters import refuse_secrets
from .server import wait_for_server, when_reachable
from .tasks import Stages, batch_as_task

WITH_FAILURES = "CompletedWithFailures"


@dataclass
class Caller:
    """What the command line shares with its flow run, none of which Prefect should record."""

    progress: Progress | None = None
    summary: Summary | None = None


current_caller: ContextVar[Caller] = ContextVar("current_caller")


def run_flow(
    source: str | Path,
    out: str | Path,
    config: str | Path | None,
    settings: dict[str, Any] | None,
    **fixed: Any,
) -> Any:
    """The flow's result, inside a state of its own name if some images failed."""
    caller = current_caller.get(Caller())
    try:
        with unchained():
            refuse_secrets(source, out, config)
            loaded = load_config(config, **(settings or {}) | fixed)
            summary = _run(os.fspath(source), os.fspath(out), loaded, caller.progress)
    except Stopped:
        return stopped()
    except LockedError as error:
        # The lock keeps scheduled runs apart. A deployment's concurrency limit would do that too,
        # but Prefect crashes the run that holds it when the server restarts.
        if deployment.id:
            return Cancelled(message=str(error))
        raise
    caller.summary = summary
    result = result_document(summary, os.fspath(out))
    when_reachable(partial(publish, summary, result["report"]))
    when_reachable(partial(publish_comparison, summary, open_store(summary.out), loaded.max_gain))
    get_run_logger().info("%s. %s. See %s", summary.headline, summary.writing, result["report"])
    if summary.failed:
        # Not Failed: one damaged file would then hide every later run that could not finish.
        message = f"{counted(summary.failed, 'image')} failed; see the artifact vigpipe-failures"
        return Completed(name=WITH_FAILURES, message=message, data=result)
    return result


def stopped() -> Any:
    return Cancelled(message="It was stopped. The next run resumes its work.")


@contextmanager
def unchained() -> Iterator[None]:
    """Prefect pickles a flow's error to disk, and those behind it may quote a credential."""
    try:
        yield
    except VigpipeError as error:
        wait_for_server()  # so that it hears of the failure
        error.__cause__ = error.__context__ = None
        raise


def _run(source: str, out: str, config: Config, also: Progress | None) -> Summary:
    token = as_task.set(batch_as_task)
    try:
        with monitored(also) as progress:
            return run_stages(source, out, config, progress, Stages())
    finally:
        as_task.reset(token)
