"""Measure: reduce each sampled image to its statistics, and store them in OUT."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from math import prod
from typing import NamedTuple

import numpy as np

from vigpipe.calibration.darks import levelled
from vigpipe.errors import IMAGE_FAULTS, OutageError, StorageError, may_pass
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.inference.measure import Measurement
from vigpipe.inference.measure import measure as measure_image
from vigpipe.io.frames import Frame
from vigpipe.io.labels import why_not_light_by_content
from vigpipe.io.protocols import Gap, Item, Source
from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.darks import load_dark
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.opening import Run
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state import statistics
from vigpipe.state.cache import save
from vigpipe.state.groups import ImageGroup
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage.overlap import overlapped

MOST_A_BATCH = 8
AT_ONCE = 3
"""With a bucket: one entry on its way in, one being measured, and one on its way out."""


class Measured(NamedTuple):
    names: set[str]
    """Of the samples' statistics that are stored."""
    unavailable: dict[str, str]
    """Why each image that a fit needs could not be read just now, by its path."""


class _Plane(NamedTuple):
    """A frame to measure."""

    number: int
    statistics: str
    encoding: Encoding
    dark: str


def measure(run: Run, groups: Groups) -> Measured:
    """Reduce each sampled image to the statistics that its group is fitted on."""
    missing = run.cache.missing(statistics.FOLDER, groups.statistics)
    due: dict[str, dict[int, tuple[str, ImageGroup]]] = defaultdict(dict)
    for group in groups:
        for sampled in (each for each in group.sample if each.statistics in missing):
            due[sampled.entry][sampled.plane] = sampled.statistics, group

    def task(record: Record) -> tuple[Item, list[_Plane]]:
        frames, wanted = [], due[record.entry.path]
        for image in (each for each in groups.grouper.images(record) if each.index in wanted):
            (name, group), encoding = wanted[image.index], image.encoding
            dark = group.darks.get(image.capture) if image.capture else None
            if dark:
                encoding = replace(encoding, black_level=group.encoding.black_level)
            frames.append(_Plane(image.index, name, encoding, dark.name if dark else ""))
        return Item(record.entry, record.frames), frames

    records = run.ledger.find(list(filter(run.scope.holds, due)))
    tasks = sorted(
        (task(each) for each in records if not each.absent), key=lambda t: t[0].entry.path
    )
    most = min(run.config.batch_size, MOST_A_BATCH)
    batches = batched(tasks, most, lambda each: decoded_bytes(each[0].frames))
    shared, unavailable = (run.source, run.workspace, run.config.method, run.has_bucket), {}
    results = run.executor.map(_measure_batch, batches, shared, stage="measure", total=len(tasks))
    for path, names, cause in chain.from_iterable(results):
        missing.difference_update(names)
        if cause and any(group.is_estimated for _, group in due[path].values()):
            unavailable[path] = cause
    return Measured(groups.statistics - missing, unavailable)


def _measure_batch(
    source: Source,
    workspace: Workspace,
    method: str,
    has_bucket: bool,
    batch: list[tuple[Item, list[_Plane]]],
) -> list[tuple[str, list[str], str]]:
    """On a worker: each entry's path, the names that were stored, and why others were not."""

    def measure_one(task: tuple[Item, list[_Plane]]) -> tuple[str, list[str], str]:
        measurements, cause = _measurements(source, workspace, *task, method)
        for name, measurement in measurements.items():
            save(workspace, f"{statistics.FOLDER}/{name}", measurement.to_arrays())
        return task[0].entry.path, list(measurements), cause

    steps = overlapped(measure_one, batch, AT_ONCE) if has_bucket else map(measure_one, batch)
    return list(in_steps(steps))


def decoded_bytes(frames: Iterable[Frame]) -> int:
    return sum(prod(frame.shape) * np.dtype(frame.dtype).itemsize for frame in frames)


def measure_frame(
    pixels: Pixels | Gap, encoding: Encoding, method: str, dark: Floats | None = None
) -> Measurement:
    """A frame that holds no light gives only the reason. Faults are the caller's concern."""
    if isinstance(pixels, Gap):
        return Measurement(None, {}, pixels.reason)
    if reason := why_not_light_by_content(pixels, encoding.no_data):
        return Measurement(None, {}, reason)
    if dark is not None:
        pixels = levelled(pixels, dark, encoding, "darks")
    return measure_image(pixels, encoding, method)


def _measurements(
    source: Source, workspace: Workspace, item: Item, sampled: list[_Plane], method: str
) -> tuple[dict[str, Measurement], str]:
    """A fault that may pass gives its cause in place of a measurement, so nothing is stored."""
    results = {}
    try:
        reduced = not any(each.dark for each in sampled)
        frames = source.read(item, [each.number for each in sampled], reduced=reduced)
        for (_, name, encoding, dark), pixels in zip(sampled, frames, strict=True):
            check_for_stop()
            if isinstance(pixels, Gap) and pixels.is_fault:
                continue  # the write stage reports the damage, and the next run looks again
            dark_frame = load_dark(workspace, dark) if dark else None
            results[name] = measure_frame(pixels, encoding, method, dark_frame)
    except OutageError:
        raise  # going on would fit the lens on whichever images came through
    except (StorageError, *IMAGE_FAULTS) as fault:
        if may_pass(fault):
            return results, str(fault) or "it does not fit in memory"
        return {each.statistics: Measurement(None, {}, str(fault)) for each in sampled}, ""
    return results, ""
