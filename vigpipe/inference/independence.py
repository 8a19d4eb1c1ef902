"""Find the frames that do not count as independent evidence."""

from collections.abc import Mapping, Sequence

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.overlap.pairing import Pair
from vigpipe.features.overlap.points import Overlap
from vigpipe.optics.arrays import Floats, Integers, Mask

SKETCH = 16
"""Cosines along each axis: so coarse that a nudge of the camera changes little."""
ALIKE = (0.6, 0.85)
"""Correlations of two scenes' detail: below the first they are two, above the second one.
By trial."""
MOSTLY = 0.8
"""Frames that share more are one view. By judgement."""


def scene_shares(images: Mapping[int, Cells], overlaps: Mapping[Pair, Overlap]) -> Floats:
    """1 for an image with a scene of its own, 1/n for each of n views of one scene.

    A chain of views is one scene, however far its ends lie apart: a walk around a building, a
    z-stack, a time-lapse. A stage's tiles show new specimen, so they share only their overlaps.
    """
    sketches = np.array([_sketch(cells) for cells in images.values()])
    sketches /= np.linalg.norm(sketches, axis=1, keepdims=True) + 1e-12
    alike = np.interp(sketches @ sketches.T, ALIKE, (0, 1))
    row = {index: place for place, index in enumerate(images)}
    for (first, second), overlap in overlaps.items():
        is_same = overlap.share > MOSTLY or (overlap.share and not overlap.shifted)
        a, b = row[first], row[second]
        alike[a, b] = alike[b, a] = max(alike[a, b], 1.0 if is_same else overlap.share)
    np.fill_diagonal(alike, 1)
    return 1 / np.maximum(alike, _connected(alike == 1)).sum(axis=1)


def _connected(linked: Mask) -> Mask:
    """The transitive closure, by squaring."""
    while True:
        wider = np.linalg.matrix_power(linked.astype(np.float32), 2) > 0
        if (wider == linked).all():
            return linked
        linked = wider


def time_blocks(times: Sequence[str]) -> Integers | None:
    """About √n runs of images taken one after another. None if too few say when they were."""
    if len(times) < 12 or not all(times) or len(set(times)) < len(times) / 4:
        return None
    rank = np.argsort(np.argsort(times, kind="stable"))
    return rank * round(len(times) ** 0.5) // len(times)


def _sketch(cells: Cells) -> Floats:
    """Coarse detail, which a nudge of the camera keeps and a smooth fall-off does not hold."""
    down, across = (_detail(count) for count in cells.stops.shape)
    stops = np.where(cells.usable, cells.stops, np.median(cells.stops[cells.usable]))
    return (down @ stops @ across.T).ravel()


def _detail(count: int) -> Floats:
    """Cosines along one axis, without the two slowest."""
    return np.cos(np.pi * np.outer(np.arange(2, SKETCH), np.arange(count) + 0.5) / count)
