"""Evidence from sparse bright objects, for frames whose background holds little or no light.

Objects are on average as bright in one place as in another, so their contrast fades with the
fall-off, whatever dark level they sit on.
"""

from collections.abc import Sequence

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.basis import Basis
from vigpipe.inference.likelihood import Likelihood
from vigpipe.optics.arrays import Floats

ABOVE_NOISE = 5.0
"""An object's cell has this many times the contrast of the background's. Rose's criterion."""
PLAIN = 2.5
"""A plain background's contrast is noise, and varies by less than this factor. By trial."""
MOST_COVER, FEWEST_OBJECTS = 0.4, 4
"""The share of its cells and the count of objects that make a frame sparse. By judgement."""
NOISY = 0.7
"""The roughness past which a cell holds more noise than light. By judgement."""
LEAST_SPREAD_STOPS = 0.3
"""Of objects' brightness, lest a few alike ones count for too much. By judgement."""


def object_likelihood(images: Sequence[Cells], shares: Floats, basis: Basis) -> Likelihood | None:
    """None unless most frames are sparse."""
    parts = [(share, _of_image(cells, basis)) for cells, share in zip(images, shares, strict=True)]
    sparse = [(share, *part) for share, part in parts if part]
    if len(sparse) <= len(images) / 2:
        return None
    weights, precisions, scores = map(np.array, zip(*sparse, strict=True))
    return Likelihood(basis, np.tensordot(weights, precisions, 1), weights @ scores, weights.sum())


def has_lit_background(images: Sequence[Cells]) -> bool:
    """Whether the background's light stands out of its noise, so that its gradients count."""
    lit = [np.mean(cells.usable & (cells.roughness < NOISY)) for cells in images]
    return bool(np.median(lit) > 0.5)


def _of_image(cells: Cells, basis: Basis) -> tuple[Floats, Floats] | None:
    """A precision and a score, if the frame is a few objects on a plain, dark background."""
    contrast = cells.contrast
    quietest, background, busier = np.quantile(contrast, [0.1, 0.3, 0.5])
    bright = contrast > ABOVE_NOISE * background
    if not 0 < bright.mean() <= MOST_COVER or busier > PLAIN * quietest:
        return None
    if cells.brightness[bright].mean() < 1.2 * np.median(cells.brightness) + background:
        return None

    # Each object counts once, by its brightest cell.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(contrast, 1, "reflect"), (3, 3))
    peaks = bright & (contrast >= around.max(axis=(2, 3)))
    peaks[[0, -1]] = peaks[:, [0, -1]] = False  # an object there may be cut by the frame
    if peaks.sum() < FEWEST_OBJECTS:
        return None
    stops = -np.log2(np.where(peaks, contrast - background, 1))
    weights = peaks / (stops[peaks].var(ddof=1) + LEAST_SPREAD_STOPS**2)
    precision, score = basis.of_cells(weights, stops)
    # The frame's own exposure is unknown. B-splines sum to one, so it is the sum of the terms.
    shared = precision.sum(axis=1) / weights.sum()
    precision = precision - np.outer(shared, precision.sum(axis=1))
    return precision, score - shared * score.sum()
