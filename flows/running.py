"""The body of every flow: each stage of a run as a task, then the artifacts."""

import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, State

from vigpipe.config import load_config
from vigpipe.errors import TransientError, VigpipeError
from vigpipe.execution.executor import Progress
from vigpipe.pipeline.opening import REPORT
from vigpipe.pipeline.run import run_stages
from vigpipe.state.summary import Summary, counted
from vigpipe.storage import open_store

from .artifacts import publish
from .parameters import holds_secret

RETRY_DELAYS_SECONDS = [2.0, 15.0, 60.0]
WITH_FAILURES = "CompletedWithFailures"


@dataclass
class Watcher:
    """What the command line shares with its flow run, none of which Prefect should record."""

    progress: Progress | None = None
    summary: Summary | None = None


watcher: ContextVar[Watcher] = ContextVar("watcher")


def run_flow(
    source: str | Path,
    out: str | Path,
    config: str | Path | None,
    settings: dict[str, Any] | None,
    **fixed: Any,
) -> Any:
    """The flow's result, inside a state of its own name if some images failed."""
    if any(map(holds_secret, (source, out, config))):
        raise VigpipeError(
            "a URL holds a user name, password or token; give credentials through the environment"
        )
    watching = watcher.get(Watcher())
    try:
        loaded = load_config(config, **(settings or {}) | fixed)
        summary = run_stages(os.fspath(source), os.fspath(out), loaded, watching.progress, _as_task)
    except VigpipeError as error:
        # Prefect pickles a flow's error to disk, and those behind it may quote a credential.
        error.__cause__ = error.__context__ = None
        raise
    watching.summary = summary
    place = open_store(os.fspath(out))
    report = place.child(REPORT).location
    publish(summary, report)
    get_run_logger().info("%s. %s. See %s", summary.headline, summary.writing, report)
    result = {"out": place.location, "report": report, "counts": summary.counts}
    result["done"] = summary.done
    if summary.failed:
        # Not Failed: one damaged file would then hide every later run that could not finish.
        message = f"{counted(summary.failed, 'image')} failed; see the artifact vigpipe-failures"
        return Completed(name=WITH_FAILURES, message=message, data=result)
    return result


def _as_task(stage: Callable[..., Any], *arguments: Any) -> Any:
    """One task for a whole stage: a Prefect task costs as much as a thousand of Dask's."""
    # Prefect would search and copy arguments and results, so they travel inside a closure.
    results = []
    named = _stage.with_options(name=stage.__name__, task_run_name=stage.__name__)
    named(lambda: results.append(stage(*arguments)))
    return results[0]


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError) or not isinstance(state.data, VigpipeError)


@task(
    retries=len(RETRY_DELAYS_SECONDS),
    retry_delay_seconds=RETRY_DELAYS_SECONDS,
    retry_condition_fn=_may_pass,
    cache_policy=NO_CACHE,
    persist_result=False,
)
def _stage(do_what_is_left: Callable[[], None]) -> None:
    do_what_is_left()
