"""The posterior of a radial fall-off, its centre and its ellipticity.

Each shape of the prior is paired with each kind of geometry. Every such hypothesis is fitted by
Gauss-Newton steps and weighed by its marginal likelihood (Laplace's approximation; MacKay 2003,
ch. 27 and 28).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vigpipe.inference.basis import Basis
from vigpipe.inference.likelihood import TAIL, Likelihood
from vigpipe.inference.priors import Mixture
from vigpipe.optics.arrays import Floats, Integers, Mask
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid, radius
from vigpipe.optics.splines import RADIAL_KNOTS, radial_basis

GEOMETRIES = np.array(
    [[0, 0, 0, 0], [0.03, 0.03, 0, 0], [0.2, 0.15, 0, 0], [0.08, 0.08, 0.12, 0.12]]
)
"""The spread of centre x and y, stretch and shear: centred, nearly so, off-centre, elliptical."""
STEPS, CONVERGED = 7, 0.1
"""The most steps, and the step in prior standard deviations that ends them. By judgement."""
HOPELESS = 12.0
"""A hypothesis this far behind the best, in log likelihood, is dropped: odds of 6 in a million."""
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
    log_evidence: float = 0.0


class _Hypotheses(NamedTuple):
    """A row for each. Its knots and geometry are start + roots @ z, for a standard normal z."""

    kind: Integers
    """The row of `GEOMETRIES`."""
    log_prior: Floats
    start: Floats
    roots: Floats
    z: Floats

    @property
    def parameters(self) -> Floats:
        return self.start + _times(self.roots, self.z)


class _Step(NamedTuple):
    """One Gauss-Newton step of each hypothesis."""

    move: Floats
    covariance: Floats
    """Of z."""
    chi_square: Floats
    """After the move, the prior's share included."""


def fit_radial(likelihood: Likelihood, prior: Mixture, odds: tuple[float, ...]) -> RadialFit:
    """`odds` are the prior chances of `GEOMETRIES`."""
    hypotheses = _hypotheses(prior, odds)
    whiten, seen = _whitened(likelihood)
    for turn in range(STEPS):
        step = _gauss_newton(hypotheses, whiten, seen, likelihood.basis.grid)
        hypotheses = hypotheses._replace(z=hypotheses.z + step.move)
        occam = hypotheses.log_prior + np.linalg.slogdet(step.covariance)[1] / 2
        logs = occam - _student(step.chi_square - step.chi_square.min(), TAIL * likelihood.scenes)
        alive = _still_possible(hypotheses, step, logs, HOPELESS * (2 if turn == 0 else 1))
        hypotheses = _Hypotheses._make(each[alive] for each in hypotheses)
        step, occam, logs = _Step._make(each[alive] for each in step), occam[alive], logs[alive]
        if np.abs(step.move[logs > logs.max() - 3]).max() < CONVERGED:
            break

    weights = np.exp(logs - np.logaddexp.reduce(logs))
    fits, roots = hypotheses.parameters, hypotheses.roots
    chosen = hypotheses.kind == np.argmax(np.bincount(hypotheses.kind, weights))
    mean = np.average(fits[chosen], axis=0, weights=weights[chosen]).tolist()
    return RadialFit(
        weights,
        fits[:, :KNOTS],
        (roots @ step.covariance @ roots.mT)[:, :KNOTS, :KNOTS],
        Radial("spline", tuple(mean[:KNOTS]), Geometry(*mean[KNOTS:])),
        float(np.logaddexp.reduce(occam - step.chi_square / 2) + seen @ seen / 2),
    )


def _hypotheses(prior: Mixture, odds: tuple[float, ...]) -> _Hypotheses:
    kind, shape = np.divmod(np.arange(len(GEOMETRIES) * len(prior.weights)), len(prior.weights))
    start = np.pad(prior.means[shape], [(0, 0), (0, 4)])
    roots = np.pad(prior.roots[shape], [(0, 0), (0, 4), (0, 4)])
    roots[:, KNOTS:, KNOTS:] = GEOMETRIES[kind][:, :, None] * np.eye(4)
    log_prior = np.log(np.array(odds)[kind] * prior.weights[shape])
    return _Hypotheses(kind, log_prior, start, roots, np.zeros(start.shape))


def _whitened(likelihood: Likelihood) -> tuple[Floats, Floats]:
    """W and y such that the log likelihood of a loss v at the grid is −|y − W v|² / 2."""
    strengths, directions = np.linalg.eigh(likelihood.precision)
    informed = strengths > max(strengths[-1], 1e-9) * 1e-7
    whiten = (directions[:, informed] * np.sqrt(strengths[informed])).T
    seen = (whiten @ likelihood.score) / strengths[informed]
    return (whiten @ likelihood.basis.to_coefficients).astype(np.float32), seen


def _gauss_newton(hypotheses: _Hypotheses, whiten: Floats, seen: Floats, grid: Grid) -> _Step:
    """Minimises |y − W v(z)|² + |z|², with v linearised."""
    parameters = hypotheses.parameters
    jacobian = whiten @ loss_derivatives(parameters, grid)
    residual = seen - _times(jacobian[..., :KNOTS], parameters[:, :KNOTS])
    design = jacobian.astype(float) @ hypotheses.roots
    covariance = np.linalg.inv(design.mT @ design + np.eye(KNOTS + 4))
    move = _times(covariance, _times(design.mT, residual) - hypotheses.z)
    misfit = ((residual - _times(design, move)) ** 2).sum(axis=1)
    return _Step(move, covariance, misfit + ((hypotheses.z + move) ** 2).sum(axis=1))


def _still_possible(hypotheses: _Hypotheses, step: _Step, logs: Floats, margin: float) -> Mask:
    best = np.argmax(logs)
    settled = np.abs(hypotheses.roots[best] @ step.move[best])[KNOTS:].max() < SETTLED
    return logs > logs[best] - (margin if settled else np.inf)


def knot_shapes(basis: Basis, geometry: Geometry) -> Floats:
    """(coefficient, knot): the surface of a unit loss at each of `RADIAL_KNOTS`."""
    return basis.to_coefficients @ radial_basis(geometry.radius(basis.grid.x, basis.grid.y).ravel())


def _student(cost: Floats, freedom: float) -> Floats:
    """Half of a chi-square, eased so that one misleading scene rules nothing out."""
    return (freedom + 3) / 2 * np.log1p(cost / (freedom + 3))


def loss_derivatives(fits: Floats, grid: Grid) -> Floats:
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
