"""What an archive's scenes share, as one random effect.

Skies are on top, ground looks brighter away from the sun, and subjects sit in the middle. No number
of images averages that away. So the scenes show c + s U z, where c is the lens's loss, U holds a
few broad shapes, z is standard normal, and the size s is the archive's own. A camera's lens is
round, so what its scenes show that is not round tells s, and so does a disagreement with overlaps.

`scripts/fit_scene_effect.py` fits the spread of each shape to real archives.
"""

import json
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.inference.field import loose_precision, smooth_covariance
from vigpipe.inference.likelihood import Likelihood, ridge_inverse
from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import Grid, radius
from vigpipe.optics.splines import RADIAL_KNOTS, radial_basis
from vigpipe.optics.trends import RADIAL_TRENDS, TREND_SPREAD_STOPS, trends

SIZES = 2.0 ** np.arange(-4, 1)
"""The values of s that the evidence weighs."""
UNTOLD_SIZE = 0.5
"""What s is at least for a camera's round shapes, of which the others tell only so much."""
OWN_SIZE = 0.6
"""What s is for the lighting that each of a camera's scenes has by itself. By trial."""
SUNNY = 2.0
"""No camera's lens is lopsided, so such shapes get this much more room, as a low sun needs."""
OVERLAPS_STOPS = np.array([0.04, 0.04, 0.02, 0.25, 0.25, 0.08, 0.08, 0.08, 0.08])
"""The trends that a camera's overlaps may share, since a surface's brightness depends on the angle
that it is seen from. By trial on real surveys, of which a sunlit forest showed a tilt of 0.4."""
TURNED_SHARE = 0.2
"""With this share of its pairs turned, a survey has a quarter of the sun's side left. By trial."""
BLEACHED_STOPS = 0.03
"""A strip of a stage's tile that was lit twice has bleached. By trial on one real mosaic."""


@cache
def fitted_spreads() -> Floats:
    """Of each of `shapes`, in stops, at a size of 1."""
    return np.array(json.loads(files(__package__).joinpath("scenes.json").read_text())["spreads"])


def own_lighting() -> Floats:
    """The spread of each trend in the light of one of a camera's scenes."""
    return OWN_SIZE * fitted_spreads()[: len(TREND_SPREAD_STOPS)]


def lopsided_spreads() -> Floats:
    """The room that a camera's scenes get in the shapes that are not round."""
    return SUNNY * fitted_spreads()[RADIAL_TRENDS:]


@lru_cache(maxsize=16)
def shapes(basis: Basis) -> Floats:
    """(coefficient, shape): the trends, and then the next three pairs that are not round."""
    z = (basis.grid.x + 1j * basis.grid.y).reshape(-1, 1)
    finer = np.hstack([z**3, z**2 * np.abs(z) ** 2, z**4])
    return np.hstack([basis.trends, basis.to_coefficients @ np.hstack([finer.real, finer.imag])])


def round_shapes() -> Floats:
    """(knot, shape): the first of `shapes`, as losses at `RADIAL_KNOTS`."""
    # Along the frame's diagonal, the distance from the middle is the radius.
    return np.einsum("iit->it", trends(Grid(RADIAL_KNOTS, RADIAL_KNOTS, 1.0)))[:, :RADIAL_TRENDS]


def with_scene_effect(
    scenes: Likelihood, overlaps: Likelihood | None, *, camera: bool
) -> Likelihood:
    """The scenes' evidence on the lens, with what they share integrated out.

    With no overlaps, only the prior on lenses could tell the round shapes from the lens, and it
    would bend an unusual lens to a usual one. So those are left for `corner_doubt_stops`.
    """
    spreads, basis = _spreads(scenes, overlaps, camera), scenes.basis
    shared = (shapes(basis) * spreads)[:, 0 if overlaps else RADIAL_TRENDS :]
    return scenes.with_nuisance(np.hstack([shared, _blotches(basis, spreads[-1])]))


def corner_doubt_stops(scenes: Likelihood, *, camera: bool) -> float:
    """The standard deviation of the bowl that the scenes share, where nothing overlaps."""
    return float(_spreads(scenes, None, camera)[0])


def with_round_effect(scenes: Likelihood) -> Likelihood:
    """For a free field: its shape is taken as the scenes show it, and only its depth is doubted."""
    shared = shapes(scenes.basis) * _spreads(scenes, None, camera=False)
    return scenes.with_nuisance(shared[:, :RADIAL_TRENDS])


def _spreads(scenes: Likelihood, overlaps: Likelihood | None, camera: bool) -> Floats:
    """How much of each shape to allow for, in stops."""
    basis, spreads = scenes.basis, fitted_spreads()
    precision, score = np.zeros((len(spreads), len(spreads))), np.zeros(len(spreads))
    if camera or overlaps:  # else any shape may be the illumination's
        lens = _round_precision(basis) if camera else loose_precision(basis)
        both, pulled = scenes + overlaps if overlaps else scenes, scenes.precision @ shapes(basis)
        gain = np.linalg.solve(both.precision + lens, pulled).T
        precision = shapes(basis).T @ pulled - gain @ pulled
        score = scenes.score @ shapes(basis) - gain @ both.score
    spreads = posterior_spreads(precision, score, spreads, camera=camera)
    return np.r_[spreads[:RADIAL_TRENDS], lopsided_spreads()] if camera else spreads


def posterior_spreads(precision: Floats, score: Floats, spreads: Floats, *, camera: bool) -> Floats:
    """The root mean square of `spreads` times s."""
    logs, roots = weigh_sizes(precision, score, spreads, camera=camera)
    return np.sqrt(np.exp(logs - np.logaddexp.reduce(logs)) @ roots**2)


def weigh_sizes(
    precision: Floats, score: Floats, spreads: Floats, *, camera: bool
) -> tuple[Floats, Floats]:
    """For each of `SIZES`: ln p(evidence, s) up to a constant, and the spreads at that size.

    Before any evidence, a camera's archive may have any size. A specimen lies anywhere under a
    microscope, so there each size is about a third as likely as the one below.
    """
    untold = camera * UNTOLD_SIZE * (np.arange(len(spreads)) < RADIAL_TRENDS)
    roots = np.hypot(SIZES[:, None], untold) * spreads
    system = np.eye(len(score)) + roots[:, :, None] * precision * roots[:, None]
    pulls = roots * score
    fit = np.sum(pulls * np.linalg.solve(system, pulls[..., None])[..., 0], axis=1)
    return (fit - np.linalg.slogdet(system)[1]) / 2 - (0 if camera else 1.5) * np.log(SIZES), roots


def with_overlap_effect(overlaps: Likelihood, turned: float, *, camera: bool) -> Likelihood:
    """Overlaps have a small effect of their own. `turned` is the share of pairs that turn."""
    basis, spreads = overlaps.basis, np.full(len(OVERLAPS_STOPS), BLEACHED_STOPS)
    if camera:
        spreads = OVERLAPS_STOPS.copy()
        spreads[RADIAL_TRENDS:] *= np.interp(turned, (0, TURNED_SHARE), (1, 1 / 4))
    blotches = _blotches(basis, OVERLAPS_STOPS[-1] if camera else BLEACHED_STOPS)
    return overlaps.with_nuisance(np.hstack([basis.trends * spreads, blotches]))


@lru_cache(maxsize=16)
def _round_precision(basis: Basis) -> Floats:
    """A prior that leaves room for any round lens."""
    rings = basis.to_coefficients @ _rings(basis) * TREND_SPREAD_STOPS[0]
    return ridge_inverse(rings @ rings.T)


def _blotches(basis: Basis, stops: float) -> Floats:
    return stops * _unit_blotches(basis)


@lru_cache(maxsize=16)
def _unit_blotches(basis: Basis) -> Floats:
    """(coefficient, shape): such as the sun's hot spot, less what depends on the radius alone."""
    blotches = basis.to_values @ np.linalg.cholesky(smooth_covariance(basis, 1, 0.35, bowl=0))
    rings = _rings(basis)
    return basis.to_coefficients @ (blotches - rings @ np.linalg.lstsq(rings, blotches)[0])


def _rings(basis: Basis) -> Floats:
    rings = radial_basis(radius(basis.grid.x, basis.grid.y).ravel())
    return np.c_[rings, np.ones(len(rings))]
