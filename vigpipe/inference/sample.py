"""A group's measured images, and what matching found among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs, weigh_pairs
from vigpipe.features.overlap.pairing import Pair, believable, match_frames
from vigpipe.features.overlap.points import Overlap
from vigpipe.features.overlap.view import View
from vigpipe.inference.basis import Basis, basis_of
from vigpipe.inference.evidence.overlaps import FEWEST_POINTS, Points
from vigpipe.inference.independence import scene_shares
from vigpipe.inference.measure import Measurement
from vigpipe.inference.overlays import beside_overlay, find_overlay
from vigpipe.inference.priors import LensSetting
from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import radius
from vigpipe.optics.overlay import Overlay
from vigpipe.optics.saturation import shared_white_level
from vigpipe.optics.transfer import LINEAR, Encoding
from vigpipe.runtime.parallel import parallel_map

HELD_OUT = 4
"""One pair in so many is kept out of every fit, to test it."""
TRIAL_RUNS, TRIAL_FRAMES = 5, 8
"""A large sample is matched only if some frames of so many short runs overlap. By judgement."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Images that share one fall-off, in the order they were taken."""

    measurements: Sequence[Measurement]
    aspect: float
    encoding: Encoding
    dtype: np.dtype
    black_level_known: bool = False
    times: Sequence[str] = ()
    tagged_camera: bool = False
    """Whether the tags name a camera body, which may yet be on a microscope."""
    overlaps: Mapping[Pair, Overlap] = field(default_factory=dict)
    setting: LensSetting | None = None
    """From the tags, unless the camera has corrected the lens."""
    overlay: Overlay | None = None
    """What `without_overlay` found, and took out of the measurements."""
    instrument: str = "auto"
    """`camera` or `microscope`, if the user or the tags say which."""
    _weighed: dict[Cells, Pairs] = field(default_factory=dict)

    @property
    def basis(self) -> Basis:
        return basis_of(self.aspect)

    @property
    def is_picture(self) -> bool:
        """Whether it is encoded for the eye. If not, its values are measurements."""
        return self.encoding.curve != LINEAR

    @property
    def white_level(self) -> float | None:
        """As given, or else where linear frames are seen to saturate, short of their type's top."""
        if self.encoding.white_level or self.is_picture:
            return self.encoding.white_level
        brightest = max(each.brightest for each in self.measurements)
        seen = shared_white_level(brightest, [each.ceiling for each in self.measurements])
        return None if seen == self.encoding.white(self.dtype) else seen

    def without_overlay(self) -> "Sample":
        overlay = find_overlay(self.measurements)
        if overlay is None:
            return self
        measurements = [
            replace(each, cells=each.cells and beside_overlay(each.cells, overlay))
            for each in self.measurements
        ]
        return replace(self, measurements=measurements, overlay=overlay)

    @cached_property
    def usable(self) -> dict[int, Cells]:
        """By index, but in order of content, so that rounding does not depend on the files'."""
        cells = [(index, each.cells) for index, each in enumerate(self.measurements) if each.cells]
        return dict(sorted(cells, key=lambda image: image[1].brightness.tobytes()))

    def pairs(self, images: Iterable[Cells] | None = None) -> list[Pairs]:
        """Of some or all of `usable`. They are weighed once, and shared with copies of this."""
        images = list(self.usable.values() if images is None else images)
        due = [cells for cells in images if cells not in self._weighed]
        self._weighed.update(zip(due, parallel_map(weigh_pairs, due), strict=True))
        return [self._weighed[cells] for cells in images]

    @cached_property
    def shares(self) -> Floats:
        """How much of a scene each of `usable` is."""
        return scene_shares(self.usable, self.matched)

    @cached_property
    def lit_radius(self) -> float:
        """How far out the images show anything: short of 1 for a fisheye or an eyepiece."""
        if len(self.usable) < 2:  # one image's corners may be blown or dark by chance
            return 1.0
        grids = ((cells.grid(self.aspect), cells.usable) for cells in self.usable.values())
        return max(float(radius(grid.x, grid.y)[usable].max()) for grid, usable in grids)

    @cached_property
    def matched(self) -> dict[Pair, Overlap]:
        return believable(self.overlaps)

    @cached_property
    def moved(self) -> dict[Pair, Overlap]:
        """The overlaps that show points in two places."""
        pairs = sorted(self.matched.items())
        return {pair: each for pair, each in pairs if len(each.places) >= FEWEST_POINTS}

    @property
    def held_out(self) -> list[Pair]:
        return list(self.moved)[HELD_OUT - 1 :: HELD_OUT]

    @property
    def has_perspective(self) -> bool:
        """Whether its frames were taken from different places, which a microscope's never are."""
        return sum(not each.shifted for each in self.moved.values()) > len(self.moved) / 2

    def points(self, *, held_out: bool = False) -> Points | None:
        kept_out = set(self.held_out)
        chosen = {pair: each for pair, each in self.moved.items() if (pair in kept_out) == held_out}
        return Points.of(
            chosen, same_exposure=not (self.instrument == "camera" or self.has_perspective)
        )


def find_overlaps(
    measurements: Sequence[Measurement],
    *,
    tagged_camera: bool,
    known: Mapping[Pair, Overlap] | None = None,
) -> dict[Pair, Overlap]:
    """Every pair that was tried, by the measurements' indices. `known` ones are not tried again."""
    seen = {
        index: (each.preview, each.cells.usable)
        for index, each in enumerate(measurements)
        if each.cells and each.preview
    }
    if len(seen) < 2:
        return {}
    views: dict[int, View] = {}
    tried = dict(known or {})

    def match(indices: list[int]) -> dict[Pair, Overlap]:
        due = [index for index in indices if index not in views]
        views.update(zip(due, parallel_map(lambda index: View(*seen[index]), due), strict=True))
        place = {index: at for at, index in enumerate(indices)}
        earlier = {(place[a], place[b]): e for (a, b), e in tried.items() if {a, b} <= place.keys()}
        found = match_frames([views[i] for i in indices], tiles=not tagged_camera, known=earlier)
        return {(indices[a], indices[b]): each for (a, b), each in found.items()}

    if len(seen) > 2 * TRIAL_RUNS * TRIAL_FRAMES:
        runs = np.array_split(list(seen), TRIAL_RUNS)
        trial = match([int(index) for run in runs for index in run[:TRIAL_FRAMES]])
        if not believable(trial):
            return trial
        tried |= trial
    return match(list(seen))
