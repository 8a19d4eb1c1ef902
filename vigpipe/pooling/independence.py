"""Find the frames that do not count as independent evidence."""

from collections.abc import Sequence

import numpy as np

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.optics.arrays import Floats, Integers

SKETCH = 16
"""Cosines along each axis: so coarse that a nudge of the camera changes little."""
ALIKE = (0.6, 0.85)
"""Correlations of two scenes' detail: below the first they are two, above the second one.
By trial."""


def scene_shares(images: Sequence[Cells]) -> Floats:
    """1 for an image with a scene of its own, 1/n for each of n near-duplicates."""
    sketches = np.array([_sketch(cells) for cells in images])
    sketches /= np.linalg.norm(sketches, axis=1, keepdims=True) + 1e-12
    alike = np.interp(sketches @ sketches.T, ALIKE, (0, 1))
    np.fill_diagonal(alike, 1)
    return 1 / alike.sum(axis=1)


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
