"""Strong, smooth shading that every frame shares, such as the shadow of a well's wall.

The gradients take so steep a slope for an edge of the scene. It shows in the frames' median.
"""

from collections.abc import Sequence

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.inference.basis import Basis
from vigpipe.optics.arrays import Floats, Mask
from vigpipe.optics.falloff import Field
from vigpipe.optics.splines import cubic_basis

FEWEST_FRAMES = 5
STRONG_STOPS, SHARED, LEAST_AREA = 0.3, 3.0, 0.02
"""A shadow lies this far from the smooth fit, and this many times the frames' spread, over this
share of the frame. By judgement."""
SPANS = 24
"""Along the long side: fine enough for a wall out of focus, too coarse for a cell or dust."""
STIFFNESS, OUTLIER_STOPS, ROUNDS = 0.02, 0.15, 6
"""The penalty on second differences, and the Cauchy scale of the fit. By trial on a time-lapse."""


def shared_shadow(images: Sequence[Cells], basis: Basis, loss: Floats) -> Field | None:
    """The whole loss as a finer field, if the frames share much that the smooth `loss` lacks."""
    shape = images[0].brightness.shape
    images = [cells for cells in images if cells.brightness.shape == shape]
    if len(images) < FEWEST_FRAMES:
        return None
    smooth = basis.plane(shape, loss)
    left = np.array([cells.stops - smooth for cells in images])
    usable = np.array([cells.usable for cells in images])
    left -= np.array([np.median(each[mask]) for each, mask in zip(left, usable, strict=True)])[
        :, None, None
    ]
    seen = usable.mean(axis=0) > 0.5
    low, median, high = _quantiles(left, usable | ~seen, (0.16, 0.5, 0.84))
    strong = seen & (np.abs(median) > np.maximum(STRONG_STOPS, SHARED * (high - low) / 2))
    if strong.mean() < LEAST_AREA:
        return None
    field = _robust_spline(
        np.where(seen, median, 0) + smooth, np.where(seen, 1, 1e-3), basis.aspect
    )
    brightest = np.quantile(field.values(images[0].grid(basis.aspect))[seen], 0.02)
    return Field(field.coefficients - brightest)


def _quantiles(values: Floats, counted: Mask, shares: Sequence[float]) -> Floats:
    """Along the first axis. `np.nanquantile` would loop over the cells in Python."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=0)
    ranks = np.multiply.outer(shares, counted.sum(axis=0) - 1)
    ends = (np.take_along_axis(ordered, to(ranks).astype(int), 0) for to in (np.floor, np.ceil))
    return np.add(*ends) / 2


def _robust_spline(plane: Floats, weights: Floats, aspect: float) -> Field:
    """A P-spline (Eilers and Marx 1996), reweighted so that specks do not pull it."""
    counts = [max(round(SPANS * min(side, 1)), 2) + 3 for side in (1 / aspect, aspect)]
    down, across = (
        cubic_basis((2 * np.arange(cells) + 1) / cells - 1, count)
        for cells, count in zip(plane.shape, counts, strict=True)
    )
    bends = [np.diff(np.eye(count), 2, axis=0) for count in counts]
    penalty = np.kron(bends[0].T @ bends[0], np.eye(counts[1]))
    penalty += np.kron(np.eye(counts[0]), bends[1].T @ bends[1])
    robust = weights
    for _ in range(ROUNDS):
        gram = np.einsum("yi,yk,yx,xj,xl->ijkl", down, down, robust, across, across, optimize=True)
        system = gram.reshape(penalty.shape) + STIFFNESS * penalty
        score = (down.T @ (robust * plane) @ across).ravel()
        coefficients = np.linalg.solve(system, score).reshape(counts)
        robust = weights / (1 + ((plane - down @ coefficients @ across.T) / OUTLIER_STOPS) ** 2)
    return Field(coefficients)
