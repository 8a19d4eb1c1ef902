"""Find what is burnt into every frame of a group, and keep it out of the measurements.

An overlay stays the same while the scene around it changes. So do parts of a fixed camera's view,
but they differ from an overlay in some way: they fill much of the frame, they fade into the part
that changes where an overlay has an edge, or they have the sensor's noise. The thresholds were set
by trial, on photos with made-up stamps and on made-up fixed cameras.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import scipy  # its submodules are slow to load, and then load only when used

from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.measure import Measurement
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.overlay import Overlay

FEWEST_FRAMES, MOST_FRAMES = 8, 20
# Brightness is the square root of light, and changes are shares of the frames' bright parts.
BLACK = 0.1
LEAST_CHANGE = 0.025
"""The median change between two frames, below which they show the same thing."""
MOST_STRAY = 0.05
"""How far the codecs' ringing moves an overlay's pixels, in nine frames of ten."""
MATCH = 0.1
MOST_COVERED = 0.25
"""Of the part of the frame that is not black."""
LEAST_AREA, SURE_AREA = 0.0003, 0.01
"""Of the frame. Small patches hold still by chance, so those between must also stand out."""
EDGE_PX = 4
EDGE_CHANGE, EDGE_SHARE = 0.4, 0.75
"""Just outside an overlay, this share of the usual change is seen along this share of its edge."""
THICK_PX = 16
"""Deeper than this inside an overlay, no JPEG block holds any of the scene."""
MOST_FLICKER = 1e-4
"""Of a cell's light there. No sensor is as steady as that."""


def find_overlay(measurements: Sequence[Measurement]) -> Overlay | None:
    """A black surround that the overlay hid from `black_border` becomes a part of it."""
    measured = [(each.cells, each.preview) for each in measurements if each.cells and each.preview]
    if len(measured) < FEWEST_FRAMES:
        return None
    # In order of content, so that the order of the files does not matter.
    measured.sort(key=lambda each: each[0].brightness.tobytes())
    decoded = [
        (cells, preview.coded() * np.float32(np.sqrt(preview.white) / 255))
        for cells, preview in measured[:MOST_FRAMES]
    ]
    shapes = [(cells.brightness.shape, frame.shape) for cells, frame in decoded]
    commonest = Counter(shapes).most_common(1)[0][0]
    alike = [each for each, shape in zip(decoded, shapes, strict=True) if shape == commonest]
    return _overlay_of([frame for _, frame in alike], [cells for cells, _ in alike])


def _overlay_of(frames: Sequence[Floats], cells: Sequence[Cells]) -> Overlay | None:
    """From the square root of each frame's (y, x, channel) light, and its cells."""
    greys = np.array(
        [frame @ np.full(frame.shape[2], 1 / frame.shape[2], "f4") for frame in frames]
    )
    bright = float(np.quantile(greys[:, ::4, ::4], 0.95))
    # Views that are alike would make chance agreements look sure.
    differing = _differing(greys, bright)
    if len(differing) < FEWEST_FRAMES:
        return None
    frames, cells = [frames[index] for index in differing], [cells[index] for index in differing]
    stack = np.stack(list(greys[differing]), axis=-1)
    typical = np.sort(stack)[..., len(frames) // 2]
    departures = np.sort(np.abs(stack - typical[..., None]))
    change, stray = departures[..., len(frames) // 2], departures[..., int(0.9 * len(frames) - 0.5)]
    is_lit = typical > BLACK * bright
    if not (bright > 0 and is_lit.any()):
        return None
    usual_change = float(np.median(change[is_lit]))
    is_still = stray <= min(MOST_STRAY * bright, 0.6 * usual_change)
    if not is_still.any() or is_still[is_lit].mean() > MOST_COVERED:
        return None

    # Fall-off dims the change with the light, so an edge is judged by their ratio.
    relative = change / (typical + BLACK * bright)
    is_changing = relative > EDGE_CHANGE * np.median(relative[is_lit])
    flicker, area = _flicker(cells, typical.shape), np.zeros_like(is_still)
    patches, _ = scipy.ndimage.label(scipy.ndimage.binary_dilation(is_still, iterations=2))
    for number, box in enumerate(scipy.ndimage.find_objects(patches), 1):
        around = tuple(slice(max(side.start - EDGE_PX, 0), side.stop + EDGE_PX) for side in box)
        patch = is_still[around] & (patches[around] == number)
        share = np.count_nonzero(patch & is_lit[around]) / area.size
        # What is only black is left to `black_border`: it may as well be a shadow.
        if share < LEAST_AREA or not _has_an_edge(patch, is_changing[around]):
            continue
        if (
            share < SURE_AREA
            and _salience(patch, [each[around] for each in frames]) < MATCH * bright
        ):
            continue
        if _is_noiseless(patch & is_lit[around], flicker[around]):
            area[around] |= patch
    if not area.any():
        return None
    # Text that changes inside a stripe, such as the time, is a part of the stripe.
    area |= _small_holes(area)
    brightness = np.full(frames[0].shape, np.nan, np.float32)
    brightness[area] = np.median([frame[area] for frame in frames], axis=0)
    return Overlay(brightness, MATCH * bright)


def beside_overlay(cells: Cells, overlay: Overlay) -> Cells:
    """With every cell that the overlay reaches made unusable."""
    reached = scipy.ndimage.binary_dilation(overlay.area)
    for axis, count in enumerate(cells.brightness.shape):
        starts = np.arange(count) * reached.shape[axis] // count
        reached = np.logical_or.reduceat(reached, starts, axis)
    planes = {each.name: getattr(cells, each.name).copy() for each in fields(cells)}
    for plane in planes.values():
        plane[reached] = 0
    return Cells(**planes)


def _has_an_edge(patch: Mask, is_changing: Mask) -> bool:
    distance = scipy.ndimage.distance_transform_edt(~(patch | _small_holes(patch)))
    edge = np.abs(distance - EDGE_PX) < 0.7
    return bool(edge.any() and is_changing[edge].mean() >= EDGE_SHARE)


def _salience(patch: Mask, frames: list[Floats]) -> float:
    """How far the patch's boldest quarter is from its usual surroundings, in any channel."""
    typical = np.median(frames, axis=0)
    apart = np.abs(typical[patch] - np.median(typical[~patch], axis=0)).max(axis=1)
    return float(np.quantile(apart, 0.75))


def _is_noiseless(patch: Mask, flicker: Floats) -> bool:
    """As far as can be told: a thin patch is ruffled by the codec anyway."""
    inside = flicker[scipy.ndimage.binary_erosion(patch, iterations=THICK_PX, border_value=1)]
    inside = inside[np.isfinite(inside)]
    return not inside.size or float(np.median(inside)) <= MOST_FLICKER


def _small_holes(area: Mask) -> Mask:
    """The gaps that are enclosed, and too narrow to hold a scene."""
    holes, _ = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(area) & ~area)
    wide = holes[scipy.ndimage.binary_erosion(holes, iterations=THICK_PX // 2)]
    return (holes > 0) & ~np.isin(holes, wide)


def _differing(greys: Floats, bright: float) -> list[int]:
    """Frames that each differ from all the others in whole blocks, as noise cannot make them."""
    count, rows, columns = len(greys), *(max(side // THICK_PX, 1) for side in greys.shape[1:])
    whole = greys[:, : rows * THICK_PX, : columns * THICK_PX]
    blocks = whole.reshape(count, rows, whole.shape[1] // rows, columns, -1).mean(axis=(2, 4))
    blocks = blocks[:, np.median(blocks, axis=0) > BLACK * bright]
    kept = [0]
    for index in range(1, count if blocks.size else 0):
        if np.median(np.abs(blocks[kept] - blocks[index]), axis=1).min() > LEAST_CHANGE * bright:
            kept.append(index)
    return kept


def _flicker(cells: Sequence[Cells], shape: tuple[int, ...]) -> Floats:
    """At each pixel, its cell's median change over its light. NaN where that was not measured."""
    light = np.array([each.brightness for each in cells])
    typical = np.median(light, axis=0)
    flicker = np.median(np.abs(light - typical), axis=0) / np.where(typical > 0, typical, np.nan)
    rows, columns = (
        np.arange(side) * count // side for side, count in zip(shape, typical.shape, strict=True)
    )
    return flicker[rows][:, columns]
