"""`vigpipe serve`: rerun an archive, or several, on a schedule."""

import os
import signal
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast
from uuid import UUID
from zoneinfo import ZoneInfo

import prefect
from prefect.client.orchestration import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import InvalidNameError, ObjectNotFound
from prefect.schedules import Cron, Interval
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from vigpipe.config import Config, load_config
from vigpipe.config.sections import Archive, Schedule
from vigpipe.errors import VigpipeError
from vigpipe.storage import open_store

from .archive import correct_archive
from .archives import correct_archives
from .housekeeping import housekeeping
from .server import reaching_server

RETRIES = 8
"""Of a request to the server, after 2, 4, 8 s and so on. Prefect's runner gives up, and cancels
its run, when three requests in a row have failed. That is now after about 25 minutes, not 3."""


def serve(config_path: str | os.PathLike[str]) -> None:
    """Until interrupted. Each run is a process of its own, which reads the config afresh."""
    config = load_config(config_path)
    _check(config, config_path)
    assert config.schedule
    parameters = _parameters(config) | {"config": str(Path(config_path).absolute())}
    try:
        deployment = _deployment(config.schedule, parameters)
    except VigpipeError as error:
        raise VigpipeError(f"{config_path}: schedule: {error}") from None
    if not get_current_settings().api.url:
        raise VigpipeError(
            "serve needs a Prefect server; start one with `prefect server start`, "
            "and set PREFECT_API_URL to its address, such as http://127.0.0.1:4200/api"
        )
    outs = [open_store(each["out"]) for each in parameters.get("archives", [parameters])]
    patience = temporary_settings(set_defaults={PREFECT_CLIENT_MAX_RETRIES: RETRIES})
    with reaching_server():
        _check_name_is_free(deployment)
        with housekeeping(cast(UUID, deployment.apply()), outs), patience:
            # Prefect's runner has its own way to stop, which cancels a run and pauses the schedule.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))
            prefect.serve(deployment, limit=1, prefetch_seconds=0)


def _check(config: Config, path: str | os.PathLike[str]) -> None:
    if config.archives and (config.source or config.out):
        raise VigpipeError(f"{path} has both archives and a source or out; keep one or the other")
    if config.library and not config.archives:
        raise VigpipeError(f"{path} has a library, which needs source and out listed in archives")
    needed = ["schedule"] if config.archives else ["source", "out", "schedule"]
    if missing := [key for key in needed if not getattr(config, key)]:
        raise VigpipeError(
            f"{path} lacks {' and '.join(missing)}; "
            "serve needs a schedule, and either source and out or archives"
        )


def _parameters(config: Config) -> dict[str, Any]:
    archives: Sequence[Archive | Config] = config.archives or [config]
    places = [
        {key: open_store(getattr(archive, key)).location for key in ("source", "out")}
        for archive in archives
    ]
    return {"archives": places} if config.archives else places[0]


def _deployment(schedule: Schedule, parameters: dict[str, Any]) -> RunnerDeployment:
    flow = correct_archives if "archives" in parameters else correct_archive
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
        made = flow.to_deployment(
            schedule.name,
            schedule=times,
            paused=False,
            parameters=parameters,
            concurrency_limit=None,  # a run that held it would crash when the server restarts
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except (ValueError, InvalidNameError) as error:
        raise VigpipeError(" ".join(str(error).split())) from None
    deployment = cast(RunnerDeployment, made)
    deployment.entrypoint = f"vigpipe.flows.{flow.fn.__name__}"  # the name that is kept for good
    return deployment


def _check_name_is_free(deployment: RunnerDeployment) -> None:
    """Prefect would replace another archive's schedule in silence."""
    name = f"{deployment.flow_name}/{deployment.name}"
    with get_client(sync_client=True) as client:
        try:
            known = client.read_deployment_by_name(name)
        except ObjectNotFound:
            return
    keys = deployment.parameters.keys() - {"source"}
    if all(known.parameters.get(key) != deployment.parameters[key] for key in keys):
        raise VigpipeError(
            f"the deployment {name} belongs to another archive; give this schedule another "
            f"`name`, or run `prefect deployment delete {name}`"
        )
