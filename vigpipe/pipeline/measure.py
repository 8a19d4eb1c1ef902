"""Measure: reduce each sampled image to its statistics, and store them in OUT."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from math import prod
from typing import TypeAlias

import numpy as np

from vigpipe.calibration.darks import levelled, load_dark
from vigpipe.errors import ImageError, OutageError, StorageError
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.inference.measure import Measurement
from vigpipe.inference.measure import measure as measure_image
from vigpipe.io.frames import Frame
from vigpipe.io.labels import why_not_light_by_content
from vigpipe.io.protocols import Gap, Item, Source
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.group import Groups
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state import statistics
from vigpipe.state.groups import ImageGroup
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage.overlap import overlapped

IMAGE_FAULTS = (ImageError, ValueError, MemoryError)
"""What fails one image and not the run. A ValueError is levels that make no sense for it."""
MOST_A_BATCH = 8
AT_ONCE = 3
"""With a bucket: one entry on its way in, one being measured, and one on its way out."""


Wanted: TypeAlias = dict[int, tuple[str, Encoding, str]]
"""For an entry's sampled frames, by ascending index: statistics' name, encoding and dark frame."""


def measure(run: Run, groups: Groups) -> set[str]:
    """The names of the samples' statistics, less any whose image the store withheld."""
    stored = set(run.workspace.records.names(statistics.FOLDER))
    due: dict[str, dict[int, tuple[str, ImageGroup]]] = defaultdict(dict)
    for group in groups:
        for sampled in group.sample:
            if sampled.statistics not in stored:
                due[sampled.entry][sampled.plane] = sampled.statistics, group

    def wanted_of(record: Record) -> tuple[Item, Wanted]:
        wanted = {}
        for index, (name, group) in sorted(due[record.entry.path].items()):
            encoding = groups.groupers.of(record.entry.path).encoding(record.frames[index])
            if group.dark:
                encoding = replace(encoding, black_level=group.encoding.black_level)
            wanted[index] = name, encoding, group.dark
        return record.item(run.kind), wanted

    entries = list(map(wanted_of, run.records_to_read(due)))
    most = min(run.config.batch_size, MOST_A_BATCH)
    batches = batched(entries, most, lambda each: decoded_bytes(each[0].frames))
    function = partial(_measure_batch, run.source, run.workspace, run.config.method, run.has_bucket)
    for names in run.executor.map("measure", function, batches, len(entries)):
        stored.update(names)
    run.in_use[statistics.FOLDER] |= groups.statistics
    return stored & groups.statistics


def _measure_batch(
    source: Source,
    workspace: Workspace,
    method: str,
    has_bucket: bool,
    batch: list[tuple[Item, Wanted]],
) -> list[str]:
    """On a worker. Returns the names that it stored."""

    def measure_one(entry: tuple[Item, Wanted]) -> list[str]:
        results = _measurements(source, workspace, *entry, method)
        for name, arrays in results:
            statistics.store_statistics(workspace, name, arrays)
        return [name for name, _ in results]

    steps = overlapped(measure_one, batch, AT_ONCE) if has_bucket else map(measure_one, batch)
    return list(chain.from_iterable(in_steps(steps)))


def decoded_bytes(frames: Iterable[Frame]) -> int:
    return sum(prod(frame.shape) * np.dtype(frame.dtype).itemsize for frame in frames)


def _measurements(
    source: Source, workspace: Workspace, item: Item, wanted: Wanted, method: str
) -> list[tuple[str, dict[str, Pixels]]]:
    """Nothing if the store refuses: the write stage reports that, and the next run tries again."""
    results = []
    try:
        reduced = not any(dark for _, _, dark in wanted.values())
        frames = source.read(item, list(wanted), reduced=reduced)
        for (name, encoding, dark), pixels in zip(wanted.values(), frames, strict=True):
            check_for_stop()
            if isinstance(pixels, Gap):
                results.append((name, Measurement(None, {}, pixels.reason).to_arrays()))
            elif reason := why_not_light_by_content(pixels, encoding.no_data):
                results.append((name, Measurement(None, {}, reason).to_arrays()))
            else:
                if dark:
                    pixels = levelled(pixels, load_dark(workspace, dark), encoding, "darks")
                results.append((name, measure_image(pixels, encoding, method).to_arrays()))
    except IMAGE_FAULTS as fault:
        nothing = Measurement(None, {}, str(fault)).to_arrays()
        return [(name, nothing) for name, _, _ in wanted.values()]
    except StorageError as error:
        if isinstance(error, OutageError):
            raise  # going on would fit the lens on whichever images came through
    return results
