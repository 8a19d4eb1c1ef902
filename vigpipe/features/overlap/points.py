"""Lay one frame on another, and read the light of every patch that is the same in both."""

from dataclasses import dataclass, field

import cv2
import numpy as np

from vigpipe.features.overlap.alignment import homography, is_shift, shift
from vigpipe.features.overlap.view import View, as_bytes, grey_of
from vigpipe.optics.arrays import Floats, Mask

PATCH_PX = 8
ALIKE = 0.6
"""The correlation of two patches' detail, past which they show the same thing."""
LEAST_ALIKE = 0.04
"""Of the patches. Wrong matches give fewer."""
MOST_PATCHES = 192
LEAST_MOVE = 0.04
"""In half-frames. A patch that moves less says nothing, and may not belong to the scene."""
FIXED_SHARE = 0.35
"""Of the patches. If so many are alike where they stand, the camera has not moved."""
UNCHANGED_STOPS, BACKDROP_SHARE = 0.02, 0.6
"""A backdrop is this share of the frame, as bright in one frame as in the other to within this."""


@dataclass(frozen=True, eq=False)
class Overlap:
    """What two frames share. Frames that match but did not move have no points."""

    share: float = 0.0
    """Of the first frame that the second shows too. Zero if they do not match."""
    matrix: Floats = field(default_factory=lambda: np.eye(3))
    """The homography from the first frame to the second, in the units of `places`."""
    places: Floats = field(default_factory=lambda: np.zeros((0, 2, 2), np.float32))
    """(point, frame, x or y), from −1 at one edge to 1 at the other."""
    light: Floats = field(default_factory=lambda: np.zeros((0, 2, 1), np.float32))
    """(point, frame, channel)."""
    shifted: bool = False
    """Whether the frames differ by a shift alone."""

    @property
    def is_turned(self) -> bool:
        """By more than about 45°."""
        (a, b), (c, d) = self.matrix[:2, :2]
        return bool(abs(c - b) > a + d)


def find_overlap(first: View, second: View, *, tiles: bool, features: bool = True) -> Overlap:
    """`tiles` also tries a pure shift, which needs only a narrow strip in common."""
    if first.size != second.size or min(first.size) < 4 * PATCH_PX:
        return Overlap()
    if _still(first, second).mean() > FIXED_SHARE:
        return Overlap(1.0, shifted=True)
    overlap = Overlap()
    if features and (matrix := homography(first, second)) is not None:
        overlap = _compare(first, second, matrix, rigid=False)
    if tiles and not overlap.share and (matrix := shift(first, second)) is not None:
        overlap = _compare(first, second, matrix, rigid=True)
    return overlap


def _compare(first: View, second: View, matrix: Floats, *, rigid: bool) -> Overlap:
    """A `rigid` match holds everywhere, even in patches with no detail to check it by."""
    here = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in first.size)))
    there = cv2.perspectiveTransform(here, matrix)
    if not rigid:
        there = _with_parallax(first, second, here, there)
    inside = _patches(_warp(np.ones_like(second.detail), there)) > 0.999
    alike = inside & (_correlation(first.detail, _warp(second.detail, there)) > ALIKE)
    if not rigid and alike.mean() < LEAST_ALIKE:
        return Overlap()

    to_places = _to_places(first.size)
    places = np.stack([cv2.transform(_patches(each), to_places[:2]) for each in (here, there)], 2)
    light = np.stack([_patches(first.light), _patches(_warp(second.light, there))], 2)
    light = light.reshape(*places.shape[:3], -1)
    usable = _patches(first.usable * _warp(second.usable, there)) > 0.999
    moved = np.linalg.norm(places[:, :, 0] - places[:, :, 1], axis=-1) > LEAST_MOVE
    if not rigid and _is_fixed_camera(first, second, alike & moved):
        return Overlap(1.0, shifted=True)
    kept = (inside if rigid else alike) & usable & moved & (light.min(axis=(2, 3)) > 0)
    step = max(-(-int(kept.sum()) // MOST_PATCHES), 1)
    return Overlap(
        float(inside.mean()),
        to_places @ matrix @ np.linalg.inv(to_places),
        places[kept][::step],
        light[kept][::step],
        is_shift(matrix, first.size),
    )


def _with_parallax(first: View, second: View, here: Floats, there: Floats) -> Floats:
    """Optical flow takes up what one plane cannot: depth and distortion (Kroeger et al. 2016)."""
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    flow.setFinestScale(1)
    flow.setVariationalRefinementIterations(0)
    moves = flow.calc(as_bytes(first.detail), as_bytes(_warp(second.detail, there)), None)
    return cv2.remap(there, here + moves, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _still(first: View, second: View) -> Mask:
    return _correlation(first.detail, second.detail) > ALIKE


def _is_fixed_camera(first: View, second: View, matched: Mask) -> bool:
    """A thing that moves before a fixed camera, as on a turntable, changes its own lighting."""
    if matched.sum() <= _still(first, second).sum():
        return True
    one, other = (_patches(grey_of(each.light)) + 1e-9 for each in (first, second))
    change = np.log2(one / other)
    unchanged = np.abs(change - np.median(change)) < UNCHANGED_STOPS
    return bool(np.mean(unchanged & ~matched) > BACKDROP_SHARE)


def _correlation(one: Floats, other: Floats) -> Floats:
    """For each patch, of two planes of detail."""
    power = _patches(one * one) * _patches(other * other)
    return _patches(one * other) / np.sqrt(power + 1e-4)


def _patches(plane: Floats) -> Floats:
    """The mean of each patch, on a grid that fills the frame."""
    counts = plane.shape[1] // PATCH_PX, plane.shape[0] // PATCH_PX
    return cv2.resize(plane, counts, interpolation=cv2.INTER_AREA)


def _warp(plane: Floats, there: Floats) -> Floats:
    return cv2.remap(plane, there, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_CONSTANT)


def _to_places(size: tuple[int, int]) -> Floats:
    width, height = size
    return np.array([[2 / width, 0, 1 / width - 1], [0, 2 / height, 1 / height - 1], [0, 0, 1]])
