"""Tell whether a lens's fall-off changed in the course of an archive."""

import numpy as np

from vigpipe.inference.departure import VISIBLE_STOPS
from vigpipe.inference.scenes import fitted_spreads
from vigpipe.optics.arrays import Floats

RUNS, CLEAR = 16, 5.0
"""The images are cut into this many runs. The t-statistic is high, as the best split is taken."""


def drift_stops(corner_stops: Floats, errors: Floats) -> float:
    """How much more the later images lose than the earlier ones. Zero unless that is clear.

    Images come in the order they were taken. Neighbours show like scenes, so runs of them are
    reduced to one value, and the change is held against the scatter between runs, which falls as
    the images grow in number. It must also be more than a change of scenery could bring.

    >>> drift_stops(np.repeat([1.0, 1.5], 20), np.full(40, 0.1))
    0.5
    """
    if len(corner_stops) < RUNS:
        return 0.0
    runs = np.array_split(np.arange(len(corner_stops)), min(len(corner_stops) // 2, RUNS))
    values = np.array([_weighted_median(corner_stops[each], errors[each] ** -2) for each in runs])
    # The median step between neighbours is about one standard deviation, whatever the drift.
    scenery = min(np.median(np.abs(np.diff(corner_stops))), fitted_spreads()[0])
    best, clearest = 0.0, CLEAR
    for split in range(2, len(values) - 1):
        early, late = values[:split], values[split:]
        variance = (early.var() * len(early) + late.var() * len(late)) / (len(values) - 2)
        change = float(late.mean() - early.mean())
        t = abs(change) / np.sqrt(variance * (1 / len(early) + 1 / len(late)) + 1e-9)
        if t > clearest and abs(change) > max(VISIBLE_STOPS, 2 * scenery):
            best, clearest = change, t
    return best


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, reached, values[order]))
