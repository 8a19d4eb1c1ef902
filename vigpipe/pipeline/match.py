"""Match: find the points that the frames of each sample share, from their stored previews."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from vigpipe.optics.arrays import Pixels
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample
from vigpipe.state.overlaps import FOLDER, FORMAT, as_arrays
from vigpipe.state.workspace import digest


def match(run: Run, function: Callable[..., Any], jobs: list[list[StoredSample]]) -> list[str]:
    """Find the points that each group's frames share, and return the names of their files."""
    # A name begins with its group, so that the pairs in the group's last file are reused.
    earlier = {name.partition("-")[0]: name for name in run.workspace.records.names(FOLDER)}
    tasks = {}
    for [sample] in jobs:
        group = digest(FORMAT, sample.group.key)
        is_camera = sample.group.tags.instrument == "camera"
        name = f"{group}-{digest(sample.names, is_camera)}.npz"
        tasks[name] = replace(sample, overlaps=earlier.get(group))
    run.cache.fill(FOLDER, _match, tasks, (function,), stage="match", few=0)
    return list(tasks)


def _match(function: Callable[..., Any], sample: StoredSample) -> dict[str, Pixels]:
    return as_arrays(sample.names, function([sample]))
