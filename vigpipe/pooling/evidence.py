"""What a group of images says of its fall-off, as one Gaussian likelihood over a `Basis`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.estimators.gradient.noise import LIGHTING_STOPS, Pairs
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.trends import RADIAL_TRENDS
from vigpipe.pooling.basis import Basis
from vigpipe.pooling.field import loose_covariance, smooth_covariance

ROUNDS, FREE_ROUNDS = 7, 3
OVERSHOOT = 0.6
"""Reweighting creeps toward its answer, so each step is lengthened. Below 1 it stays stable."""
CLOSE_STOPS = 0.01
MOST_FOR_GIVE, LEAST_GIVE, NUDGE_STOPS = 24, 0.3, 0.02
TAIL = 6.0
"""Degrees of freedom of the Student distribution that whole images err by."""
MODEL_IMAGES = 2.0
"""The noise model's own error bars count as much as the scatter of this many images."""
SCENES_ALIKE = (np.inf, 8.0, 30.0)
"""An archive's scenes share a bias, such as a bright sky at the top, that no number of them
averages away. This is the most images' worth of evidence for radial shapes, for other broad
trends, and for finer detail."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """log likelihood(c) = score·c − c·precision·c / 2, for the loss c in stops."""

    basis: Basis
    precision: Floats
    score: Floats
    scenes: float
    """How many independent images it is worth."""

    def __add__(self, other: "Evidence") -> "Evidence":
        return replace(
            self, precision=self.precision + other.precision, score=self.score + other.score
        )

    def most_likely(self, prior_precision: Floats, prior_mean: Floats | None = None) -> Floats:
        pull = 0 if prior_mean is None else prior_precision @ prior_mean
        return np.linalg.solve(self.precision + prior_precision, self.score + pull)

    def wary(self) -> "Evidence":
        """With room for a bias that all the scenes share."""
        return self._widened(1 + (self.scenes - 1) / np.array(SCENES_ALIKE))

    def _widened(self, variances: Floats) -> "Evidence":
        """Error variances multiplied, for radial shapes, other trends and the rest in turn."""
        keep = np.eye(self.basis.size) / variances[2]
        nested = self.basis.trends[:, :RADIAL_TRENDS], self.basis.trends
        for shapes, own, next_ in zip(nested, variances, variances[1:], strict=False):
            pulled = self.precision @ shapes
            keep += (1 / own - 1 / next_) * pulled @ _inverse(shapes.T @ pulled) @ shapes.T
        precision = keep @ self.precision
        return replace(self, precision=(precision + precision.T) / 2, score=keep @ self.score)


def pool(
    images: Sequence[Pairs],
    basis: Basis,
    shares: Floats,
    blocks: Integers | None,
    likeliest: Callable[[Evidence], Floats] | None,
    start: Floats | None = None,
) -> tuple[Evidence, Floats]:
    """The evidence, and the smooth surface that the robust weights were set around.

    `shares` is less than 1 for near-duplicates. Images of one of `blocks` may err together.
    Weights favour the surface that they were set around, so the last rounds keep that surface
    near the `likeliest` one of the model in hand. A surface to `start` from saves the first rounds.
    """
    loose = _inverse(loose_covariance(basis))
    close = _inverse(smooth_covariance(basis, CLOSE_STOPS, length=0.3, bowl=0))
    surface: Floats = np.zeros(basis.size) if start is None else start
    say, scenes = shares, float(shares.sum())
    for turn in range(0 if start is None else FREE_ROUNDS, ROUNDS):
        last = surface if turn else None
        parts = [_of_image(pairs, basis, last) for pairs in images]
        precisions, scores = map(np.array, zip(*parts, strict=True))
        for again in True, False:
            total = np.tensordot(say.astype(np.float32), precisions, 1).astype(float)
            raw = Evidence(basis, total, say @ scores, scenes)
            misfits = scores - precisions @ raw.most_likely(loose / 10).astype(np.float32)
            if again:
                say = shares * _agreement(precisions, misfits, basis, shares)
        # Near-duplicates err together, so their scatter adds up in full, not in quadrature.
        scatter = _scatter(raw, (say / np.sqrt(shares))[:, None] * misfits)
        evidence = raw._widened(_tempered(scatter, scenes))
        if turn == ROUNDS - 1:
            break
        if likeliest and turn + 1 >= FREE_ROUNDS:
            surface = evidence.most_likely(close, likeliest(evidence))
        else:
            surface = evidence.most_likely(loose)
        if last is not None:
            surface += OVERSHOOT * (surface - last)

    # Weights that were set around the answer make the images look more unanimous than they are.
    scatter /= (give := _give(images, basis, surface)) ** 2
    variances = _tempered(scatter, scenes)
    if blocks is not None:
        by_block = np.zeros((blocks.max() + 1, basis.size))
        np.add.at(by_block, blocks, say[:, None] * misfits)
        variances = np.maximum(
            variances, _tempered(_scatter(raw, by_block) / give**2, len(by_block))
        )
    return raw._widened(variances), evidence.most_likely(loose)


def _of_image(pairs: Pairs, basis: Basis, expected: Floats | None) -> tuple[Floats, Floats]:
    """One image's precision and score, with its own lighting integrated out."""
    weights = pairs.trust
    if expected is not None:
        weights = pairs.weights(basis.plane(pairs.layout.shape, expected))
    precision = basis.gram(pairs.layout, weights)
    score = basis.project(pairs.layout, weights * pairs.difference)
    pulled = precision @ basis.trends.astype(np.float32)
    spread = np.linalg.inv(basis.trends.T @ pulled + np.diag(LIGHTING_STOPS**-2))
    precision -= pulled @ (spread @ pulled.T).astype(np.float32)
    return precision, score - pulled @ (spread @ (score @ basis.trends))


def _agreement(precisions: Floats, misfits: Floats, basis: Basis, shares: Floats) -> Floats:
    """Student weights, which fall for an image whose broad trends are unlike the others'."""
    if shares.sum() < 3:
        return np.ones(len(shares))
    shapes = basis.trends.astype(np.float32)
    count, pulls = shapes.shape[1], misfits @ shapes
    own = shapes.T @ (precisions @ shapes) + 1e-3 * np.eye(count)
    distance = np.einsum("it,it->i", pulls, np.linalg.solve(own, pulls[..., None])[..., 0])
    usual = max(float(np.median(distance)) / count, 0.3)
    return (TAIL + count) / (TAIL + distance / usual)


def _scatter(evidence: Evidence, misfits: Floats) -> Floats:
    """Observed over predicted variance, for radial shapes, other trends and the rest."""
    trends, totals, sizes = evidence.basis.trends, [], []
    for shapes in trends[:, :1], trends[:, :RADIAL_TRENDS], trends, np.eye(len(trends))[:, 1:]:
        pulls = misfits @ shapes
        totals.append(np.sum(pulls @ _inverse(shapes.T @ evidence.precision @ shapes) * pulls))
        sizes.append(shapes.shape[1])
    # Images that differ only in how deep their bowl is must not hide among the other radial shapes.
    radial = max(totals[0], totals[1] / RADIAL_TRENDS)
    return np.maximum([radial, *(np.diff(totals[1:]) / np.diff(sizes[1:]))], 0)


def _tempered(scatter: Floats, count: float) -> Floats:
    """The scatter of a few images says little, so it is drawn toward the noise model's."""
    return (scatter * count * min(count - 1, 1) + MODEL_IMAGES) / (count - 1 + MODEL_IMAGES)


def _give(images: Sequence[Pairs], basis: Basis, surface: Floats) -> float:
    """The loss's curvature over its weights' sum: how much of an error one round takes back."""
    curvature = total = 1e-12
    for pairs in images[:MOST_FOR_GIVE]:
        loss, bowl = (
            basis.plane(pairs.layout.shape, each) for each in (surface, basis.trends[:, 0])
        )
        per_stop = pairs.layout.differences(bowl)
        under, over = (
            pairs.weights(tried) * (pairs.difference - pairs.layout.differences(tried)) @ per_stop
            for tried in (loss - NUDGE_STOPS * bowl, loss + NUDGE_STOPS * bowl)
        )
        curvature += float(under - over) / (2 * NUDGE_STOPS)
        total += float(pairs.weights(loss) @ per_stop**2)
    return float(np.clip(curvature / total, LEAST_GIVE, 1))


def _inverse(matrix: Floats) -> Floats:
    ridge = 1e-7 * np.trace(matrix) / len(matrix) + 1e-12
    return np.linalg.inv(matrix + ridge * np.eye(len(matrix)))
