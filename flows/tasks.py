"""The stages of a run, and the fit of each lens, as Prefect tasks."""

from collections.abc import Callable
from functools import cache
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import State
from prefect.utilities.annotations import quote

from vigpipe.errors import TransientError, VigpipeError
from vigpipe.runtime.cancellation import check_for_stop

RETRY_DELAYS_SECONDS = [2.0, 15.0, 60.0]
_UNRECORDED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
"""What has been done is recorded in OUT, so Prefect keeps no results."""


class Stages:
    """Calls each stage of one run as a task that depends on the stage before it.

    A task is a whole stage, since one of Prefect's costs as much as a thousand of Dask's.
    """

    def __init__(self) -> None:
        self._earlier: list[State[Any]] = []

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        check_for_stop()
        name = stage.__name__ + _override_in(arguments)
        task = _task_of(stage).with_options(task_run_name=lambda: name)
        # Unquoted, the arguments would be searched for futures, and copied.
        state = task(*map(quote, arguments), wait_for=self._earlier, return_state=True)
        self._earlier = [state]
        return state.result()


@cache
def _task_of(stage: Callable[..., Any]) -> Task[..., Any]:
    return Task(
        stage,
        retries=len(RETRY_DELAYS_SECONDS),
        retry_delay_seconds=RETRY_DELAYS_SECONDS,
        retry_condition_fn=_may_pass,
        **_UNRECORDED,
    )


def batch_as_task(stage: str, title: str, call: Callable[[], Any]) -> Any:
    """It is not retried by itself, since its stage is."""

    def batch() -> Any:
        return call()

    # The title comes from the images' tags, and Prefect would take a string for a template.
    return Task(batch, name=f"{stage}-batch", task_run_name=lambda: title, **_UNRECORDED)()


def _override_in(arguments: tuple[Any, ...]) -> str:
    """Some stages come again for the groups of each override, and would look like retries."""
    override = getattr(arguments[0], "override", "") if arguments else ""
    return f" for {', '.join(override.splitlines())}" if override else ""


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError) or not isinstance(state.data, VigpipeError)
