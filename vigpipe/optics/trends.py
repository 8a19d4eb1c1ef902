"""The few broad shapes that lenses and the lighting of scenes have in common."""

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import Grid, radius

RADIAL_TRENDS = 3
"""The first few trends depend on the radius alone."""
TREND_SPREAD_STOPS = np.array([2.0, 0.7, 0.4, 0.5, 0.5, 0.2, 0.2, 0.2, 0.2])
"""How large each trend may be before anything is known: wide enough for any lens."""


def trends(grid: Grid) -> Floats:
    """(row, column, trend): three radial shapes, two tilts, two saddles, two lopsided bowls."""
    x, y = np.broadcast_arrays(grid.x, grid.y)
    r = radius(x, y)
    squared = r * r
    radial = [squared, squared * (squared - 1), r - squared]
    return np.stack([*radial, x, y, x * x - y * y, 2 * x * y, x * squared, y * squared], axis=-1)
