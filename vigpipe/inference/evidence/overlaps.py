"""Evidence from overlaps: a point seen twice differs by the fall-off and the two exposures alone.

For a point at a in one frame and b in another, darkness(a) − darkness(b) = c(a) − c(b) + e + noise
(Goldman and Chen 2005). The exposure e is the pair's own. So are a slight tilt and a slight change
of contrast, since surfaces look different from different places. All three are integrated out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vigpipe.features.overlap.pairing import Pair
from vigpipe.features.overlap.points import Overlap
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.scatter import scatter_ratios, shrunk, student_weights
from vigpipe.inference.field import loose_precision
from vigpipe.inference.likelihood import Likelihood, Variances
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.tone import ToneCurve

FEWEST_POINTS, MOST_PAIRS = 10, 200
"""For a pair to count, and for memory to stay bounded."""
ROUNDS = 5
ANY_EXPOSURE_STOPS, SAME_EXPOSURE_STOPS = 3.0, 0.01
TILT_STOPS, CONTRAST = 0.03, 0.03
"""The spread of a pair's own tilt over half a frame, and of its contrast. By trial on surveys."""
STEADY = 1 / 3
"""Colours change this much less with the angle, and so do the tiles of a stage. By trial."""
LEAST_NOISE_STOPS = 0.008
"""That of a preview's patch."""
ALIKE_POINTS = 4.0
"""Neighbouring patches err together, about this many at a time. By trial on surveys."""
CAUCHY = 2.385
"""In standard deviations: 95% efficient for Gaussian noise (Holland and Welsch 1977)."""
DIM = 0.05
"""A point with this share of the median light has half the weight. By judgement."""


@dataclass(frozen=True, eq=False)
class Points:
    """The points of many pairs. Every pair is padded to one length, with a weight of zero."""

    frames: Integers
    """(pair, frame)."""
    places: Floats
    """(pair, point, frame, x or y)."""
    light: Floats
    """(pair, point, frame, channel)."""
    weights: Floats
    """(pair, point), before the noise is known."""
    same_exposure: bool
    """Whether the frames may all have one exposure, as a stage's tiles do."""
    turned: float
    """The share of pairs whose frames are turned against each other."""

    @classmethod
    def of(cls, overlaps: Mapping[Pair, Overlap], *, same_exposure: bool) -> "Points | None":
        pairs = sorted(pair for pair, each in overlaps.items() if len(each.places) >= FEWEST_POINTS)
        if not pairs:
            return None
        pairs = pairs[:: -(-len(pairs) // MOST_PAIRS)]
        counts = np.array([len(overlaps[pair].places) for pair in pairs])
        every = np.arange(counts.max())
        places = np.array([overlaps[pair].places.take(every, 0, mode="wrap") for pair in pairs])
        light = np.array([overlaps[pair].light.take(every, 0, mode="wrap") for pair in pairs])
        level = light.mean(axis=(2, 3))
        weights = (every < counts[:, None]) * level / (level + DIM * np.median(level))
        turned = float(np.mean([overlaps[pair].is_turned for pair in pairs]))
        return cls(np.array(pairs), places, light, _single(weights), same_exposure, turned)

    @cached_property
    def stops(self) -> Floats:
        """(pair, point, frame) darkness."""
        return -np.log2(self.light.mean(axis=3))

    @property
    def steps(self) -> Floats:
        """(pair, point): how much darker a point is in the first frame."""
        stops = self.stops
        return stops[..., 0] - stops[..., 1]

    def design(self, basis: Basis) -> Floats:
        """(pair, point, coefficient): each point's step for a unit of each coefficient."""
        return basis.at_points(self.places[:, :, 0]) - basis.at_points(self.places[:, :, 1])

    def undone(self, tone: ToneCurve) -> "Points":
        """In the light before a tone curve. Where the curve is flat, that is known less well."""
        light = tone.undo(self.light)
        slope = light.sum(axis=(2, 3)) / (light / tone.slope(self.light)).sum(axis=(2, 3))
        return replace(self, light=_single(light), weights=_single(self.weights * slope**2))

    def less(self, added: Floats | float) -> "Points":
        """Without light that did not come through the lens, given for each (pair, point, frame)."""
        light = self.light - np.asarray(added, np.float32)[..., None]
        left = (light.mean(axis=3) / self.light.mean(axis=3)).min(axis=2)
        weights = np.where(left > 0.02, self.weights * left**2, 0)
        return replace(self, light=np.maximum(light, 0.02 * self.light), weights=weights)


@dataclass(frozen=True, eq=False)
class Regression:
    """Each pair's Gaussian likelihood, around the robust fit to all of them."""

    precisions: Floats
    scores: Floats
    weights: Floats
    """Of each pair. A wrong match has almost none."""
    fit: Floats
    own: Floats
    """(pair, point): the part of each step that is the pair's own, its exposure above all."""
    noise: Floats
    """Of each pair, in stops."""

    @property
    def precision(self) -> Floats:
        return np.tensordot(self.weights, self.precisions, 1)

    @property
    def score(self) -> Floats:
        return self.weights @ self.scores

    def residuals_by_frame(self, frames: Integers) -> Floats:
        """Pairs that share their first frame err together, so they are added up."""
        _, first = np.unique(frames[:, 0], return_inverse=True)
        sums = np.zeros((first.max() + 1, len(self.fit)))
        np.add.at(sums, first, self.weights[:, None] * (self.scores - self.precisions @ self.fit))
        return sums

    def errors(self, frames: Integers, prior_precision: Floats) -> Floats:
        """Of `fit`: the noise model's, or the sandwich's if those are larger."""
        covariance = np.linalg.inv(self.precision + prior_precision)
        sandwich = np.sum((self.residuals_by_frame(frames) @ covariance) ** 2, axis=0)
        return np.sqrt(np.maximum(np.diag(covariance), sandwich))


def overlap_likelihood(points: Points, basis: Basis) -> Likelihood:
    prior = loose_precision(basis)
    found = regress(points, points.steps, points.design(basis), prior, basis.trends)
    residuals = found.residuals_by_frame(points.frames)
    likelihood = Likelihood(basis, found.precision, found.score, len(residuals))
    variances = shrunk(scatter_ratios(likelihood, residuals), len(residuals))
    return likelihood.inflated(Variances(*np.maximum(variances, 1)))


def regress(
    points: Points,
    steps: Floats,
    design: Floats,
    prior_precision: Floats,
    shapes: Floats,
    *,
    of_colour: bool = False,
) -> Regression:
    """Robust least squares of `steps` on any `design`. Odd pairs are told by their `shapes`."""
    nuisance = _nuisance(points)
    residuals = steps - _median(steps, points.weights)[:, None]
    exposure_stops = ANY_EXPOSURE_STOPS
    pair_weights: Floats = np.ones(len(steps))
    for _ in range(ROUNDS):
        weights, noise = _point_weights(residuals, points.weights)
        spreads = np.array([exposure_stops, TILT_STOPS, TILT_STOPS, CONTRAST])
        if points.same_exposure or of_colour:
            spreads[1:] *= STEADY
        # `to_own` takes what a fit leaves of the steps to the pair's own terms: a ridge regression.
        weighted = nuisance.mT * weights[:, None]
        to_own = _single(np.linalg.solve(weighted @ nuisance + np.diag(spreads**-2), weighted))
        across = (design - nuisance @ (to_own @ design)).mT * weights[:, None]
        precisions, scores = across @ design, _times(across, steps)
        total = np.tensordot(pair_weights, precisions, 1)
        fit = np.linalg.solve(total + prior_precision, pair_weights @ scores)
        left = steps - design @ _single(fit)
        terms = _times(to_own, left)
        residuals = left - _times(nuisance, terms)
        if len(steps) >= 3:
            pair_weights = student_weights(precisions, scores - precisions @ fit, shapes)
            pair_weights = np.minimum(pair_weights, 1)
        if points.same_exposure:
            offsets = np.abs(_median(left, points.weights))
            exposure_stops = max(1.48 * float(np.median(offsets)), SAME_EXPOSURE_STOPS)
    return Regression(precisions, scores, pair_weights, fit, left - residuals, noise)


def _nuisance(points: Points) -> Floats:
    """(pair, point, term): a constant, the place across and down, and the darkness."""
    columns = np.concatenate([points.places.mean(axis=2), points.stops.mean(axis=2)[..., None]], 2)
    total = points.weights.sum(axis=1)[:, None, None] + 1e-9
    columns -= points.weights[:, None] @ columns / total
    return np.concatenate([np.ones_like(columns[..., :1]), columns], axis=2)


def _point_weights(residuals: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Cauchy weights, per stop², on each pair's own scale; and that scale."""
    misfits = np.abs(residuals) * np.sqrt(weights)
    noise = np.maximum(1.48 * _median(misfits, weights), LEAST_NOISE_STOPS)[:, None]
    robust = weights / (1 + (misfits / (CAUCHY * noise)) ** 2)
    return _single(robust / (ALIKE_POINTS * noise**2)), noise[:, 0]


def _median(values: Floats, weights: Floats) -> Floats:
    """Of each pair's points, without the padding."""
    ordered = np.sort(np.where(weights > 0, values, np.inf), axis=1)
    middle = np.take_along_axis(ordered, (weights > 0).sum(axis=1, keepdims=True) // 2, 1)[:, 0]
    return np.where(np.isfinite(middle), middle, 0)


def _single(values: Floats) -> Floats:
    return values.astype(np.float32)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
