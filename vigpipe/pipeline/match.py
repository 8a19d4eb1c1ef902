"""Match: find the points that the frames of each sample share, from their stored previews."""

from dataclasses import replace
from functools import partial

from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.inference.sample import find_overlaps
from vigpipe.methods import METHODS
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.sampling import StoredSample, in_order
from vigpipe.state.groups import GroupKey
from vigpipe.state.overlaps import FOLDER, FORMAT, load_overlaps, store_overlaps
from vigpipe.state.workspace import Workspace, digest


def match(run: Run, groups: Groups, measured: set[str]) -> dict[GroupKey, StoredSample]:
    """A file's name begins with its group, so the group's last one is found, and reused."""
    config, workspace = run.config, run.workspace
    is_wanted = config.overlaps and not METHODS[config.method].published
    samples = {}
    for group in groups:
        sample = StoredSample(group, in_order(s for s in group.sample if s.statistics in measured))
        can_match = len(sample.frames) > 1 and not _share_pixels(run, sample)
        if is_wanted and group.is_estimated and can_match:
            name = f"{digest(FORMAT, group.key)}-{digest(sample.names, group.tags.is_camera)}.npz"
            sample = replace(sample, overlaps=name)
        samples[group.key] = sample

    stored = set(workspace.records.names(FOLDER))
    earlier = {name.partition("-")[0]: name for name in sorted(stored)}
    due = [
        (sample, earlier.get(sample.overlaps.partition("-")[0], ""))
        for sample in samples.values()
        if sample.overlaps and sample.overlaps not in stored
    ]
    batches = batched(due, 1 + len(due) // 1000)
    list(run.executor.map("match", partial(_match_batch, workspace), batches, len(due)))
    run.in_use[FOLDER] |= {sample.overlaps for sample in samples.values()}
    return samples


def _share_pixels(run: Run, sample: StoredSample) -> bool:
    """Fields that overlap within one mosaic hold the very same pixels, which show no fall-off."""
    return any(run.source.has_overlapping_fields(each.entry) for each in sample.frames)


def _match_batch(workspace: Workspace, batch: list[tuple[StoredSample, str]]) -> None:
    for sample, earlier in in_steps(batch):
        overlaps = find_overlaps(
            sample.measurements(workspace),
            tagged_camera=sample.group.tags.is_camera,
            known=load_overlaps(workspace, earlier, sample.names) if earlier else {},
        )
        store_overlaps(workspace, sample.overlaps, sample.names, overlaps)
