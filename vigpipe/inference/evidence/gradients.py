"""Evidence from gradients: nearby points of a scene are equally bright on average.

So a pair of cells differs by the fall-off, the scene's smooth lighting and heavy-tailed noise:
d = D (c + T t) + e. Iteratively reweighted least squares (Holland and Welsch 1977) makes that
Gaussian around the answer, and the images' own scatter sets the error bars (White 1980).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from vigpipe.features.gradient.noise import LIGHTING_STOPS, Pairs
from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.scatter import scatter_ratios, shrunk, student_weights
from vigpipe.inference.field import lens_shapes, loose_precision, smooth_covariance
from vigpipe.inference.likelihood import Likelihood, Variances, ridge_inverse
from vigpipe.inference.priors import prior_for
from vigpipe.inference.radial import knot_shapes
from vigpipe.inference.scenes import own_lighting
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.geometry import Geometry
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.runtime.parallel import parallel_map

ROUNDS, OVER_RELAXATION = 7, 0.6
"""Reweighting creeps toward its answer, so each step is lengthened. Below 1 it stays stable."""
ATTENUATION = 0.12
"""A pair looks smoother, and is trusted more, where the scene's slope cancels the lens's. So an
image understates a loss by this many of its standard errors: the figure at which 800 everyday
photos under measured lenses come out unbiased."""
LEAST_CURVATURE = 0.3
"""The floor of `_curvature_ratio`, and about what everyday photos have."""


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
    start: Floats | None = None,
    *,
    of_lens: bool = False,
    of_photos: bool = False,
) -> tuple[Likelihood, Floats]:
    """The likelihood, and the smooth surface that fits it best.

    `shares` is less than 1 for views of one scene. Images of one of `blocks` may err together.
    A surface to `start` from saves the first rounds. With `of_lens`, the pairs are weighed around
    a round curve if one will do, which keeps a few images from confirming their own lighting.
    `of_photos` is for a camera that tags name: each scene then has more lighting of its own.
    """
    loose = loose_precision(basis)
    lighting = own_lighting() if of_photos else LIGHTING_STOPS
    surface, weights = start, shares
    for turn in range(0 if start is None else ROUNDS // 2, ROUNDS):
        check_for_stop()
        each = partial(image_likelihood, basis=basis, around=surface, lighting=lighting)
        precisions, scores = map(np.array, zip(*parallel_map(each, images), strict=True))
        if of_photos and surface is not None:
            pulls = precisions @ surface.astype(np.float32)
            scores += ATTENUATION * pulls / np.sqrt(1 + np.abs(pulls @ surface))[:, None]
        latest = _reweigh(precisions, scores, basis, shares, weights)
        weights, scatter = latest.weights, _scatter_of_images(latest, shares)
        likelihood = latest.total.inflated(shrunk(scatter, latest.total.scenes))
        if turn == ROUNDS - 1:
            break
        step_to = _round_or_free(likelihood) if of_lens else likelihood.posterior_mean(loose)
        surface = step_to if surface is None else step_to + OVER_RELAXATION * (step_to - surface)

    assert surface is not None
    total, curvature = latest.total, _curvature_ratio(images, basis, surface)
    if of_lens:
        # Weights favour the surface that they were set around, and so the prior that it came from.
        # A Newton step of the robust cost takes that out, or else a lens's groups would add it up.
        total = replace(total, score=total.score + (1 / curvature - 1) * total.less(surface).score)
    total = total.inflated(_sandwich(latest, scatter, blocks, curvature))
    return total, likelihood.posterior_mean(loose)


def image_likelihood(
    pairs: Pairs, basis: Basis, around: Floats | None, lighting: Floats = LIGHTING_STOPS
) -> tuple[Floats, Floats]:
    """One image's precision and score, with its own lighting t ~ N(0, L) integrated out.

    With A = Dᵀ W D, the precision is A − A T (Tᵀ A T + L⁻¹)⁻¹ Tᵀ A: a Schur complement.
    """
    weights = pairs.trust
    if around is not None:
        weights = pairs.weights(basis.plane(pairs.layout.shape, around))
    precision = basis.gram(pairs.layout, weights)
    score = basis.project(pairs.layout, weights * pairs.difference)
    pulled = precision @ basis.trends.astype(np.float32)
    own = np.linalg.inv(basis.trends.T @ pulled + np.diag(lighting**-2))
    precision -= pulled @ (own @ pulled.T).astype(np.float32)
    return precision, score - pulled @ (own @ (score @ basis.trends))


def _round_or_free(likelihood: Likelihood) -> Floats:
    """The posterior mean, if each of `_lens_priors` is as likely beforehand."""
    means, logs = [], []
    for mean, precision, log_determinant in _lens_priors(likelihood.basis):
        left, system = likelihood.less(mean).score, likelihood.precision + precision
        move = np.linalg.solve(system, left)
        fit = (likelihood.score + left) @ mean + left @ move
        logs.append((fit + log_determinant - np.linalg.slogdet(system)[1]) / 2)
        means.append(mean + move)
    return np.exp(logs - np.logaddexp.reduce(logs)) @ np.array(means)


@lru_cache(maxsize=16)
def _lens_priors(basis: Basis) -> list[tuple[Floats, Floats, float]]:
    """The mean, precision and its log determinant: of round lenses at twice their spread, of any
    surface, and of one that is as deep as a lamp or a tube can make it."""
    mean, covariance = prior_for("auto").moments()
    rings, shapes = knot_shapes(basis, Geometry()), lens_shapes(basis)
    detail = smooth_covariance(basis, 0.01, length=0.3, bowl=0)
    precisions = (
        ridge_inverse(4 * rings @ covariance @ rings.T + detail),
        loose_precision(basis),
        ridge_inverse(9 * shapes @ shapes.T + detail),
    )
    return [(rings @ mean, each, np.linalg.slogdet(each)[1]) for each in precisions]


def _reweigh(
    precisions: Floats, scores: Floats, basis: Basis, shares: Floats, last_weights: Floats
) -> _Round:
    """Weigh the images around their sum."""

    def summed(weights: Floats) -> _Round:
        precision = np.tensordot(weights.astype(np.float32), precisions, 1).astype(float)
        total = Likelihood(basis, precision, weights @ scores, float(shares.sum()))
        best = total.posterior_mean(loose_precision(basis) / 10).astype(np.float32)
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
    curvature, total, step = 1e-12, 1e-12, 0.02
    for pairs in images[:24]:  # enough for a mean
        loss = basis.plane(pairs.layout.shape, surface)
        bowl = basis.plane(pairs.layout.shape, basis.trends[:, 0])
        per_stop = pairs.layout.differences(bowl)
        under, over = (
            pairs.weights(tried) * (pairs.difference - pairs.layout.differences(tried)) @ per_stop
            for tried in (loss - step * bowl, loss + step * bowl)
        )
        curvature += float(under - over) / (2 * step)
        total += float(pairs.weights(loss) @ per_stop**2)
    return float(np.clip(curvature / total, LEAST_CURVATURE, 1))
