"""The body of every flow: each stage of a run as a few coarse tasks, then the artifacts."""

import os
from collections.abc import Callable
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, State

from vigpipe.config import load_config
from vigpipe.errors import TransientError, VigpipeError
from vigpipe.execution.work import Work
from vigpipe.pipeline.job import Job, Progress
from vigpipe.pipeline.run import REPORT, open_run
from vigpipe.pipeline.summary import Summary, counted

from .artifacts import publish
from .parameters import holds_secret

TASKS_A_STAGE = 4
"""Dask does the parallel work, and a Prefect task costs as much as a thousand of its own."""
RETRY_DELAYS_SECONDS = [2.0, 15.0, 60.0]
WITH_FAILURES = "CompletedWithFailures"


@dataclass
class Watcher:
    """What the command line shares with its flow run, none of which Prefect should record."""

    progress: Progress | None = None
    summary: Summary | None = None


watcher: ContextVar[Watcher] = ContextVar("watcher")


def run_stages(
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
        with (
            open_run(os.fspath(source), os.fspath(out), loaded, watching.progress) as run,
            closing(run.stages()) as stages,
        ):
            for work in stages:
                _fan_out(run.job, work)
    except VigpipeError as error:
        # Prefect pickles a flow's error to disk, and those behind it may quote a credential.
        error.__cause__ = error.__context__ = None
        raise
    summary = watching.summary = run.summary
    place = run.job.workspace.out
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


def _fan_out(job: Job, work: Work) -> None:
    get_run_logger().info("%s: %d to do", work.name, work.total)
    parts = min(work.batches, TASKS_A_STAGE)
    futures = [
        # The job goes inside a partial, where Prefect does not search it for futures or copy it.
        _share.with_options(
            name=work.name, task_run_name=f"{work.name} {part + 1} of {parts}"
        ).submit(partial(job.do, work, part, parts))
        for part in range(parts)
    ]
    for future in futures:
        future.wait()  # all of them, so that none outlives the lock when another has failed
    for future in futures:
        future.result()


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError) or not isinstance(state.data, VigpipeError)


@task(
    retries=len(RETRY_DELAYS_SECONDS),
    retry_delay_seconds=RETRY_DELAYS_SECONDS,
    retry_condition_fn=_may_pass,
    cache_policy=NO_CACHE,
    persist_result=False,
)
def _share(do_what_is_left: Callable[[], None]) -> None:
    do_what_is_left()
