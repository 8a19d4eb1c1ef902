"""A run's result as plain values: what `--json` prints, and what a flow returns."""

import json
from typing import Any

from vigpipe.state.summary import GroupSummary, Summary
from vigpipe.state.workspace import REPORT
from vigpipe.storage import open_store

_GROUP_KEYS = {
    "group": "number",
    "title": "title",
    "image_count": "count",
    "corrected_count": "corrected",
    "corner_stops": "corner_stops",
    "corner_interval": "interval",
    "model": "model",
    "instrument": "instrument",
    "origin": "origin",
    "darks": "darks",
    "reason": "reason",
    "profile": "profile",
    "drift_stops": "drift_stops",
    "outlier_count": "outliers",
}
"""The keys are public, and follow the catalogue's names."""


def group_document(group: GroupSummary) -> dict[str, Any]:
    return {key: getattr(group, name) for key, name in _GROUP_KEYS.items()}


def result_document(summary: Summary, out: str) -> dict[str, Any]:
    document = {
        "out": open_store(out).location,
        "report": open_store(summary.out).child(REPORT).location if summary.out else None,
        "counts": summary.counts,
        "done": summary.done,
        "outputs": summary.outputs,
        "rewrite_causes": summary.rewrite_causes,
        "groups": list(map(group_document, summary.groups)),
        "warnings": list(summary.warnings()),
        "failures": [{"path": path, "cause": cause} for path, cause in summary.failures],
        "new_failures": [{"path": path, "cause": cause} for path, cause in summary.new_failures],
    }
    # JSON has no NaN or infinity, though Python writes them. Reading them back finds them all.
    return dict(json.loads(json.dumps(document), parse_constant=lambda _: None))
