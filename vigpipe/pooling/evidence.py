"""What a group of images says of its fall-off, as one Gaussian likelihood over a `Basis`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.estimators.gradient.noise import LIGHTING_STOPS, Pairs
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.trends import RADIAL_TRENDS
from vigpipe.pooling.basis import Basis
from vigpipe.pooling.field import loose_covariance, smooth_covariance

ROUNDS = 7
FREE_ROUNDS = 3
CLOSE = 0.01
CLOSEB = 0.0
LONE = np.ones(3)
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

    def wary(self) -> "Evidence":
        """With room for a bias that all the scenes share."""
        return self._widened(1 + (self.scenes - 1) / np.array(SCENES_ALIKE))

    def _widened(self, variances: Floats) -> "Evidence":
        """Error variances multiplied, for radial shapes, other trends and the rest in turn."""
        keep = np.eye(self.basis.size) / variances[2]
        for count, own, next_ in (RADIAL_TRENDS, *variances[:2]), (None, *variances[1:]):
            shapes = self.basis.trends[:, :count]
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
) -> tuple[Evidence, Floats]:
    """The evidence, and the smooth surface that the robust weights were set around.

    `shares` is less than 1 for near-duplicates. Images of one of `blocks` may err together.
    Weights favour the surface that they were set around, so the last rounds keep that surface
    near the `likeliest` one of the model in hand.
    """
    loose = _inverse(loose_covariance(basis))
    close = _inverse(smooth_covariance(basis, CLOSE, length=0.3, bowl=CLOSEB))
    surface, say = np.zeros(basis.size), shares
    for turn in range(ROUNDS):
        parts = [_of_image(pairs, basis, surface if turn else None) for pairs in images]
        precisions, scores = map(np.array, zip(*parts, strict=True))
        for _ in range(2):
            precision = np.tensordot(say.astype(np.float32), precisions, 1).astype(float)
            surface = np.linalg.solve(precision + loose, say @ scores)
            say = shares * _agreement(
                precisions, scores - precisions @ surface.astype(np.float32), basis, shares
            )
        if likeliest and FREE_ROUNDS <= turn + 1 < ROUNDS:
            precision = np.tensordot(say.astype(np.float32), precisions, 1).astype(float)
            guide = likeliest(Evidence(basis, precision, say @ scores, float(shares.sum())))
            surface = np.linalg.solve(precision + close, say @ scores + close @ guide)
    misfits = scores - precisions @ surface.astype(np.float32)

    precision = np.tensordot(say.astype(np.float32), precisions, 1).astype(float)
    evidence = Evidence(basis, precision, say @ scores, float(shares.sum()))
    # Near-duplicates err together, so their scatter adds up in full, not in quadrature.
    scatter = _dispersion(evidence, (say / np.sqrt(shares))[:, None] * misfits, evidence.scenes)
    if blocks is not None:
        by_block = np.zeros((blocks.max() + 1, basis.size))
        np.add.at(by_block, blocks, say[:, None] * misfits)
        scatter = np.maximum(scatter, _dispersion(evidence, by_block, len(by_block)))
    return evidence._widened(scatter), surface


def _of_image(pairs: Pairs, basis: Basis, expected: Floats | None) -> tuple[Floats, Floats]:
    """One image's precision and score, with its own lighting integrated out."""
    weights = pairs.trust
    if expected is not None:
        weights = pairs.weights(pairs.difference - basis.differences(pairs.layout, expected))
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


def _dispersion(evidence: Evidence, misfits: Floats, count: float) -> Floats:
    """Observed over predicted variance, for radial shapes, other trends and the rest."""
    basis, totals, sizes = evidence.basis, [0.0], [0]
    for shapes in basis.trends[:, :RADIAL_TRENDS], basis.trends, np.eye(basis.size)[:, 1:]:
        pulls = misfits @ shapes
        totals.append(np.sum(pulls @ _inverse(shapes.T @ evidence.precision @ shapes) * pulls))
        sizes.append(shapes.shape[1])
    observed = np.maximum(np.diff(totals) / np.diff(sizes), 0)
    return (observed * count * (count > 1) + MODEL_IMAGES * LONE) / (count - 1 + MODEL_IMAGES)


def _inverse(matrix: Floats) -> Floats:
    ridge = 1e-7 * np.trace(matrix) / len(matrix) + 1e-12
    return np.linalg.inv(matrix + ridge * np.eye(len(matrix)))
