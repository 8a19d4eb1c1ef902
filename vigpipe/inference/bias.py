"""What a whole archive's scenes can fake, and so how far each kind of evidence is to be believed.

Skies are on top, ground looks brighter away from the sun, and subjects sit in the middle. No number
of images averages that away. A camera's lens is nearly centred and round, so for a camera such
shapes are allowed for, and not corrected. A microscope's illumination can be anything.
"""

from functools import lru_cache

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.overlaps import Points
from vigpipe.inference.field import loose_precision, smooth_covariance
from vigpipe.inference.likelihood import Likelihood, Variances
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import radius
from vigpipe.optics.splines import radial_basis
from vigpipe.optics.trends import RADIAL_TRENDS

SCENES_STOPS = np.array([0, 0, 0, 0.4, 0.4, 0.2, 0.2, 0.3, 0.3])
"""How much of each trend a camera's scenes may share. Real archives showed tilts of 0.2 to 0.7."""
SURFACES_STOPS = np.array([0.04, 0.04, 0.02, 0.25, 0.25, 0.08, 0.08, 0.08, 0.08])
"""The same in overlaps, since a surface's brightness depends on the angle that it is seen from.
By trial on real surveys, of which a sunlit forest showed a tilt of 0.4."""
UNEVEN_STOPS, DETAIL_LENGTH = 0.08, 0.35
"""The size and length of blotches that either may share, such as the sun's hot spot. By trial."""
BLEACHED_STOPS = 0.03
"""By trial on one real mosaic."""
DETAIL_SHARE = 0.25
"""Finer shapes err by this share of what the corner loss does. By judgement."""
TURNED_SHARE, LEFT_IF_TURNED = 0.2, 0.25
"""With this share of its pairs turned, a survey has this much of the sun's side left."""
PLACE_STOPS = 0.3
"""How far the gradients of one place miss the corner loss: the RMS over eight real archives."""
EVEN_SCENES_STOPS, FEWEST_SLIDES = 0.09, 5
"""Slides are lit evenly, so their frames' own corner losses lie within this of each other.
Everyday photos spread by 0.15 or more."""
GREENER_STOPS, PURE_STOPS = 0.3, 2.5
"""Green over red, and the strongest channel over the weakest. By judgement."""


def is_camera(sample: Sample, spread_stops: float) -> bool:
    """Untagged pictures are photos, unless they are as evenly lit as stained slides are."""
    if sample.tagged_camera or sample.has_perspective:
        return True
    is_even = spread_stops < EVEN_SCENES_STOPS and sample.shares.sum() >= FEWEST_SLIDES
    return sample.is_picture and not (sample.moved or (is_even and not _is_outdoors(sample)))


def _is_outdoors(sample: Sample) -> bool:
    """Crops and clear skies are even too. But their brightest parts are green or blue, where a
    slide's are white or stained pink, and a fluorescent one's are of one pure colour."""
    tints = [
        cells.chroma[cells.brightness >= np.quantile(cells.brightness, 0.95)].mean(axis=0)
        for cells in sample.usable.values()
    ]
    if len(tint := np.median(tints, axis=0)) != 3:
        return False
    red, green, _ = tint
    return bool(green - red > GREENER_STOPS and np.ptp(tint) < PURE_STOPS)


def of_photos(likelihood: Likelihood) -> Likelihood:
    """A camera's gradients, with room for all that is not round."""
    basis = likelihood.basis
    return likelihood.with_nuisance(np.hstack([basis.trends * SCENES_STOPS, _uneven(basis)]))


def of_surfaces(likelihood: Likelihood, points: Points) -> Likelihood:
    """A camera's overlaps, with room for surfaces that are not matt."""
    basis = likelihood.basis
    sunny = np.interp(points.turned, (0, TURNED_SHARE), (1, LEFT_IF_TURNED))
    spreads = SURFACES_STOPS * np.where(np.arange(len(SURFACES_STOPS)) < RADIAL_TRENDS, 1, sunny)
    return likelihood.with_nuisance(np.hstack([basis.trends * spreads, _uneven(basis)]))


def of_tiles(likelihood: Likelihood) -> Likelihood:
    """A stage's overlaps. A strip that was lit twice has bleached, which looks like a tilt."""
    basis = likelihood.basis
    blotches = np.linalg.cholesky(smooth_covariance(basis, BLEACHED_STOPS, DETAIL_LENGTH, bowl=0))
    return likelihood.with_nuisance(np.hstack([basis.trends * BLEACHED_STOPS, blotches]))


def beside_overlaps(scenes: Likelihood, overlaps: Likelihood, error_stops: float) -> Likelihood:
    """The scenes' evidence, which may miss the corner loss by `error_stops`, and the rest in step.

    Where it disagrees with the overlaps by z standard errors, its variance grows by z².
    """
    basis = scenes.basis
    detail = np.linalg.cholesky(smooth_covariance(basis, DETAIL_SHARE, DETAIL_LENGTH, bowl=0))
    radial = basis.trends[:, :RADIAL_TRENDS]
    scenes = scenes.with_nuisance(error_stops * np.hstack([radial, detail]))
    both = (scenes + overlaps).posterior_mean(loose_precision(basis))
    ours, theirs, squares = scenes.less(both), overlaps.less(both), []
    for shape in basis.trends.T:
        (one, error), (other, other_error) = ours.along(shape), theirs.along(shape)
        squares.append(max((one - other) ** 2 / (error**2 + other_error**2), 1))
    round_, others = max(squares[:RADIAL_TRENDS]), max(squares[RADIAL_TRENDS:])
    return scenes.inflated(Variances(round_, others, max(round_, others)))


@lru_cache(maxsize=16)
def _uneven(basis: Basis) -> Floats:
    """(coefficient, shape): smooth blotches, less whatever depends on the radius alone."""
    blotches = basis.to_values @ np.linalg.cholesky(
        smooth_covariance(basis, UNEVEN_STOPS, DETAIL_LENGTH, 0)
    )
    rings = radial_basis(radius(basis.grid.x, basis.grid.y).ravel())
    rings = np.c_[rings, np.ones(len(rings))]
    return basis.to_coefficients @ (blotches - rings @ np.linalg.lstsq(rings, blotches)[0])
