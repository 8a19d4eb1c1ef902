"""What `--json` prints."""

import json
from dataclasses import asdict
from typing import Any

from vigpipe.cli.streams import say
from vigpipe.pipeline.opening import REPORT
from vigpipe.state.summary import GroupSummary, Summary
from vigpipe.storage import open_store

FORMAT = 1
_GROUP_KEYS = {
    "group": "number",
    "title": "title",
    "image_count": "count",
    "corrected_count": "corrected",
    "corner_stops": "corner_stops",
    "corner_interval": "interval",
    "model": "model",
    "origin": "origin",
    "reason": "reason",
}
"""The keys are public, and follow the catalogue's names."""


def show_document(summary: Summary, out: str, *, is_dry: bool) -> None:
    place = open_store(out)
    _show(
        {
            "out": place.location,
            "report": None if is_dry else place.child(REPORT).location,
            "counts": summary.counts,
            "done": summary.done,
            "groups": [_group(group) for group in summary.groups],
            "warnings": list(summary.warnings()),
            "failures": [{"path": path, "cause": cause} for path, cause in summary.failures],
        }
    )


def show_error(message: str) -> None:
    _show({"error": message})


def _group(group: GroupSummary) -> dict[str, Any]:
    values = asdict(group)
    return {key: values[name] for key, name in _GROUP_KEYS.items()}


def _show(document: dict[str, Any]) -> None:
    # JSON has no NaN or infinity, though Python writes them. Reading them back finds them all.
    plain = json.loads(json.dumps(document), parse_constant=lambda _: None)
    say(json.dumps({"format": FORMAT, **plain}))
