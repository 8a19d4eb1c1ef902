"""Tell whether a lens's fall-off changed in the course of an archive."""

import numpy as np

from vigpipe.optics.arrays import Floats

FEWEST_IMAGES, MOST_BLOCKS = 16, 16
CLEAR = 5.0
"""A t-statistic. It is high because the best of many splits is taken."""
SCENERY = 0.5
"""A stretch of one kind of scenery shares this much of a single image's error. By trial."""
VISIBLE_STOPS, LEAST_SCATTER_STOPS = 0.15, 0.04
"""A change worth a warning, and the least that runs of images differ by. By judgement."""


def drift_stops(corner_stops: Floats, errors: Floats) -> float:
    """How much more the later images lose than the earlier ones. Zero unless that is clear.

    Images come in the order they were taken. Neighbours show like scenes, so runs of them are
    reduced to one value, and the change is held against the scatter between runs.

    >>> drift_stops(np.repeat([1.0, 1.5], 20), np.full(40, 0.1))
    0.5
    """
    if len(corner_stops) < FEWEST_IMAGES:
        return 0.0
    blocks = np.array_split(np.arange(len(corner_stops)), min(len(corner_stops) // 2, MOST_BLOCKS))
    values = np.array([_weighted_median(corner_stops[each], errors[each] ** -2) for each in blocks])
    # The median step between neighbours is about one standard deviation, whatever the drift.
    scenery = SCENERY * max(np.median(errors), np.median(np.abs(np.diff(corner_stops))))
    best, clearest = 0.0, CLEAR
    for split in range(2, len(values) - 1):
        early, late = values[:split], values[split:]
        variance = (early.var() * len(early) + late.var() * len(late)) / (len(values) - 2)
        change = float(late.mean() - early.mean())
        sampling = max(variance, LEAST_SCATTER_STOPS**2) * (1 / len(early) + 1 / len(late))
        t = abs(change) / np.sqrt(sampling + scenery**2)
        if t > clearest and abs(change) > VISIBLE_STOPS:
            best, clearest = change, t
    return best


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, reached, values[order]))
