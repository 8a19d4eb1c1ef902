"""How much more or less loss single images show than a given fall-off."""

from collections.abc import Sequence
from math import hypot

import numpy as np

from vigpipe.features.gradient.noise import LIGHTING_STOPS, Pairs
from vigpipe.inference.basis import Basis
from vigpipe.optics.arrays import Floats

VISIBLE_STOPS = 0.15
"""A difference between frames that is worth a warning: a tenth of the light."""
LEAST_ERROR_STOPS = 0.06
"""Real frames of one lens differ by this much, with focus distance and exposure. By judgement."""


def scatter_of(images: Sequence[Pairs], basis: Basis, loss: Floats) -> float:
    """How far images lie from `loss`, in their own error bars. At least 1."""
    bowl, corner = basis.trends[:, 0], float(np.ptp(basis.to_values @ loss))
    results = []
    for pairs in images[:: -(-len(images) // 32)]:  # enough for a quantile
        expected, shape = (basis.plane(pairs.layout.shape, each) for each in (loss, bowl))
        results.append(excess_of(pairs, expected, shape, corner))
    excess, error = np.abs(results).T
    # Seven in ten of a normal distribution lie within about one standard deviation.
    return max(float(np.quantile(excess / error, 0.7)), 1.0)


def excess_of(pairs: Pairs, expected: Floats, shape: Floats, corner: float) -> tuple[float, float]:
    """The stops of corner loss that an image shows beyond `expected`, and their standard error.

    `expected` is a loss at the cells, and `shape` its growth with each stop in the corners.
    """
    misfit, weights = pairs.difference - pairs.layout.differences(expected), pairs.trust
    per_stop = pairs.layout.differences(shape)
    for _ in range(5):
        weighted = weights * per_stop
        precision = float(weighted @ per_stop) + 0.01
        excess = float(weighted @ misfit) / precision
        weights = pairs.weights(expected + np.float32(excess) * shape)
    return excess, error_of(precision, corner)


def error_of(precision: float, corner: float) -> float:
    return hypot(precision**-0.5, LIGHTING_STOPS[0], LEAST_ERROR_STOPS * (1 + corner))
