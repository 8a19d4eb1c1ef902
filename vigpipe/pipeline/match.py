"""Match: find the points that the frames of each sample share, from their stored previews."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.overlaps import FOLDER, FORMAT, store_overlaps
from vigpipe.state.workspace import digest


def match(run: Run, function: Callable[..., Any], jobs: list[list[StoredSample]]) -> list[str]:
    """The files' names. Each begins with its group, so that the group's last one is reused."""
    named = {_name(sample): sample for [sample] in jobs}
    stored = set(run.workspace.records.names(FOLDER))
    earlier = {name.partition("-")[0]: name for name in sorted(stored)}
    due = [
        (name, replace(sample, overlaps=earlier.get(name.partition("-")[0])))
        for name, sample in named.items()
        if name not in stored
    ]
    batches = batched(due, 1 + len(due) // 1000)
    list(run.executor.map("match", partial(_match_batch, function), batches, len(due)))
    run.in_use[FOLDER] |= set(named)
    return list(named)


def _name(sample: StoredSample) -> str:
    group = sample.group
    return f"{digest(FORMAT, group.key)}-{digest(sample.names, group.tags.is_camera)}.npz"


def _match_batch(function: Callable[..., Any], batch: list[tuple[str, StoredSample]]) -> None:
    for name, sample in in_steps(batch):
        store_overlaps(sample.workspace, name, sample.names, function([sample]))
