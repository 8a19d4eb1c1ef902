"""Compare one image with its group's profile: a quick screening, and a full check if in doubt."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from vigpipe.checks.screening import BLOWN, screen, taps_of
from vigpipe.errors import NoEstimateError
from vigpipe.features.gradient.cells import Cells, measure_cells
from vigpipe.features.gradient.noise import Pairs, weigh_pairs
from vigpipe.inference.departure import error_of, excess_of
from vigpipe.inference.evidence.tone import undo_tone
from vigpipe.inference.overlays import beside_overlay
from vigpipe.methods import METHODS
from vigpipe.optics.arrays import Floats, Integers, Pixels, with_channels
from vigpipe.optics.geometry import Grid, radius
from vigpipe.optics.profile import Profile
from vigpipe.optics.thumbnail import NEARLY_WHITE, light_table, make_thumbnail
from vigpipe.optics.transfer import Encoding

RINGS = 12
"""Of equal width, from the frame's middle to its corners."""
CELLS_ACROSS = 40
"""This keeps the check quick."""
ODD = 6.0
"""Standard errors from its group, past which an image is an outlier. By trial."""
LACKING, FLATTER = 4.0, 5.0
"""The same for an image that shows almost none of the fall-off, which is a common mishap; and
how many times better no fall-off must suit its pairs. On 640 everyday photos under 1.3 stops, these
mistake 2 in 640 for strays, and catch about half of the true ones."""
FEWEST_TO_JUDGE = 5
"""Images that a group needs, for one of them to be the odd one. By judgement."""
DOUBTFUL, DOUBTFUL_IF_WEAK = 4.0, 2.0
"""Standard errors in screening from which an image is checked in full, and the same if it shows
under half of the fall-off. By trial: about one everyday photo in ten is."""
LARGE_PHOTO_PIXELS = 500_000
"""A larger one is always checked in full, which then costs little beside decoding it."""
FEWEST_SCREENED, DIMMEST_LEVEL = 0.25, 8
"""Screening needs this share of its cells to be this many levels above black. By judgement."""


@dataclass(frozen=True, slots=True)
class Check:
    corner_stops: float = np.nan
    """The corner loss that this image alone shows, for a fall-off of the profile's shape."""
    error_stops: float = np.nan
    rings: tuple[float, ...] = (np.nan,) * RINGS
    """Each ring's mean darkness in stops, less the whole frame's."""
    is_flat: bool = False
    """Whether it shows almost none of the fall-off, and its smooth parts are even as they are."""


def check_image(image: Pixels, encoding: Encoding, profile: Profile, scatter: float = 1.0) -> Check:
    """`scatter` is how many times their own error bars the group's images lie from it."""
    if check := _screened(with_channels(image), encoding, profile):
        own, expected = check.corner_stops, profile.vignetting.corner_stops
        most = DOUBTFUL_IF_WEAK if own < expected / 2 else DOUBTFUL
        if abs(own - expected) < most * check.error_stops * scatter:
            return check
    return _in_full(image, encoding, profile)


def _screened(image: Pixels, encoding: Encoding, profile: Profile) -> Check | None:
    setup = _screening(profile, encoding, image.shape, image.dtype)
    if setup is None:
        return None
    rings, corner = np.empty(RINGS), profile.vignetting.corner_stops
    excess, precision, share = screen(np.ascontiguousarray(image), *setup, rings)
    if share < FEWEST_SCREENED:
        return None
    return Check(corner + excess, error_of(precision, corner), tuple(rings.tolist()))


@lru_cache(maxsize=16)
def _screening(
    profile: Profile, encoding: Encoding, shape: tuple[int, int, int], dtype: np.dtype
) -> tuple[Floats, float, Integers, Integers, Floats] | None:
    """What `screen` needs beside the image. None for frames that it does not serve."""
    vignetting, taps = profile.vignetting, taps_of(shape[:2])
    if not taps or dtype not in (np.uint8, np.uint16) or encoding.alpha or vignetting.overlay:
        return None
    if shape[2] > 1 and shape[0] * shape[1] > LARGE_PHOTO_PIXELS:
        return None
    shown = light_table(encoding, dtype)
    light = vignetting.tone.undo(shown) if vignetting.tone else shown
    least = float(light[np.searchsorted(shown, 0) :][: DIMMEST_LEVEL + 1][-1])
    is_blown = shown >= encoding.curve.decode(np.array(NEARLY_WHITE))
    table = np.where(is_blown | np.isin(np.arange(len(shown)), encoding.no_data), BLOWN, light)
    cells = len(taps[0]), len(taps[1])
    expected, growth, _, ring = _expectation(profile, cells)
    planes = _stray_light(profile, encoding, dtype, cells), expected, growth, ring.reshape(cells)
    return table.astype(np.float32), least, *taps, np.array(planes, np.float32)


def _stray_light(
    profile: Profile, encoding: Encoding, dtype: np.dtype, cells: tuple[int, int]
) -> Floats:
    stray, grid = profile.vignetting.stray, Grid.of_pixels(cells, profile.vignetting.aspect)
    levels = np.zeros(cells) if stray is None else stray.values(grid)
    return (levels / (encoding.white(dtype) - encoding.black_level)).astype(np.float32)


def _in_full(image: Pixels, encoding: Encoding, profile: Profile) -> Check:
    try:
        cells = measure_cells(make_thumbnail(image, encoding, quick=True), CELLS_ACROSS)
    except NoEstimateError:
        return Check()
    expected, shape, corner, ring = _expectation(profile, cells.brightness.shape)
    if profile.vignetting.overlay:
        cells = beside_overlay(cells, profile.vignetting.overlay)
    if profile.vignetting.stray is not None:
        cells = cells.less(_stray_light(profile, encoding, image.dtype, cells.brightness.shape))
    pairs = weigh_pairs(cells)
    if profile.vignetting.tone:
        cells, pairs = undo_tone(cells, pairs, profile.vignetting.tone)
    excess, error = excess_of(pairs, expected, shape, corner)
    is_flat = corner + excess < corner / 3 and _looks_flat(pairs, expected, shape)
    rings = ring_stops(cells, ring)
    return Check(corner + excess, error, tuple(rings.round(3).tolist()), is_flat)


def rings_of(grid: Grid) -> Integers:
    """Each cell's ring, flat."""
    return (radius(grid.x, grid.y).ravel() * RINGS).astype(np.intp)


def ring_stops(cells: Cells, ring: Integers) -> Floats:
    """Each ring's mean darkness, less the frame's. NaN if nothing in the ring is usable."""
    usable, stops = cells.usable.ravel(), cells.stops.ravel()
    with np.errstate(invalid="ignore", divide="ignore"):
        rings = np.bincount(ring, stops, RINGS) / np.bincount(ring, usable, RINGS)
        return rings - stops.sum() / usable.sum()


def verdict(check: Check, profile: Profile, scatter: float) -> tuple[str, bool]:
    """How an image disagrees with its profile, if it does, and whether to leave it as it is.

    One with too little fall-off would be overcorrected. One with too much still gains.
    """
    own, expected = check.corner_stops, profile.vignetting.corner_stops
    if not (expected and profile.strength):  # with no correction there is nothing to disagree with
        return "", False
    departure = (own - expected) / (check.error_stops * scatter)
    is_pooled = profile.origin == "estimated" and not METHODS[profile.method].published
    lacks_it = departure < -LACKING and check.is_flat
    if not (lacks_it or abs(departure) > ODD) or (
        is_pooled and profile.image_count < FEWEST_TO_JUDGE
    ):
        return "", False
    remark = f"it shows {own:.1f} stops in the corners where its profile has {expected:.1f}"
    if lacks_it and is_pooled:
        return f"{remark}: it may be cropped, corrected already, or from another lens", True
    return remark, False


def _looks_flat(pairs: Pairs, expected: Floats, shape: Floats) -> bool:
    """A scene that is brighter outwards may cancel a fall-off, but seldom so exactly."""
    leverage = pairs.layout.differences(shape) ** 2
    as_it_is, corrected = (pairs.weights(loss) @ leverage for loss in (0 * expected, expected))
    return bool(as_it_is > FLATTER * corrected)


@lru_cache(maxsize=16)
def _expectation(
    profile: Profile, cells: tuple[int, int]
) -> tuple[Floats, Floats, float, Integers]:
    """The profile's loss at the cells, and for each stop of it; its corner loss; cells' rings."""
    grid = Grid.of_pixels(cells, profile.vignetting.aspect)
    stops = with_channels(profile.vignetting.stops(grid)).mean(axis=2)
    corner, r = profile.vignetting.corner_stops, radius(grid.x, grid.y)
    shape = stops / corner if corner > 0.1 else r**2
    return stops.astype(np.float32), shape.astype(np.float32), corner, rings_of(grid)
