"""Which images of a group are measured, and how they are read back for a fit."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from vigpipe.estimation.driver import Group
from vigpipe.inference.measure import Measurement
from vigpipe.inference.priors import LensSetting
from vigpipe.inference.sample import Sample
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.state.groups import ImageGroup, Sampled
from vigpipe.state.overlaps import load_overlaps
from vigpipe.state.statistics import load_statistics
from vigpipe.state.workspace import Workspace, digest

SAMPLE_OF_SMALL, SAMPLE_OF_LARGE, LARGE_PIXELS = 160, 64, 2_000_000
"""Past these counts, what scenes have in common limits a fit more than their number does."""
RUN = 8
"""Neighbours that are sampled together, so that a long survey's sample still overlaps."""
ALONE = 3
"""An image is this many times likelier to be sampled with its run than by itself. So a quarter of
a sample is spread widely, for the sake of different scenes. By judgement, as is `RUN`."""
_NUMBER = re.compile(r"(\d{1,18})")
_CLOCK_DIGITS = 6


def sample_rank(path: str, plane: int, time: str) -> str:
    """Samples hold the lowest ranks, so order does not change one and a new image barely does."""
    own = int(digest(path, plane), 16)
    with_run = int(digest(_run_of(path, plane, time)), 16)
    return f"{min(with_run, own * ALONE):020x}{own:020x}"


def sample_size(shape: Sequence[int], encoding: Encoding) -> int:
    """For frames of this shape. The fit of linear grey ones pools only so many cell by cell."""
    is_linear_grey = encoding.curve == LINEAR and prod(shape[2:]) - encoding.alpha == 1
    return SAMPLE_OF_LARGE if is_linear_grey or prod(shape[:2]) > LARGE_PIXELS else SAMPLE_OF_SMALL


def sample_of(images: Sequence[tuple[str, int, str]], most: int) -> list[int]:
    """The indices of a group's sample, `in_order`, from each image's path, plane and time."""
    indices = {
        Sampled(sample_rank(path, plane, time), "", plane, time, "", path): index
        for index, (path, plane, time) in enumerate(images)
    }
    return [indices[each] for each in in_order(sorted(indices)[:most])]


def _run_of(path: str, plane: int, time: str) -> list[object]:
    """What neighbours have in common: their name, with its counter rounded down.

    >>> _run_of("day/IMG_0203_4.tif", 0, "") == _run_of("day/IMG_0207_4.tif", 0, "")
    True
    """
    folder, _, name = path.rpartition("/")
    parts: list[object] = [*_NUMBER.split(name)]
    numbers = [(min(len(str(parts[at])), 3), at) for at in range(1, len(parts), 2)]
    if numbers and not plane:
        at = max(numbers)[1]
        if time and len(str(parts[at])) >= _CLOCK_DIGITS:
            return [folder, time[:17], time[17:18] < "3"]  # the half minute
        parts[at] = int(str(parts[at])) // RUN
    return [folder, parts, plane // RUN]


def in_order(sample: Iterable[Sampled]) -> list[Sampled]:
    """As they were taken: by time if all have one, and then by name, with 9 before 10."""
    sample = list(sample)
    timed = all(each.time for each in sample)

    def place(each: Sampled) -> tuple[str, str, int]:
        name = _NUMBER.sub(lambda digits: digits[0].zfill(18), each.path)
        return each.time * timed, name, each.plane

    return sorted(sample, key=place)


@dataclass(frozen=True, eq=False)
class StoredSample(Group):
    """All that a worker needs to load a group's `Sample`."""

    workspace: Workspace
    group: ImageGroup
    frames: list[Sampled]
    """Those that were measured, in order."""

    @property
    def names(self) -> list[str]:
        return [each.statistics for each in self.frames]

    @property
    def inputs(self) -> list[object]:
        """For a digest: a result that was made from the sample changes only if these do."""
        group = self.group
        levels = vars(group.encoding), group.black_level_known
        tags = group.tags.is_camera, group.tags.instrument
        return [group.key, levels, tags, self.frames, self.overlaps]

    def load(self) -> Sample:
        key, workspace = self.group.key, self.workspace
        arrays = workspace.records.map(partial(load_statistics, workspace), self.names)
        return Sample(
            list(map(Measurement.from_arrays, arrays))
            or [Measurement(None, {}, "none of its images could be read")],
            key.aspect,
            self.group.encoding,
            np.dtype(key.dtype),
            self.group.black_level_known,
            [each.time for each in self.frames],
            self.group.tags.is_camera,
            load_overlaps(workspace, self.overlaps, self.names) if self.overlaps else {},
            None if key.lens_correction == "on" else LensSetting(key.focal_length, key.aperture),
            instrument=self.group.tags.instrument,
        )
