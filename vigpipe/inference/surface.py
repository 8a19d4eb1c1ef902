"""One lens's fall-off over focal length and aperture: a Gaussian process over a few curve shapes.

The losses at the knots are k = m + F w + e at each setting. The mean m is the usual lens's, w is
standard normal and common to all settings, and e is the setting's own. Evidence from scenes sees
k + U z, with one z for each archive. Each e is integrated out by itself, and w and z are few, so
the cost is linear in the settings (Snelson and Ghahramani 2006).

`scripts/fit_lens_prior.py` fits the shapes and the kernel to measured lenses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vigpipe.inference.likelihood import TAIL
from vigpipe.inference.priors import NONE_SHARE, fitted_numbers, wiggles
from vigpipe.optics.arrays import Floats, Integers

SCALES = np.array([0.3, 0.55, 1.0, 1.8])
"""How much more a lens may vary than the usual one. The evidence weighs these."""
MOST_RANK = 64
"""Of each shape's kernel. What that leaves, which is little, counts as each setting's own."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Gaussian likelihoods of the losses at `RADIAL_KNOTS`, along the first axis."""

    setting: Integers
    precision: Floats
    score: Floats
    effects: Floats
    """(observation, knot, z): what the archives' scenes add to the losses that it sees."""
    scenes: Floats


class Surface(NamedTuple):
    """A mixture of Gaussians for each setting, with the same weights for all."""

    weights: Floats
    means: Floats
    """(component, setting, knot)."""
    covariances: Floats
    effects: Floats
    """(component, z)."""


def fit_surface(places: Floats, seen: Observations, *, may_be_none: bool = True) -> Surface:
    """At each of (setting, 2) `places`. One with no observation is predicted.

    Each round mends two things from the last. A lens varies most where it loses most. And an
    observation far from the rest gets the weight of a Student distribution (Lange et al. 1989),
    whose tail is the lighter the more scenes it has.
    """
    usual, factors, own = _prior(places)
    odds = np.log([(1 - NONE_SHARE) / len(SCALES)] * len(SCALES) + [NONE_SHARE] * may_be_none)
    main = np.array(fitted_numbers()["surface"]["shapes"])[:, :2]
    freedom = TAIL / 2 * np.sqrt(seen.scenes)
    weights, local = np.ones(len(seen.score)), np.ones((len(places), 1, 1))
    for _ in range(3):
        priors = [(usual, scale * local * factors, (scale * local) ** 2 * own) for scale in SCALES]
        priors += [(0 * usual, factors[..., :0], 0 * own)] * may_be_none
        logs, *parts = zip(*(_solve(*prior, seen, weights) for prior in priors), strict=True)
        logs = odds + logs
        surface = Surface(np.exp(logs - np.logaddexp.reduce(logs)), *map(np.array, parts))

        losses = np.tensordot(surface.weights, surface.means, 1)
        depth = (np.maximum(losses[:, -1], 0) + 0.2) / (usual[:, -1] + 0.2)
        local = np.sqrt(depth / depth[seen.setting].mean())[:, None, None]
        shown = losses[seen.setting] + seen.effects @ (surface.weights @ surface.effects)
        pulls = (seen.score - _times(seen.precision, shown)) @ main
        spreads = np.linalg.pinv(main.T @ seen.precision @ main, hermitian=True)
        distances = np.sum(pulls * _times(spreads, pulls), axis=1)
        weights = (freedom + main.shape[1]) / (freedom + distances)
    return surface


def _solve(
    usual: Floats, factors: Floats, own: Floats, seen: Observations, weights: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """The log marginal likelihood, each setting's mean and covariance, and the mean of z."""

    def by_setting(values: Floats) -> Floats:
        total = np.zeros((len(usual), *values.shape[1:]))
        np.add.at(total, seen.setting, values)
        return total

    def flat(values: Floats) -> Floats:
        return values.reshape(len(values) * values.shape[1], values.shape[2])

    precisions, scores = weights[:, None, None] * seen.precision, weights[:, None] * seen.score
    misfits, pulled = scores - _times(precisions, usual[seen.setting]), precisions @ seen.effects
    precision, misfit, rank = by_setting(precisions), by_setting(misfits), factors.shape[2]

    # The normal equations of θ = (w, z), first as if no setting had a part of its own.
    design = np.pad(factors, [(0, 0), (0, 0), (0, seen.effects.shape[2])])
    cross = np.concatenate([precision @ factors, by_setting(pulled)], axis=2)
    system = flat(design).T @ flat(cross)
    system[rank:, :rank] = system[:rank, rank:].T
    system[rank:, rank:] = flat(seen.effects).T @ flat(pulled)
    pull = misfit.ravel() @ flat(design)
    pull[rank:] = misfits.ravel() @ flat(seen.effects)

    # Then each e is eliminated: given θ, it has the covariance `left`.
    own_system = np.eye(own.shape[1]) + own @ precision
    left = np.linalg.solve(own_system, own)
    absorbed, own_move = left @ cross, _times(left, misfit)
    system += np.eye(len(pull)) - flat(cross).T @ flat(absorbed)
    pull -= own_move.ravel() @ flat(cross)
    covariance = np.linalg.inv(system)
    theta, design = covariance @ pull, design - absorbed

    fit = np.sum((scores + misfits) * usual[seen.setting]) + np.sum(misfit * own_move)
    occam = np.linalg.slogdet(own_system)[1].sum() + np.linalg.slogdet(system)[1]
    spreads = left + (flat(design) @ covariance).reshape(design.shape) @ design.mT
    means = usual + own_move + design @ theta
    return (fit + pull @ theta - occam) / 2, means, spreads, theta[rank:]


def _prior(places: Floats) -> tuple[Floats, Floats, Floats]:
    """For each setting: m, F, and the covariance of e."""
    numbers = fitted_numbers()["surface"]
    shapes = np.array(numbers["shapes"])
    factors, own = [], np.tile(wiggles(1.0), (len(places), 1, 1))
    for shape, parameters in zip(shapes.T, np.array(numbers["kernels"]), strict=True):
        root, left = _low_rank(places, parameters)
        factors.append(shape[:, None] * root[:, None])
        own += (left + own_variance(places, parameters))[:, None, None] * np.outer(shape, shape)
    return trend(places) @ np.array(numbers["trend"]) @ shapes.T, np.dstack(factors), own


def _low_rank(places: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """A pivoted Cholesky factor of the kernel, and the variance that it leaves at each place."""
    root, left = np.zeros((len(places), 0)), kernel(places, places, parameters)
    enough = own_variance(places, parameters) / 4
    while root.shape[1] < MOST_RANK and (left > enough).any():
        at = np.argmax(left / enough)
        column = (kernel(places, places[at], parameters) - root @ root[at]) / np.sqrt(left[at])
        root, left = np.c_[root, column], np.maximum(left - column**2, 0)
    return root, left


def place(focal_lengths: Floats, apertures: Floats) -> Floats:
    """(setting, 2) logarithms. What is unknown is the same throughout a lens."""
    return np.log2(
        np.stack([focal_lengths + (focal_lengths == 0), apertures + 4 * (apertures == 0)], 1)
    )


def trend(places: Floats) -> Floats:
    """Any lens darkens as it is opened: the mean is linear in 1 / f-number."""
    return np.stack([np.ones(len(places)), np.minimum(np.exp2(-places[:, 1]), 1)], axis=1)


def kernel(one: Floats, other: Floats, parameters: Floats) -> Floats:
    """A level, a curve along each axis, and their interplay, for places that broadcast."""
    level, zoom, iris, both, _, zoom_length, iris_length, fading = parameters
    apart = np.abs(one - other) * np.sqrt(3) / (zoom_length, iris_length)
    along_zoom, along_iris = np.moveaxis((1 + apart) * np.exp(-apart), -1, 0)
    varying = _wide_open(one, fading) * _wide_open(other, fading) * along_iris
    return level**2 + zoom**2 * along_zoom + varying * (iris**2 + both**2 * along_zoom)


def own_variance(places: Floats, parameters: Floats) -> Floats:
    *_, alone, _, _, fading = parameters
    return (alone * _wide_open(places, fading)) ** 2


def _wide_open(places: Floats, fading: float) -> Floats:
    """Lenses differ most at wide apertures. This is 1 at f/4."""
    return np.exp2(-fading * np.clip(places[..., 1] - 2, -2, 2))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
