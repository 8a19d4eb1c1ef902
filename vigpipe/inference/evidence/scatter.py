"""Error bars from how far the units of evidence, images or pairs of them, lie from one another.

A unit's residual is its score at the best fit to all. Their sum of squares is the filling of the
sandwich estimator (White 1980).
"""

import numpy as np

from vigpipe.inference.likelihood import TAIL, Likelihood, Variances, ridge_inverse
from vigpipe.optics.arrays import Floats
from vigpipe.optics.trends import RADIAL_TRENDS

LEAST_USUAL_DISTANCE = 0.3
"""A chi-square for each shape. Units that agree too well must not make the rest outliers."""


def student_weights(precisions: Floats, residuals: Floats, shapes: Floats) -> Floats:
    """(ν + k) / (ν + d²), where a unit's k shapes lie d from the rest (Lange et al. 1989)."""
    shapes = shapes.astype(np.float32)
    count, pulls = shapes.shape[1], residuals @ shapes
    own = shapes.T @ (precisions @ shapes) + 1e-3 * np.eye(count)
    distance = np.einsum("it,it->i", pulls, np.linalg.solve(own, pulls[..., None])[..., 0])
    usual = max(float(np.median(distance)) / count, LEAST_USUAL_DISTANCE)
    return (TAIL + count) / (TAIL + distance / usual)


def scatter_ratios(likelihood: Likelihood, residuals: Floats) -> Floats:
    """Observed over predicted variance, for each part of `Variances`."""
    trends, totals, sizes = likelihood.basis.trends, [], []
    for shapes in trends[:, :1], trends[:, :RADIAL_TRENDS], trends, np.eye(len(trends))[:, 1:]:
        pulls, precision = residuals @ shapes, shapes.T @ likelihood.precision @ shapes
        totals.append(np.sum(pulls @ ridge_inverse(precision) * pulls))
        sizes.append(shapes.shape[1])
    # Images that differ only in how deep their bowl is must not hide among the other radial shapes.
    radial = max(totals[0], totals[1] / RADIAL_TRENDS)
    return np.maximum([radial, *(np.diff(totals[1:]) / np.diff(sizes[1:]))], 0)


def shrunk(ratios: Floats, count: float) -> Variances:
    """The scatter of a few units says little, so it is drawn toward the noise model's.

    Student errors are normal ones whose variance has a prior worth `TAIL` units.
    """
    seen = ratios * count * min(count - 1, 1)
    return Variances(*((seen + TAIL) / (count - 1 + TAIL)))
