"""What the measure stage kept of a group's images, and the correction as it acts on that."""

from dataclasses import dataclass, field
from math import log2

import numpy as np
import simplejpeg

from vigpipe.errors import VigpipeError
from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.measure import Measurement
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops
from vigpipe.optics.thumbnail import light_table
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.state.groups import ImageGroup, Sampled
from vigpipe.state.statistics import load_statistics
from vigpipe.state.summary import GroupResult
from vigpipe.state.workspace import Workspace

MOST_LOADED = 16
"""Enough for a median image. Reading them is much of the page's cost."""
SMALL_PX = 160
"""The least side of a reduced preview."""


@dataclass(frozen=True, eq=False)
class Example:
    path: str
    cells: Cells | None
    preview: bytes
    """A JPEG of the square root of light over `white`."""
    white: float

    @property
    def is_drawable(self) -> bool:
        return 0 < self.white < np.inf


@dataclass(frozen=True, eq=False)
class Correction:
    group: ImageGroup
    profile: Profile
    max_gain: float
    is_small: bool = False
    """Whether previews are decoded at a reduced size."""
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
        light = encoding.light(encoding.black_level + levels, self.group.key.dtype)
        return light.astype(np.float32)

    def before(self, sample: Example) -> Floats:
        """The preview's (y, x, 1 or 3) light, on the scale of the measurements."""
        space = "RGB" if self.group.key.colours >= 3 else "GRAY"
        least = {"min_width": SMALL_PX, "min_height": SMALL_PX} if self.is_small else {}
        coded = simplejpeg.decode_jpeg(sample.preview, space, **least)
        return np.square(coded / np.float32(255)) * np.float32(sample.white)

    def before_and_after(self, sample: Example) -> tuple[Floats, Floats]:
        colours, vignetting = self.group.key.colours, self.profile.vignetting
        light = self.before(sample)
        encoding = Encoding(self.group.encoding.transfer)
        if encoding.curve != LINEAR and colours in (1, 3) and vignetting.dark is None:
            # The kernel itself, so that the tone curve, the roll-off and an overlay all show.
            stored = np.rint(encoding.stored(light, np.uint8)).astype(np.uint8)
            corrected, _ = apply_gain(stored, self.profile, encoding, max_gain=self.max_gain)
            return light, light_table(encoding, corrected.dtype)[corrected]
        gain = np.exp2(self.stops(light.shape)[..., : light.shape[2]])
        added = self.dark_light + self.stray_light(light.shape)[..., None]
        return light, (light - added) * gain + self.dark_light

    def _grid(self, shape: tuple[int, ...]) -> Grid:
        return Grid.of_pixels(shape, self.group.key.aspect)


def load_examples(result: GroupResult, workspace: Workspace) -> list[Example]:
    """Without the images that could not be read, nor those known to disagree with the group."""
    odd_times = {each.time for each in result.seen if each.outlier and each.time}
    usual = [each for each in result.group.sample if each.time not in odd_times]
    chosen = (usual or result.group.sample)[:MOST_LOADED]
    loaded = workspace.records.map(lambda each: load_example(each, workspace), chosen)
    return list(filter(None, loaded))


def load_example(sampled: Sampled, workspace: Workspace) -> Example | None:
    try:
        arrays = load_statistics(workspace, sampled.statistics)
    except (VigpipeError, FileNotFoundError):
        return None  # a picture fewer is no reason to fail a job whose work is done
    if "preview" not in arrays:
        return None
    cells, white = Measurement.from_arrays(arrays).cells, float(arrays["preview_white"])
    return Example(sampled.path, cells, arrays["preview"].tobytes(), white)
