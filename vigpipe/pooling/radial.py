"""The posterior of a radial fall-off, its centre and its ellipticity.

Each shape of the prior is paired with each kind of geometry. Every such hypothesis is fitted by
Gauss-Newton steps and weighed by its marginal likelihood (Laplace's approximation).
"""

from dataclasses import astuple, dataclass

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid, radius
from vigpipe.optics.splines import RADIAL_KNOTS, radial_basis
from vigpipe.pooling.evidence import TAIL, Evidence
from vigpipe.pooling.priors import Mixture

GEOMETRIES = np.array(
    [[0, 0, 0, 0], [0.03, 0.03, 0, 0], [0.2, 0.15, 0, 0], [0.08, 0.08, 0.12, 0.12]]
)
"""The spread of centre x and y, stretch and shear: centred, nearly so, off-centre, elliptical."""
USUAL_ODDS = (0.52, 0.3, 0.14, 0.04)
ELLIPTICAL_ODDS = (0.05, 0.05, 0.05, 0.85)
STRONG_ODDS, STRONG_STOPS = (0.25, 0.25, 0.45, 0.05), (1.5, 3.0)
"""A loss past these stops is seldom a camera lens's, but a lamp's, a tube's or a crop's."""
STEPS = 7
HOPELESS = 12.0
"""A hypothesis this far behind the best, in log likelihood, is dropped."""
SETTLED = 0.03
"""After a longer move of the geometry, the linearised costs are too rough to drop any by."""
KNOTS = len(RADIAL_KNOTS)

_RADII = np.linspace(0, 2, 8001)
_KNOT_WEIGHTS = radial_basis(_RADII).astype(np.float32)
_SLOPES = np.gradient(radial_basis(_RADII), _RADII, axis=0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class RadialFit:
    """A mixture of Gaussians over the losses at `RADIAL_KNOTS`."""

    weights: Floats
    means: Floats
    covariances: Floats
    shading: Radial
    """The mean, among the hypotheses with the likeliest kind of geometry."""
    log_evidence: float


def fit_radial(
    evidence: Evidence, prior: Mixture, *, elliptical: bool = False, around: Geometry | None = None
) -> RadialFit:
    """`around` is the geometry that is expected, if that is not centred and round."""
    kind, shape = np.divmod(np.arange(len(GEOMETRIES) * len(prior.weights)), len(prior.weights))
    odds = np.array(ELLIPTICAL_ODDS if elliptical else USUAL_ODDS)[kind]
    if not elliptical:
        strong = np.interp(prior.means[shape, -1], STRONG_STOPS, (0, 1))
        odds += strong * (np.array(STRONG_ODDS)[kind] - odds)
    log_prior = np.log(odds * prior.weights[shape])
    start = np.pad(prior.means[shape], [(0, 0), (0, 4)])
    start[:, KNOTS:] = astuple(around or Geometry())
    roots = np.pad(prior.roots[shape], [(0, 0), (0, 4), (0, 4)])
    roots[:, KNOTS:, KNOTS:] = GEOMETRIES[kind][:, :, None] * np.eye(4)

    strengths, directions = np.linalg.eigh(evidence.precision)
    informed = strengths > max(strengths[-1], 1e-9) * 1e-7
    whiten = (directions[:, informed] * np.sqrt(strengths[informed])).T
    seen = (whiten @ evidence.score) / strengths[informed]
    whiten = (whiten @ evidence.basis.to_coefficients).astype(np.float32)

    # Each hypothesis's parameters are start + roots @ steps, where steps is standard normal.
    steps = np.zeros(start.shape)
    for turn in range(STEPS):
        jacobian = whiten @ _derivatives(start + _times(roots, steps), evidence.basis.grid)
        misfit = seen - _times(jacobian[..., :KNOTS], (start + _times(roots, steps))[:, :KNOTS])
        design = jacobian.astype(float) @ roots
        spread = np.linalg.inv(design.mT @ design + np.eye(KNOTS + 4))
        move = _times(spread, _times(design.mT, misfit) - steps)
        steps = steps + move
        cost = ((misfit - _times(design, move)) ** 2).sum(axis=1) + (steps**2).sum(axis=1)
        room = log_prior + np.linalg.slogdet(spread)[1] / 2
        logs = room - _student(cost - cost.min(), TAIL * evidence.scenes)
        best = np.argmax(logs)
        settled = np.abs(roots[best] @ move[best])[KNOTS:].max() < SETTLED
        alive = logs > logs[best] - (HOPELESS * (2 if turn == 0 else 1) if settled else np.inf)
        kind, log_prior, start, roots, steps, spread, logs, gaussian = (
            each[alive]
            for each in (kind, log_prior, start, roots, steps, spread, logs, room - cost / 2)
        )
        if np.abs(move[alive][logs > logs.max() - 3]).max() < 0.1:
            break

    weights = np.exp(logs - np.logaddexp.reduce(logs))
    fits = start + _times(roots, steps)
    chosen = kind == np.argmax(np.bincount(kind, weights))
    mean = np.average(fits[chosen], axis=0, weights=weights[chosen]).tolist()
    return RadialFit(
        weights,
        fits[:, :KNOTS],
        (roots @ spread @ roots.mT)[:, :KNOTS, :KNOTS],
        Radial("spline", tuple(mean[:KNOTS]), Geometry(*mean[KNOTS:])),
        float(np.logaddexp.reduce(gaussian) + seen @ seen / 2),
    )


def knot_evidence(evidence: Evidence, geometry: Geometry) -> tuple[Floats, Floats]:
    """The precision and score of the losses at `RADIAL_KNOTS`, around a known centre."""
    grid = evidence.basis.grid
    design = evidence.basis.to_coefficients @ radial_basis(geometry.radius(grid.x, grid.y).ravel())
    return design.T @ evidence.precision @ design, evidence.score @ design


def _student(cost: Floats, freedom: float) -> Floats:
    """Half of a chi-square, eased so that one misleading scene rules nothing out."""
    return (freedom + 3) / 2 * np.log1p(cost / (freedom + 3))


def _derivatives(fits: Floats, grid: Grid) -> Floats:
    """(hypothesis, point, parameter): how the loss changes with the knots and the geometry."""
    geometries = Geometry(*fits[:, KNOTS:].T[..., None])
    points = (each.ravel() for each in np.broadcast_arrays(grid.x, grid.y))
    x, y = (each.astype(np.float32) for each in geometries.offsets(*points))
    r = radius(x, y) + 1e-6
    nearest = np.minimum(r / _RADII[1] + 0.5, len(_RADII) - 1).astype(np.intp)
    slope = (_SLOPES.take(nearest, 0) @ fits[:, :KNOTS, None].astype(np.float32))[..., 0] / r
    moves = np.stack([-x, -y, (x * x - y * y) / 2, x * y], axis=-1) * slope[..., None]
    return np.concatenate([_KNOT_WEIGHTS.take(nearest, 0), moves], axis=-1)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
