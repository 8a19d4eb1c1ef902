"""The runs that an OUT has seen: a small file for each, named by the time at which it began."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from vigpipe import __version__
from vigpipe.state.summary import Summary
from vigpipe.state.workspace import Workspace

FOLDER = "history"


class HistoryEntry:
    """One run's place in the history."""

    def __init__(self, workspace: Workspace, source: str, settings: dict[str, Any]) -> None:
        self._workspace, self._began = workspace, datetime.now(UTC)
        self._key = f"{FOLDER}/{self._began:%Y%m%dT%H%M%S.%fZ}.json"
        self._run = {
            "time": self._began.isoformat(timespec="seconds"),
            "version": __version__,
            "source": source,
            "settings": settings,
        }

    def write(self, summary: Summary, *, finished: bool) -> None:
        """A run is noted before it writes any output, so one that is cut short is known too."""
        results = {
            "finished": finished,
            "seconds": round((datetime.now(UTC) - self._began).total_seconds(), 1),
            "counts": summary.counts,
            "outputs": summary.outputs,
            "rewrite_causes": summary.rewrite_causes,
            "profiles": [
                {"title": each.title, "profile": each.profile, "corner_stops": each.corner_stops}
                for each in summary.groups
            ],
            "failures": [path for path, _ in summary.failures],
        }
        self._workspace.write(self._key, self._run | results, durable=True)


def runs(workspace: Workspace) -> Iterator[dict[str, Any]]:
    """Oldest first."""
    keys = [f"{FOLDER}/{name}" for name in workspace.records.names(FOLDER)]
    return workspace.records.map(workspace.read, keys)


def last_failures(workspace: Workspace) -> set[str]:
    """The paths that the last finished run listed as failed."""
    return next(
        (set(run["failures"]) for run in _latest_first(workspace) if run["finished"]), set()
    )


def last_settings(workspace: Workspace, kind: str) -> dict[str, Any] | None:
    """Of the last run that wrote this kind of output."""
    settings = (run["settings"] for run in _latest_first(workspace))
    return next((each for each in settings if each["write"] == kind), None)


def changed_settings(before: dict[str, Any], now: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each key that differs, with its two values as text.

    >>> list(changed_settings({"profiles": "flat.tif", "sample": 9}, {"sample": 9}))
    [('profiles', '"flat.tif"', 'not set')]
    """
    for key in sorted({*before, *now}):
        old, new = (
            "not set" if each.get(key) is None else json.dumps(each[key], sort_keys=True)
            for each in (before, now)
        )
        if old != new:
            yield key, old, new


def _latest_first(workspace: Workspace) -> Iterator[dict[str, Any]]:
    names = reversed(workspace.records.names(FOLDER))
    return (workspace.read(f"{FOLDER}/{name}") for name in names)
