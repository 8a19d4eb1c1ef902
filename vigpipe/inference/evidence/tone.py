"""Evidence on a tone curve: one fall-off shows more in the shadows than in the sky.

Under a guessed curve, a pair of cells or a point seen twice differs by the predicted step p. If the
true log slope at its brightness is δ higher, it differs by (1 + δ) p. So δ comes from a regression
on p times the curve's basis, with the fall-off's few shapes free and then integrated out.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vigpipe.features.gradient.cells import Cells
from vigpipe.features.gradient.noise import Pairs, weigh_pairs
from vigpipe.features.gradient.slopes import typical_slopes
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.overlaps import Points, regress
from vigpipe.inference.evidence.scatter import student_weights
from vigpipe.inference.field import lens_shapes, smooth_covariance
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.tone import TONE_LEVELS, ToneCurve, tone_basis
from vigpipe.runtime.parallel import parallel_map

LEVELS = len(TONE_LEVELS)
KEPT_PAIRS = 6000
"""An image's most trusted pairs, which hold nearly all of its evidence."""
CLEAR_STOPS = 0.2
"""Nearer to white, the pairs with the larger steps are blown, and the rest look like a shoulder."""
BROAD, BLOTCHES, BLOTCH_STOPS, BLOTCH_LENGTH = 9, 20, 0.06, 0.3
"""The shapes that tell an odd image, and the finer ones. On a plain background brightness goes
with the place, so shading that no shape could follow would pass for a curve. By trial on slides."""
OWN_DEPTH_STOPS = 0.05
"""How much deeper one scene's bowl may look than another's, whatever its brightness. By trial."""


@dataclass(frozen=True, eq=False)
class ToneLikelihood:
    """Gaussian, over δ at `TONE_LEVELS` and then the amounts of the fall-off's shapes."""

    precision: Floats
    score: Floats

    def of_slopes(self) -> "ToneLikelihood":
        """With the shapes integrated out, under their standard normal prior."""
        gain = self.precision[:LEVELS, LEVELS:] @ self._shapes_covariance()
        precision = self.precision[:LEVELS, :LEVELS] - gain @ self.precision[LEVELS:, :LEVELS]
        return ToneLikelihood(precision, self.score[:LEVELS] - gain @ self.score[LEVELS:])

    def shapes_given(self, change: Floats) -> Floats:
        pull = self.score[LEVELS:] - self.precision[LEVELS:, :LEVELS] @ change
        return self._shapes_covariance() @ pull

    def _shapes_covariance(self) -> Floats:
        own = self.precision[LEVELS:, LEVELS:]
        return np.linalg.inv(own + np.eye(len(own)))


@dataclass(frozen=True, eq=False)
class TonedImage:
    """An image's pairs, with what stays the same while the curve is sought."""

    cells: Cells
    pairs: Pairs
    kept: Integers
    levels: Floats
    """(kept pair, level): the curve's basis."""
    shapes: Floats
    """(kept pair, shape): the step of each of the fall-off's shapes."""

    @classmethod
    def of(cls, cells: Cells, basis: Basis) -> "TonedImage":
        pairs = weigh_pairs(cells)
        planes = np.dstack([basis.plane(pairs.layout.shape, each) for each in _shapes(basis).T])
        leverage = pairs.trust * pairs.layout.differences(planes[..., 0]) ** 2
        headroom = -np.log2(_channels(cells).max(axis=2)).ravel()
        leverage *= headroom[pairs.layout.first] + headroom[pairs.layout.second] > 2 * CLEAR_STOPS
        kept = np.sort(np.argsort(-leverage)[: min(KEPT_PAIRS, np.count_nonzero(leverage))])
        first, second = pairs.layout.first[kept], pairs.layout.second[kept]
        levels = _levels(_channels(cells)).reshape(-1, LEVELS)
        planes = planes.reshape(len(levels), -1)
        levels = (levels[first] + levels[second]) / 2
        return cls(cells, pairs, kept, levels, planes[second] - planes[first])


def undo_tone(cells: Cells, pairs: Pairs, tone: ToneCurve) -> tuple[Cells, Pairs]:
    """In the light before the curve. Where the curve is flat, a pair's noise grows with it."""
    shown = _channels(cells)
    light = np.float32(tone.undo(shown))
    brightness = light.mean(axis=2)
    slope = (brightness / np.float32(light / tone.slope(shown)).mean(axis=2)).ravel()
    slope = (slope[pairs.layout.first] + slope[pairs.layout.second]) / 2
    chroma = np.log2(light / brightness[..., None])
    cells = replace(cells, brightness=brightness * cells.usable, chroma=chroma)
    stops = cells.stops
    return cells, Pairs(
        pairs.layout,
        stops,
        pairs.layout.differences(stops),
        typical_slopes(stops),
        pairs.trust * slope**2,
        pairs.strictness * slope,
    )


def tone_from_gradients(
    images: list[TonedImage], shares: Floats, basis: Basis, tone: ToneCurve, amounts: Floats | None
) -> ToneLikelihood:
    """Linearised at `tone` and the `amounts` of the shapes, which are None at first."""
    parts = parallel_map(lambda image: _of_image(image, basis, tone, amounts), images)
    precisions, scores = map(np.array, zip(*parts, strict=True))
    ridge, weights = np.eye(scores.shape[1]), shares
    for _ in range(2):
        precision, score = np.tensordot(weights, precisions, 1), weights @ scores
        residuals = scores - precisions @ np.linalg.solve(precision + 10 * ridge, score)
        if shares.sum() >= 3:
            weights = shares * student_weights(precisions, residuals, ridge[:, LEVELS:][:, :BROAD])
    return _calibrated(precision, score, (weights / np.sqrt(shares))[:, None] * residuals)


def tone_from_overlaps(
    points: Points, basis: Basis, tone: ToneCurve, amounts: Floats | None
) -> ToneLikelihood:
    levels, shapes = _of_points(points, basis)
    points = points.undone(tone)
    count = shapes.shape[2]
    plain = regress(points, points.steps, shapes, np.eye(count), np.eye(count)[:, :BROAD])
    # Two exposures differ by more stops in the shadows too, so they show the curve as well.
    predicted = shapes @ np.float32(plain.fit if amounts is None else amounts) + plain.own
    design = np.concatenate([levels * predicted[..., None], shapes], axis=2)
    ridge = np.eye(LEVELS + count)
    found = regress(points, points.steps, design, 10 * ridge, ridge[:, LEVELS:][:, :BROAD])
    return _calibrated(found.precision, found.score, found.residuals_by_frame(points.frames))


@lru_cache(maxsize=4)
def _of_points(points: Points, basis: Basis) -> tuple[Floats, Floats]:
    """What stays the same while the curve is sought: its basis, and each shape's step."""
    return _levels(points.light).mean(axis=2), points.design(basis) @ np.float32(_shapes(basis))


def _of_image(
    image: TonedImage, basis: Basis, tone: ToneCurve, amounts: Floats | None
) -> tuple[Floats, Floats]:
    _, pairs = undo_tone(image.cells, image.pairs, tone)
    weights, predicted = pairs.trust, np.zeros_like(image.shapes[:, 0])
    if amounts is not None:
        weights = pairs.weights(basis.plane(pairs.layout.shape, _shapes(basis) @ amounts))
        predicted = image.shapes @ amounts.astype(np.float32)
    design = np.hstack([image.levels * predicted[:, None], image.shapes])
    weighted = design.T * weights[image.kept]
    precision, score = (weighted @ design).astype(float), weighted @ pairs.difference[image.kept]
    bowl = precision[LEVELS]
    gain = bowl / (bowl[LEVELS] + (np.ptp(_shapes(basis)[:, 0]) / OWN_DEPTH_STOPS) ** 2)
    return precision - np.outer(gain, bowl), score - gain * score[LEVELS]


def _calibrated(precision: Floats, score: Floats, residuals: Floats) -> ToneLikelihood:
    """Scaled down if the units scatter more than their error bars allow."""
    covariance = np.linalg.inv(precision + np.eye(len(score)))
    ratio = np.sum(residuals @ covariance * residuals) / max(np.sum(covariance * precision), 1e-9)
    return ToneLikelihood(precision / max(ratio, 1), score / max(ratio, 1))


@lru_cache(maxsize=16)
def _shapes(basis: Basis) -> Floats:
    variances, blotches = np.linalg.eigh(smooth_covariance(basis, BLOTCH_STOPS, BLOTCH_LENGTH, 0))
    return np.hstack([lens_shapes(basis), (blotches * np.sqrt(variances))[:, -BLOTCHES:]])


def _channels(cells: Cells) -> Floats:
    return np.where(cells.usable, cells.brightness, 0.18)[..., None] * np.exp2(cells.chroma)


def _levels(shown: Floats) -> Floats:
    """The curve's basis for (..., channel) light: each channel counts by its share of it."""
    shares = shown / shown.sum(axis=-1, keepdims=True)
    return np.einsum("...c,...cl->...l", shares, tone_basis(shown)).astype(np.float32)
