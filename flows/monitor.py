"""Keep Prefect told of a run's progress, and notice when someone cancels it there.

The work needs nothing from the server, so it goes on while the server is away.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock
from typing import cast
from uuid import UUID

from prefect import get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.client.orchestration import get_client
from prefect.client.schemas import StateType
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run

from vigpipe.execution.progress import Progress, StageProgress, Tracker, repeating
from vigpipe.runtime.cancellation import stopping_when

from .server import SERVER_FAULTS, wait_for_server, without_retries

POLL_SECONDS, SUBFLOW_POLL_SECONDS = 1.0, 10.0
"""Subflows are many, and their parent's poll stops them too."""


@contextmanager
def monitored(also: Progress | None) -> Iterator[Progress]:
    """Inside a flow. The block is stopped if the flow run is cancelled."""
    monitor = _Monitor()
    seconds = SUBFLOW_POLL_SECONDS if _is_subflow() else POLL_SECONDS

    def progress(stage: str, done: int, total: int) -> None:
        monitor.tracker(stage, done, total)
        if also:
            also(stage, done, total)

    try:
        with stopping_when(monitor.cancelled.is_set), repeating(seconds, monitor.poll):
            yield progress
        wait_for_server()  # or the bars would stay short of their ends
    finally:
        monitor.report(monitor.tracker.last_lines())


def _is_subflow() -> bool:
    context = FlowRunContext.get()
    return bool(context and context.flow_run and context.flow_run.parent_task_run_id)


class _Monitor:
    def __init__(self) -> None:
        self.tracker, self.cancelled = Tracker(), Event()
        self._bars: dict[str, tuple[UUID, int]] = {}
        """Each stage's progress artifact, and how much it shows as done."""
        self._drawing = Lock()

    def poll(self) -> None:
        # Prefect itself stops only the runs of a deployment, and those only some seconds later.
        with suppress(*SERVER_FAULTS), without_retries(), get_client(sync_client=True) as client:
            try:
                state = client.read_flow_run(UUID(flow_run.id)).state_type
            except ObjectNotFound:
                state = StateType.CANCELLED  # it was deleted
            if state in (StateType.CANCELLING, StateType.CANCELLED):
                self.cancelled.set()
        self.report(self.tracker.due_lines(time.monotonic()))

    def report(self, lines: list[str]) -> None:
        for line in lines:
            get_run_logger().info("%s", line)
        with self._drawing, suppress(*SERVER_FAULTS), without_retries():
            for stage in self.tracker.stages():
                self._draw_bar(stage)

    def _draw_bar(self, stage: StageProgress) -> None:
        percent, text = 100 * stage.done / stage.total, stage.line(time.monotonic())
        bar, shown = self._bars.get(stage.name, (None, None))
        if bar is None:
            bar = cast(UUID, create_progress_artifact(percent, f"vigpipe-{stage.name}", text))
        elif shown != stage.done:
            update_progress_artifact(bar, percent, text)
        self._bars[stage.name] = bar, stage.done
