"""The model `field`: any smooth surface, with as much detail as the evidence supports."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.inference.likelihood import Likelihood, ridge_inverse
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Field
from vigpipe.optics.geometry import radius
from vigpipe.optics.trends import TREND_SPREAD_STOPS

BOWL_STOPS = TREND_SPREAD_STOPS * [1, 0.4, 0.2, 1, 1, 2, 1, 0.4, 0.4]
"""Uneven illumination is mostly a bowl, in any place and of any ellipticity. By judgement."""
DETAIL_STOPS = (0.003, 0.01, 0.03, 0.1, 0.3)
LENGTHS = (0.15, 0.25, 0.4, 0.7)
"""The sizes of detail, and its lengths in half-diagonals, that the images choose among."""


@dataclass(frozen=True, eq=False)
class FieldFit:
    """Over a `Basis`, with the loss counted from the brightest place."""

    basis: Basis
    coefficients: Floats
    covariance: Floats
    log_evidence: float

    @property
    def shading(self) -> Field:
        return self.basis.field(self.coefficients)


def fit_field(likelihood: Likelihood) -> FieldFit:
    """A Gaussian process, averaged over its detail's size and length by marginal likelihood.

    Under a prior covariance K, the mean is (I + K A)⁻¹ K b for precision A and score b, and the
    log marginal likelihood is (b·mean − log |I + K A|) / 2 (Rasmussen and Williams 2006, ch. 2).
    """
    basis, logs, means, spreads = likelihood.basis, [], [], []
    for detail_stops, length in product(DETAIL_STOPS, LENGTHS):
        prior = smooth_covariance(basis, detail_stops, length)
        system = np.eye(basis.size) + prior @ likelihood.precision
        means.append(np.linalg.solve(system, prior @ likelihood.score))
        logs.append((likelihood.score @ means[-1] - np.linalg.slogdet(system)[1]) / 2)
        spreads.append((system, prior))
    weights = np.exp(np.array(logs) - max(logs))
    mean = weights @ np.array(means) / weights.sum()
    covariance = np.linalg.solve(*spreads[int(np.argmax(logs))])

    # B-splines sum to one, so taking a constant off the coefficients takes it off the surface.
    brightest = basis.to_values[np.argmin(basis.to_values @ mean)]
    anchor = np.eye(basis.size) - brightest
    log_evidence = max(logs) + np.log(weights.mean())
    return FieldFit(basis, anchor @ mean, anchor @ covariance @ anchor.T, log_evidence)


def lens_shapes(basis: Basis) -> Floats:
    """(coefficient, shape): a standard normal mix of these few can be any lens."""
    r = radius(basis.grid.x, basis.grid.y).reshape(-1, 1)
    steep_corners = basis.to_coefficients @ (r ** [6, 10] - r ** [4, 6])
    return np.hstack([basis.trends * TREND_SPREAD_STOPS, steep_corners])


@lru_cache(maxsize=16)
def loose_precision(basis: Basis) -> Floats:
    """A prior that leaves room for any lens, and for some detail."""
    shapes = lens_shapes(basis)
    return ridge_inverse(shapes @ shapes.T + smooth_covariance(basis, 0.03, length=0.3, bowl=0))


def smooth_covariance(basis: Basis, detail_stops: float, length: float, bowl: float = 1) -> Floats:
    """A prior over coefficients: broad trends, and detail of the given size and length."""
    extents = basis.grid.y.max(), basis.grid.x.max()
    kernels = []
    for count, extent in zip(basis.shape, extents, strict=True):
        places = np.arange(count) * 2 * extent / (count - 3)
        kernels.append(np.exp(-0.5 * (np.subtract.outer(places, places) / length) ** 2))
    detail = np.kron(*kernels) + 1e-4 * np.eye(basis.size)
    bowls = basis.trends * BOWL_STOPS * bowl
    return bowls @ bowls.T + detail_stops**2 * detail
