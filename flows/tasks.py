"""The stages of a run, and the fit of each lens, as Prefect tasks."""

from collections.abc import Callable
from functools import partial
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from vigpipe.errors import TransientError, VigpipeError
from vigpipe.pipeline.context import Run
from vigpipe.runtime.cancellation import check_for_stop

RETRY_DELAYS_SECONDS = [2.0, 15.0, 60.0]


def stage_as_task(stage: Callable[..., Any], *arguments: Any) -> Any:
    """One task for a whole stage: a Prefect task costs as much as a thousand of Dask's."""
    check_for_stop()
    name = stage.__name__ + _for_override(arguments[0])
    return _call_as_task(
        partial(stage, *arguments),
        name=stage.__name__,
        task_run_name=lambda: name,
        retries=len(RETRY_DELAYS_SECONDS),
        retry_delay_seconds=RETRY_DELAYS_SECONDS,
        retry_condition_fn=_may_pass,
    )


def batch_as_task(name: str, call: Callable[[], Any]) -> Any:
    """It is not tried again by itself, since its stage is."""
    # The name comes from the images' tags, and Prefect would take a string for a template.
    return _call_as_task(call, name="batch", task_run_name=lambda: name)


def _for_override(run: Run) -> str:
    """Some stages come again for the groups of each override, and would look like retries."""
    return f" for {', '.join(run.override.splitlines())}" if run.override else ""


def _call_as_task(call: Callable[[], Any], **options: Any) -> Any:
    # Prefect would search and copy arguments and results, so they travel inside a closure.
    results = []
    _call.with_options(**options)(lambda: results.append(call()))
    return results[0]


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError) or not isinstance(state.data, VigpipeError)


@task(cache_policy=NO_CACHE, persist_result=False)
def _call(function: Callable[[], None]) -> None:
    function()
