"""Evidence from gradients: nearby points of a scene are equally bright on average.

So a pair of cells differs by the fall-off, the scene's smooth lighting and heavy-tailed noise:
d = D (c + T t) + e. Iteratively reweighted least squares (Holland and Welsch 1977) makes that
Gaussian around the answer, and the images' own scatter sets the error bars (White 1980).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vigpipe.features.gradient.noise import LIGHTING_STOPS, Pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.scatter import scatter_ratios, shrunk, student_weights
from vigpipe.inference.field import loose_precision, smooth_covariance
from vigpipe.inference.likelihood import Likelihood, Variances, ridge_inverse
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.runtime.parallel import parallel_map

ROUNDS, FREE_ROUNDS = 7, 3
"""Of reweighting, and how many of them follow no model. By trial."""
OVER_RELAXATION = 0.6
"""Reweighting creeps toward its answer, so each step is lengthened. Below 1 it stays stable."""
CLOSE_STOPS = 0.01
"""How far from the model's fit the last rounds may stray. By trial."""
CURVATURE_IMAGES, CURVATURE_STEP_STOPS, LEAST_CURVATURE = 24, 0.02, 0.3
"""The sample, finite difference and floor of `_curvature_ratio`. By judgement."""


@dataclass(frozen=True, eq=False)
class _Round:
    """The sum over the images, with the pairs weighed around one surface."""

    total: Likelihood
    weights: Floats
    """Of each image."""
    residuals: Floats
    """(image, coefficient): each image's score at the best fit to all."""


def gradient_likelihood(
    images: Sequence[Pairs],
    basis: Basis,
    shares: Floats,
    blocks: Integers | None = None,
    fit_model: Callable[[Likelihood], Floats] | None = None,
    start: Floats | None = None,
) -> tuple[Likelihood, Floats]:
    """The likelihood, and the smooth surface that fits it best.

    `shares` is less than 1 for views of one scene. Images of one of `blocks` may err together.
    Weights favour the surface that they were set around, so the last rounds keep that surface
    near what `fit_model` makes of it. A surface to `start` from saves the first rounds.
    """
    loose = loose_precision(basis)
    close = ridge_inverse(smooth_covariance(basis, CLOSE_STOPS, length=0.3, bowl=0))
    surface, weights = start, shares
    for turn in range(0 if start is None else FREE_ROUNDS, ROUNDS):
        check_for_stop()
        latest = _reweigh(images, basis, surface, shares, weights, loose)
        weights, scatter = latest.weights, _scatter_of_images(latest, shares)
        likelihood = latest.total.inflated(shrunk(scatter, latest.total.scenes))
        if turn == ROUNDS - 1:
            break
        if fit_model and turn + 1 >= FREE_ROUNDS:
            step_to = likelihood.posterior_mean(close, fit_model(likelihood))
        else:
            step_to = likelihood.posterior_mean(loose)
        surface = step_to if surface is None else step_to + OVER_RELAXATION * (step_to - surface)

    assert surface is not None
    variances = _sandwich(latest, scatter, blocks, _curvature_ratio(images, basis, surface))
    return latest.total.inflated(variances), likelihood.posterior_mean(loose)


def image_likelihood(pairs: Pairs, basis: Basis, around: Floats | None) -> tuple[Floats, Floats]:
    """One image's precision and score, with its own lighting t ~ N(0, L) integrated out.

    With A = Dᵀ W D, the precision is A − A T (Tᵀ A T + L⁻¹)⁻¹ Tᵀ A: a Schur complement.
    """
    weights = pairs.trust
    if around is not None:
        weights = pairs.weights(basis.plane(pairs.layout.shape, around))
    precision = basis.gram(pairs.layout, weights)
    score = basis.project(pairs.layout, weights * pairs.difference)
    pulled = precision @ basis.trends.astype(np.float32)
    lighting = np.linalg.inv(basis.trends.T @ pulled + np.diag(LIGHTING_STOPS**-2))
    precision -= pulled @ (lighting @ pulled.T).astype(np.float32)
    return precision, score - pulled @ (lighting @ (score @ basis.trends))


def _reweigh(
    images: Sequence[Pairs],
    basis: Basis,
    around: Floats | None,
    shares: Floats,
    last_weights: Floats,
    prior_precision: Floats,
) -> _Round:
    """Weigh the pairs around a surface, and then the images around their sum."""
    parts = parallel_map(lambda pairs: image_likelihood(pairs, basis, around), images)
    precisions, scores = map(np.array, zip(*parts, strict=True))

    def summed(weights: Floats) -> _Round:
        precision = np.tensordot(weights.astype(np.float32), precisions, 1).astype(float)
        total = Likelihood(basis, precision, weights @ scores, float(shares.sum()))
        best = total.posterior_mean(prior_precision / 10).astype(np.float32)
        return _Round(total, weights, scores - precisions @ best)

    residuals = summed(last_weights).residuals
    if shares.sum() < 3:  # of two, neither is the odd one
        return summed(shares)
    return summed(shares * student_weights(precisions, residuals, basis.trends))


def _sandwich(
    latest: _Round, scatter: Floats, blocks: Integers | None, curvature: float
) -> Variances:
    """The variance inflation, by the scatter of images or of blocks, whichever is larger."""
    variances = shrunk(scatter / curvature**2, latest.total.scenes)
    if blocks is None:
        return variances
    by_block = np.zeros((blocks.max() + 1, latest.total.basis.size))
    np.add.at(by_block, blocks, latest.weights[:, None] * latest.residuals)
    of_blocks = shrunk(scatter_ratios(latest.total, by_block) / curvature**2, len(by_block))
    return Variances(*np.maximum(variances, of_blocks))


def _scatter_of_images(latest: _Round, shares: Floats) -> Floats:
    """Views of one scene err together, so their scatter adds up in full, not in quadrature."""
    return scatter_ratios(
        latest.total, (latest.weights / np.sqrt(shares))[:, None] * latest.residuals
    )


def _curvature_ratio(images: Sequence[Pairs], basis: Basis, surface: Floats) -> float:
    """E ψ′ / E w: the robust cost's true curvature over that of its weighted squares (Huber 1981).

    Weights that were set around the answer make the images look this much more unanimous.
    """
    curvature = total = 1e-12
    for pairs in images[:CURVATURE_IMAGES]:
        loss = basis.plane(pairs.layout.shape, surface)
        bowl = basis.plane(pairs.layout.shape, basis.trends[:, 0])
        per_stop = pairs.layout.differences(bowl)
        under, over = (
            pairs.weights(tried) * (pairs.difference - pairs.layout.differences(tried)) @ per_stop
            for tried in (loss - CURVATURE_STEP_STOPS * bowl, loss + CURVATURE_STEP_STOPS * bowl)
        )
        curvature += float(under - over) / (2 * CURVATURE_STEP_STOPS)
        total += float(pairs.weights(loss) @ per_stop**2)
    return float(np.clip(curvature / total, LEAST_CURVATURE, 1))
