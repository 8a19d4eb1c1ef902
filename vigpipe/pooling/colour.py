"""Colour shading: how much more one channel loses than another toward the corners.

It comes from the sensor's filters, so it is centred on the frame.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.estimators.gradient.noise import Pairs
from vigpipe.optics.arrays import Floats

ColourShading: TypeAlias = tuple[tuple[float, float], ...]

FEWEST_SCENES, MOST_IMAGES = 6, 48
"""By judgement."""
SCENES_ALIKE = 30
"""Subjects differ in colour from their surroundings, so more images than this prove no more."""
CLEAR = 4.5
"""Standard errors. By trial."""
VISIBLE_STOPS = 0.04
"""A cast of 3%, about the least that shows on a white wall."""


def fit_colour(
    images: Sequence[Cells], pairs: Sequence[Pairs], shares: Floats, aspect: float
) -> ColourShading:
    """Each channel's factors of r² and r⁴, or nothing unless the images clearly agree on them."""
    shares = shares[:MOST_IMAGES]
    if images[0].chroma.shape[2] == 1 or shares.sum() < FEWEST_SCENES:
        return ()
    parts = [_of_image(*image, aspect) for image in zip(images[:MOST_IMAGES], pairs, strict=False)]
    precisions, scores = map(np.array, zip(*parts, strict=True))
    # Each image's own answer with r² alone, under weights that no one image can dominate.
    own = scores[:, 0] / precisions[:, 0, :1]
    centre = np.median(own, axis=0)
    spread = 1.48 * np.median(np.abs(own - centre), axis=0) + 1e-3
    error = 1.25 * spread / np.sqrt(min(shares.sum(), SCENES_ALIKE))
    if not (np.abs(centre) > np.maximum(CLEAR * error, VISIBLE_STOPS / 2)).any():
        return ()
    agree = shares / (1 + (((own - centre) / (2 * spread)) ** 2).sum(axis=1)) ** 2
    agree /= np.maximum(precisions[:, 0, 0], np.median(precisions[:, 0, 0]))
    terms = np.linalg.solve(np.tensordot(agree, precisions, 1), np.tensordot(agree, scores, 1))
    if np.ptp(terms.sum(axis=0)) < VISIBLE_STOPS:
        return ()
    return tuple((second, fourth) for second, fourth in terms.T.tolist())


def _of_image(cells: Cells, pairs: Pairs, aspect: float) -> tuple[Floats, Floats]:
    """A robust fit's (term, term) precision and (term, channel) score."""
    grid, every = cells.grid(aspect), slice(None, None, 3)
    squared = (grid.x**2 + grid.y**2).astype(np.float32)
    design = pairs.layout.differences(np.stack([squared, squared**2], axis=-1))[every]
    tint = -pairs.layout.differences(cells.chroma - cells.chroma.mean(axis=2, keepdims=True))[every]
    usable = pairs.trust[every] > 0
    misfit, ones = tint, np.ones(tint.shape[1], np.float32)
    for _ in range(4):
        size = misfit**2 @ ones
        typical = np.quantile(size[usable], 0.3) if usable.any() else 1
        weighted = design.T * (usable / (size + typical + 1e-6))
        precision, score = weighted @ design + 1e-3 * np.eye(2), weighted @ tint
        misfit = tint - design @ np.linalg.solve(precision, score).astype(np.float32)
    return precision, score
