"""What the measure stage kept of a group's images, and the correction as it acts on that."""

from dataclasses import dataclass, field
from math import log2

import numpy as np

from vigpipe.errors import VigpipeError
from vigpipe.estimators.gradient.cells import Cells
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops
from vigpipe.pooling.measure import Measurement
from vigpipe.state.groups import ImageGroup
from vigpipe.state.statistics import load_statistics
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

MOST_LOADED = 16
"""Enough for a pooled image. Reading them is much of the page's cost."""


@dataclass(frozen=True, eq=False)
class Sample:
    path: str
    cells: Cells | None
    preview: bytes
    """A JPEG of the square root of light over `white`."""
    white: float


@dataclass(frozen=True, eq=False)
class Correction:
    group: ImageGroup
    profile: Profile
    max_gain: float
    _stops: dict[tuple[int, ...], Floats] = field(default_factory=dict, init=False)

    def stops(self, shape: tuple[int, ...]) -> Floats:
        """The gain as (y, x, 1 or channel), for the frame at any size."""
        if shape not in self._stops:
            stops = with_channels(corrected_stops(self.profile, self._grid(shape)))
            self._stops[shape] = np.minimum(stops, log2(self.max_gain)).astype(np.float32)
        return self._stops[shape]

    @property
    def dark_light(self) -> float:
        """A black level that the fit found, which the stored measurements still hold."""
        group = self.group
        if group.black_level_known:
            return 0.0
        return float(group.encoding.light(np.array(self.profile.black_level), group.key.dtype))

    def stray_light(self, shape: tuple[int, ...]) -> Floats:
        """What is taken off beside `dark_light`, as (y, x)."""
        profile, encoding = self.profile, self.group.encoding
        if profile.vignetting.stray is None:
            return np.zeros(shape[:2], np.float32)
        levels = profile.strength * profile.vignetting.stray.values(self._grid(shape))
        return (levels / encoding._span(self.group.key.dtype)).astype(np.float32)

    def _grid(self, shape: tuple[int, ...]) -> Grid:
        return Grid.of_pixels(shape, self.group.key.aspect)


def load_samples(result: GroupResult, workspace: Workspace) -> list[Sample]:
    """Without the images that could not be read, nor those known to disagree with the group."""
    odd_times = {each.time for each in result.seen if each.outlier and each.time}
    usual = [each for each in result.group.sample if each.time not in odd_times]
    samples = []
    for sampled in (usual or result.group.sample)[:MOST_LOADED]:
        try:
            arrays = load_statistics(workspace, sampled.statistics)
        except (VigpipeError, FileNotFoundError):
            continue  # a picture fewer is no reason to fail a job whose work is done
        if "preview" in arrays:
            cells, white = Measurement.from_arrays(arrays).cells, float(arrays["preview_white"])
            samples.append(Sample(sampled.path, cells, arrays["preview"].tobytes(), white))
    return samples
