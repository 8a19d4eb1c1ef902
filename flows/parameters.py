"""Keep credentials out of the parameters that Prefect records for a flow run."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, ParamSpec, TypeVar

from prefect import Flow
from prefect.runtime import flow_run

from vigpipe.config import Config
from vigpipe.errors import VigpipeError
from vigpipe.state.summary import counted

P = ParamSpec("P")
R = TypeVar("R")

HIDDEN = "<hidden>"
# One slash is enough, since a Path folds a URL's two.
_URL_WITH_SECRET = re.compile(
    r"\s*[a-z][a-z0-9+.-]+:/.*\?|\s*[a-z][a-z0-9+.-]+:/+[^/]*[:@].*", re.I
)
_PLAIN_ADDRESS = re.compile(r"\w+://[\w.:\[\]-]+:\d+(/[\w/.-]*)?")
_SHOWN_KEYS = {*Config.model_fields, "match"} - {"cluster"}


class _RedactingFlow(Flow[P, R]):
    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Prefect sends these to its server before the flow's own code can refuse any."""
        return super().serialize_parameters({k: shown(v) for k, v in parameters.items()})

    def with_options(self, **options: Any) -> Flow[P, R]:
        changed = super().with_options(**options)  # a plain Flow, whatever it was made from
        changed.__class__ = type(self)
        return changed


def redacting_flow(function: Callable[P, R]) -> Flow[P, R]:
    # What has been done is recorded in OUT, so Prefect keeps no results.
    return _RedactingFlow(function, persist_result=False, flow_run_name=_run_name)


def _run_name() -> str:
    """Prefect's own names, such as `unbiased-pillbug`, do not say which archive a run is on."""
    if "archives" in flow_run.parameters:
        return counted(len(flow_run.parameters["archives"]), "archive")
    places = (shown(flow_run.parameters[name]) for name in ("source", "out"))
    return " to ".join(PurePosixPath(place).name or "." for place in places)


def shown(value: Any) -> Any:
    """The value as it may be recorded. An unknown key may be a misplaced credential."""
    if isinstance(value, Mapping):
        return {key: shown(each) if key in _SHOWN_KEYS else HIDDEN for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [shown(each) for each in value]
    return HIDDEN if holds_secret(value) else value


def refuse_secrets(*places: object) -> None:
    if any(map(holds_secret, places)):
        raise VigpipeError(
            "a URL holds a user name, password or token; give credentials through the environment"
        )


def holds_secret(value: object) -> bool:
    """Whether it is a URL with a user name, a password or a token."""
    if not isinstance(value, str | Path):
        return False
    return bool(_URL_WITH_SECRET.match(str(value))) and not _PLAIN_ADDRESS.fullmatch(str(value))
