"""`vigpipe serve`: rerun an archive on a schedule."""

import os
import signal
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import cast
from uuid import UUID
from zoneinfo import ZoneInfo

import prefect
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import InvalidNameError, ObjectNotFound
from prefect.schedules import Cron, Interval
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from vigpipe.config import Schedule, load_config
from vigpipe.errors import VigpipeError
from vigpipe.storage import open_store

from .archive import correct_archive
from .leftovers import clearing_leftovers
from .server import reaching_server

# A run takes in all that is new, so one that comes due during another has nothing to wait for.
_ONE_AT_A_TIME = ConcurrencyLimitConfig(
    limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
)


def serve(config_path: str | os.PathLike[str]) -> None:
    """Until interrupted. Each run is a process of its own, which reads the config afresh."""
    config, path = load_config(config_path), Path(config_path).absolute()
    if not (config.source and config.out and config.schedule):
        missing = [key for key in ("source", "out", "schedule") if not getattr(config, key)]
        raise VigpipeError(
            f"{config_path} lacks {' and '.join(missing)}; serve needs source, out and schedule"
        )
    parameters = {
        "source": open_store(config.source).location,
        "out": open_store(config.out).location,
        "config": str(path),
    }
    try:
        deployment = _deployment(config.schedule, parameters)
    except VigpipeError as error:
        raise VigpipeError(f"{config_path}: schedule: {error}") from None
    if not get_current_settings().api.url:
        raise VigpipeError(
            "serve needs a Prefect server; start one with `prefect server start`, "
            "and set PREFECT_API_URL to its address, such as http://127.0.0.1:4200/api"
        )
    with reaching_server():
        earlier = _earlier_deployment(deployment)
        with clearing_leftovers(earlier, open_store(config.out)) if earlier else nullcontext():
            # Prefect's runner has its own way to stop, which cancels a run and pauses the schedule.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))
            # No limit here: runs held back by this process would queue, not be cancelled.
            prefect.serve(deployment, limit=None, prefetch_seconds=0)


def _deployment(schedule: Schedule, parameters: dict[str, str]) -> RunnerDeployment:
    try:
        ZoneInfo(schedule.timezone)
    except (KeyError, ValueError, OSError):
        raise VigpipeError(
            f"unknown timezone {schedule.timezone!r}; write one like Europe/Paris"
        ) from None
    try:
        # Stopping pauses the schedule, so each start says that it is active.
        if schedule.interval_seconds:
            times = Interval(schedule.interval_seconds, timezone=schedule.timezone, active=True)
        else:
            times = Cron(str(schedule.cron), timezone=schedule.timezone, active=True)
        made = correct_archive.to_deployment(
            schedule.name,
            schedule=times,
            paused=False,
            parameters=parameters,
            concurrency_limit=_ONE_AT_A_TIME,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except (ValueError, InvalidNameError) as error:
        raise VigpipeError(" ".join(str(error).split())) from None
    deployment = cast(RunnerDeployment, made)
    deployment.entrypoint = "vigpipe.flows.correct_archive"  # the name that is kept for good
    return deployment


def _earlier_deployment(deployment: RunnerDeployment) -> UUID | None:
    """Refuses one of another archive, whose schedule Prefect would replace in silence."""
    name = f"{deployment.flow_name}/{deployment.name}"
    with get_client(sync_client=True) as client:
        try:
            known = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return None
    if all(known.parameters.get(key) != deployment.parameters[key] for key in ("out", "config")):
        raise VigpipeError(
            f"the deployment {name} belongs to another archive; give this schedule another "
            f"`name`, or run `prefect deployment delete {name}`"
        )
    return known.id
