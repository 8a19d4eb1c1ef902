"""Keep a deployment's list of runs true while `serve` runs.

A run that died with an earlier `serve` would show as running for ever. OUT's lock tells whether
it lives: a run can outlive `serve`, and is then left to finish.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas import FlowRun, StateType, filters
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from vigpipe.errors import VigpipeError
from vigpipe.execution.progress import repeating
from vigpipe.storage import Store
from vigpipe.storage.lock import LOCK_KEY, hold

from .server import SERVER_FAULTS, without_retries

GRACE_SECONDS = 2.0
"""For a live run to report its end, once it has freed the lock."""
POLL_SECONDS = 2.0
_UNDER_WAY = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]


@contextmanager
def housekeeping(deployment: UUID, outs: Sequence[Store]) -> Iterator[None]:
    own = filters.FlowRunFilterDeploymentId(any_=[deployment])

    def under_way() -> set[UUID]:
        return {run.id for run in _runs(_UNDER_WAY, deployment_id=own)}

    earlier = under_way()

    def tidy() -> None:
        with suppress(*SERVER_FAULTS), without_retries():  # the next poll tries again
            _cancel_backlog(own)
            if earlier:
                earlier.intersection_update(under_way())
            if earlier and _are_free(outs):
                time.sleep(GRACE_SECONDS)
                if (dead := earlier & under_way()) and _are_free(outs):
                    _mark_crashed(dead)

    tidy()
    with repeating(POLL_SECONDS, tidy):
        yield


def _cancel_backlog(deployment: filters.FlowRunFilterDeploymentId) -> None:
    """A run takes in all that is new, so of those that are due, only the latest need wait."""
    is_due = filters.FlowRunFilterExpectedStartTime.model_validate({"before_": datetime.now(UTC)})
    due = _runs([StateType.SCHEDULED], deployment_id=deployment, expected_start_time=is_due)
    with get_client(sync_client=True) as client:
        for run in [run for run in due if run.auto_scheduled][1:]:
            client.set_flow_run_state(run.id, Cancelled(message="A later run is also due."))


def _mark_crashed(runs: set[UUID]) -> None:
    subflows = _runs(
        _UNDER_WAY, parent_flow_run_id=filters.FlowRunFilterParentFlowRunId(any_=[*runs])
    )
    message = "Its process died with `vigpipe serve`. The next run resumes its work."
    with get_client(sync_client=True) as client:
        for run in *(each.id for each in subflows), *runs:
            client.set_flow_run_state(run, Crashed(message=message), force=True)


def _runs(states: list[StateType], **conditions: Any) -> list[FlowRun]:
    """The latest first."""
    state = filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=states))
    with get_client(sync_client=True) as client:
        return client.read_flow_runs(
            flow_run_filter=filters.FlowRunFilter(state=state, **conditions),
            sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        )


def _are_free(outs: Sequence[Store]) -> bool:
    try:
        for out in outs:
            if out.stat(LOCK_KEY):
                with hold(out):
                    pass
    except VigpipeError:
        return False
    return True
