"""Measure: reduce each sampled image to its statistics, and store them in OUT."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
import simplejpeg

from vigpipe.errors import ImageError, OutageError, StorageError
from vigpipe.execution.work import Stages, batched, open_work
from vigpipe.images.frames import Frame
from vigpipe.images.protocols import Item, Source
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.thumbnail import Thumbnail
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.grouping import Grouper
from vigpipe.pipeline.groups import ImageGroup
from vigpipe.pipeline.job import Job
from vigpipe.pooling.measure import Measurement, measure
from vigpipe.state import statistics
from vigpipe.state.workspace import Workspace

IMAGE_FAULTS = (ImageError, ValueError, MemoryError)
"""What fails one image and not the run. A ValueError is levels that make no sense for it."""
PREVIEW_SIDE_PX = 480
MOST_A_BATCH = 8


@dataclass(frozen=True)
class _Order:
    item: Item
    wanted: dict[int, tuple[str, Encoding]]
    """The statistics' name and the encoding, by ascending frame index."""


def measure_samples(job: Job, grouper: Grouper, groups: Iterable[ImageGroup]) -> Stages:
    stored = set(job.workspace.records.names(statistics.FOLDER))
    due: dict[str, dict[int, str]] = defaultdict(dict)
    for group in groups:
        for sampled in group.sample:
            if sampled.statistics not in stored:
                due[sampled.entry][sampled.plane] = sampled.statistics

    def orders() -> Iterator[_Order]:
        for record in filter(None, map(job.ledger.get, sorted(due))):
            names = sorted(due[record.entry.path].items())
            wanted = {
                index: (name, grouper.encoding(record.frames[index])) for index, name in names
            }
            yield _Order(record.item(job.kind), wanted)

    function = partial(measure_batch, job.source, job.workspace, job.config.method)
    with open_work("measure", function, lambda _: None) as work:
        most = min(job.config.batch_size, MOST_A_BATCH)
        work.add(batched(orders(), most, lambda order: decoded_bytes(order.item.frames)))
        yield work


def measure_batch(source: Source, workspace: Workspace, method: str, orders: list[_Order]) -> None:
    for order in orders:
        for name, arrays in _measurements(source, order, method):
            statistics.store_statistics(workspace, name, arrays)


def decoded_bytes(frames: Iterable[Frame]) -> int:
    return sum(prod(frame.shape) * np.dtype(frame.dtype).itemsize for frame in frames)


def _measurements(
    source: Source, order: _Order, method: str
) -> list[tuple[str, dict[str, Pixels]]]:
    """Nothing if the store refuses: the write stage reports that, and the next run tries again."""
    results = []
    try:
        frames = source.read(order.item, list(order.wanted), reduced=True)
        for (name, encoding), pixels in zip(order.wanted.values(), frames, strict=True):
            measurement, thumbnail = measure(pixels, encoding, method)
            results.append((name, measurement.to_arrays() | _preview(thumbnail)))
    except IMAGE_FAULTS as fault:
        nothing = Measurement(None, {}, str(fault)).to_arrays()
        return [(name, nothing) for name, _ in order.wanted.values()]
    except StorageError as error:
        if isinstance(error, OutageError):
            raise  # going on would fit the lens on whichever images came through
    return results


def _preview(thumbnail: Thumbnail) -> dict[str, Pixels]:
    """A small JPEG for the report, of the square root of light over `preview_white`."""
    step = -(-max(thumbnail.valid.shape) // PREVIEW_SIDE_PX)
    colours = [0, 1, 2] if thumbnail.light.shape[2] >= 3 else [0]
    light = thumbnail.light[::step, ::step].take(colours, axis=2)
    white = 1.0
    if thumbnail.encoding.transfer == "linear":  # such data is seldom exposed for the eye
        white = 1.3 * float(np.quantile(light[::4, ::4], 0.995)) or 1.0
    coded = (np.sqrt(np.clip(light * np.float32(255**2 / white), 0, 255**2)) + 0.5).astype(np.uint8)
    jpeg = simplejpeg.encode_jpeg(coded, 80, "RGB" if len(colours) == 3 else "GRAY", "420")
    return {"preview": np.frombuffer(jpeg, np.uint8), "preview_white": np.array(white)}
