"""Cubic splines as plain matrices, so that fitting one is linear algebra."""

from functools import cache

import numpy as np

from vigpipe.optics.arrays import Floats

RADIAL_KNOTS = np.linspace(0, 1, 9)[1:]
"""The radii at which a radial spline's loss is given. At radius 0 it is zero."""


def cubic_basis(position: Floats, count: int) -> Floats:
    """`count` uniform cubic B-splines over -1..1, along a new last axis."""
    distance = np.abs((position[..., None] + 1) * ((count - 3) / 2) + 1 - np.arange(count))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def radial_basis(radius: Floats) -> Floats:
    """Weights, along a new last axis, that turn values at `RADIAL_KNOTS` into values at `radius`.

    Past the corner the curve goes on straight, as an off-centre lens needs.

    >>> (radial_basis(np.array([0.3, 1.0])) @ RADIAL_KNOTS**2).round(6).tolist()
    [0.09, 1.0]
    """
    radii, table = _radial_table()
    position = radius / radii[1]
    below = np.minimum(position.astype(np.intp), len(radii) - 2)
    return table[below] + (position - below)[..., None] * (table[below + 1] - table[below])


def radial_spline(radius: Floats, knot_values: Floats) -> Floats:
    """`radial_basis(radius) @ knot_values`, without the large matrix."""
    radii, table = _radial_table()
    curve = table @ knot_values
    end_slope = (curve[-1] - curve[-2]) / radii[1]
    return np.interp(radius, radii, curve) + end_slope * np.maximum(radius - 1, 0)


@cache
def _radial_table() -> tuple[Floats, Floats]:
    count = len(RADIAL_KNOTS) + 3
    through_knots = cubic_basis(2 * np.r_[0, RADIAL_KNOTS] - 1, count)
    # Not-a-knot ends: the third derivative does not jump at the first and last inner knots.
    smooth_ends = np.diff(np.eye(count), 4, axis=0)[[0, -1]]
    coefficients = np.linalg.inv(np.vstack([through_knots, smooth_ends]))[:, 1:-2]
    radii = np.linspace(0, 1, 2001)
    return radii, cubic_basis(2 * radii - 1, count) @ coefficients
