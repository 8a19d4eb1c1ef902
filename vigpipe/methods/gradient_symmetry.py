"""Radial gradient symmetry (Zheng et al. 2008), in its least-squares form.

In a photo free of vignetting, outward gradients of log-brightness are sparse and symmetric about
zero. Their robust mean on each ring is then the slope of log V.

Fails where the scene itself darkens or brightens outwards, as around a central subject.

It was written from a summary and not from the paper. The residual s is taken over four rings, and
the result is held as a spline.
"""

from collections.abc import Sequence

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.methods import Statistics
from vigpipe.methods.curves import deliver, nearest_curve, sample_grid
from vigpipe.methods.scene import DARKEST, cell_means, luminance, relative_light
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid, radius
from vigpipe.optics.thumbnail import Thumbnail

RING_COUNT = 94
"""One pixel wide in a 600 × 450 px photo at quarter scale."""
LEAST_GRADIENTS = 200
REWEIGHTINGS = 4
SPARSITY = 0.6
"""The exponent of the gradients' prior."""
SMOOTHNESS = 0.3
RIDGE = 0.04
RESIDUAL_RINGS = 4
"""Residuals are weighed over this many rings. Over one, most edges keep their full weight."""


def measure(thumbnail: Thumbnail) -> Statistics:
    """Each cell's ring, and its outward gradient of log-luminance per ring."""
    brightness = luminance(relative_light(thumbnail))
    corners = Grid.of_corners(thumbnail.aspect)
    height, width = (2 * float(side.max()) for side in (corners.y, corners.x))
    shape = max(2, round(height * RING_COUNT)), max(2, round(width * RING_COUNT))
    cells, usable = cell_means(brightness, thumbnail.usable, shape)
    logs = np.where(usable & (cells > DARKEST), np.log(np.maximum(cells, DARKEST)), np.nan)
    down, across = np.gradient(logs, height / shape[0], width / shape[1])
    grid = Grid.of_pixels(shape, thumbnail.aspect)
    radii = radius(grid.x, grid.y)
    outward = (across * grid.x + down * grid.y) / np.maximum(radii, 1e-9) / RING_COUNT
    known = np.isfinite(outward)
    if known.sum() < LEAST_GRADIENTS:
        raise NoEstimateError("too little of the image is neither black nor blown")
    return {
        "gradient": outward[known].astype(np.float16),
        "ring": (radii[known] * RING_COUNT).astype(np.uint8),
    }


def fit(statistics: Sequence[Statistics], *, aspect: float, model: str) -> Radial:
    """Fit log V at each ring's edge by reweighted least squares, and hold it as a spline."""
    gradients = np.concatenate([image["gradient"] for image in statistics]).astype(np.float32)
    rings = np.concatenate([image["ring"] for image in statistics]).astype(np.intp)
    logs = _solve(gradients, rings, np.ones_like(gradients), len(statistics))
    for _ in range(REWEIGHTINGS):
        residuals = gradients - np.diff(logs).astype(np.float32)[rings]
        logs = _solve(gradients, rings, sparse_weights(RESIDUAL_RINGS * residuals), len(statistics))
    grid = sample_grid(aspect)
    stops = np.interp(radius(grid.x, grid.y), np.linspace(0, 1, len(logs)), -logs / np.log(2))
    return deliver(nearest_curve("spline", grid, stops, Geometry()), aspect=aspect, model=model)


def sparse_weights(residuals: Floats) -> Floats:
    """w = e^(−s) (1 − e^(−α s^(α − 1))) for s = |residual|: edges count for little."""
    size = np.maximum(np.abs(residuals), 1e-6)
    return np.exp(-size) * (1 - np.exp(-SPARSITY * size ** (SPARSITY - 1)))


def _solve(gradients: Floats, rings: Integers, weights: Floats, images: int) -> Floats:
    """log V, 0 at the centre. The penalties are one image's, so a group outweighs them."""
    mass = np.bincount(rings, weights**2, RING_COUNT)
    pull = np.bincount(rings, weights**2 * gradients, RING_COUNT)
    free = np.eye(RING_COUNT + 1)[:, 1:]
    slope, bend = np.diff(free, axis=0), np.diff(free, 2, axis=0)
    stiffness = (SMOOTHNESS * 2 * len(rings) / images / RING_COUNT) ** 2
    normal = slope.T * mass @ slope + stiffness * bend.T @ bend + RIDGE**2 * free.T @ free
    return free @ np.linalg.solve(normal, slope.T @ pull)
