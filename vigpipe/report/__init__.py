"""The HTML page."""

from collections.abc import Sequence

from vigpipe.archive.workspace import Workspace
from vigpipe.stages.commit import Finding
from vigpipe.stages.summary import Summary


def render(summary: Summary, findings: Sequence[Finding], workspace: Workspace) -> str:
    return f"<!doctype html><title>vigpipe</title><p>{summary.headline}"
