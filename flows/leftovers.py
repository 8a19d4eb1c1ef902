"""Flow runs that died with an earlier `serve`, which Prefect still takes to be running.

Such a run holds its deployment's only slot, so every later one would be cancelled. OUT's lock
tells whether it lives: a run can outlive `serve`, and is then left to finish.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas import StateType, filters
from prefect.states import Crashed

from vigpipe.errors import VigpipeError
from vigpipe.execution.progress import repeating
from vigpipe.storage import Store
from vigpipe.storage.lock import hold

GRACE_SECONDS = 2.0
"""For a live run to report its end, once it has freed the lock."""
LOOK_EVERY_SECONDS = 5.0
_UNDER_WAY = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]


@contextmanager
def clearing_leftovers(deployment: UUID, out: Store) -> Iterator[None]:
    """Mark them as crashed now or, if the lock is still held, as soon as it is free."""
    leftovers = _under_way(deployment)

    def clear() -> None:
        with suppress(httpx.HTTPError):  # the next look tries again
            if leftovers:
                leftovers.intersection_update(_under_way(deployment))
            if leftovers and _is_free(out):
                time.sleep(GRACE_SECONDS)
                dead = leftovers & _under_way(deployment)
                if dead and _is_free(out):
                    _mark_crashed(dead)

    clear()
    with repeating(LOOK_EVERY_SECONDS, clear):
        yield


def _under_way(deployment: UUID) -> set[UUID]:
    wanted = filters.FlowRunFilter(
        deployment_id=filters.FlowRunFilterDeploymentId(any_=[deployment]),
        state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=_UNDER_WAY)),
    )
    with get_client(sync_client=True) as client:
        return {run.id for run in client.read_flow_runs(flow_run_filter=wanted)}


def _is_free(out: Store) -> bool:
    try:
        with hold(out):
            return True
    except VigpipeError:
        return False


def _mark_crashed(runs: set[UUID]) -> None:
    message = "Its process died with `vigpipe serve`. The next run goes on from where it stopped."
    with get_client(sync_client=True) as client:
        for run in runs:
            client.set_flow_run_state(run, Crashed(message=message), force=True)
