"""Evidence from sparse bright objects, for frames whose background holds little or no light.

Objects are on average as bright in one place as in another, so their contrast fades with the
fall-off, whatever dark level they sit on.
"""

import numpy as np

from vigpipe.estimators.gradient.cells import Cells
from vigpipe.pooling.basis import Basis
from vigpipe.pooling.evidence import Evidence

ABOVE_NOISE = 5.0
"""An object's cell has this many times the contrast of the background's."""
MOST_COVER = 0.4
FEWEST_OBJECTS = 4


def foreground_evidence(cells: Cells, basis: Basis) -> Evidence | None:
    """None unless the frame is a few objects on a plain, dark background."""
    contrast = cells.contrast
    background = np.quantile(contrast, 0.3)
    bright = contrast > ABOVE_NOISE * background
    if not 0 < bright.mean() <= MOST_COVER:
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
    weights = peaks / (stops[peaks].var(ddof=1) + 0.3**2)
    precision, score = basis.of_cells(weights, stops)
    # The frame's own exposure is unknown. B-splines sum to one, so it is the sum of the terms.
    shared = precision.sum(axis=1) / weights.sum()
    precision = precision - np.outer(shared, precision.sum(axis=1))
    return Evidence(basis, precision, score - shared * score.sum(), 1.0)
