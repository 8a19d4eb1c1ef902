"""Evidence of the dark level P. Each function gives a log likelihood for each of some levels.

Whatever light has come through the optics grows in proportion to the value less P. So do the
contrast of objects, the variance of shot noise, the depth of a frame's shading and the steps in
overlaps.
"""

from functools import lru_cache

import numpy as np
import scipy

from vigpipe.inference.basis import Basis
from vigpipe.inference.evidence.overlaps import Points, regress
from vigpipe.inference.field import lens_shapes, smooth_covariance
from vigpipe.inference.likelihood import TAIL, Likelihood
from vigpipe.inference.stack import CellStack
from vigpipe.optics.arrays import Floats

NOISE_EXPONENTS = ((0.45, 0.0, 0.07), (0.25, -0.8, 1.2), (0.2, 0.5, 0.35), (0.1, 0.69, 0.07))
"""The chance, mean and spread of ln α, for a variance that grows as (value − P)^α. In theory α is
1. Read noise lowers it. Fine texture raises it to 2, which real cells that had been shrunk gave."""
DEPTH_EXPONENTS = ((0.8, 0.0, 0.07), (0.2, -1.0, 0.8))
"""The same for the depth of a frame's shading. An offset that drifts lowers it."""


def of_contrast(contrast: Likelihood, losses: Floats, errors: Floats) -> Floats:
    """(level, stray), if the objects' loss is the background's at that level, give or take smooth
    shapes S of the given stops. In the eigenvectors of SᵀAS, Woodbury's identity is a sum.

    A noisy predictor flattens a regression. So only the background's trends are used, and the cost
    of larger errors, log |I + SᵀAS|, chooses among strays but not among levels.
    """
    basis = contrast.basis
    broad, shapes = losses @ _to_trends(basis), smooth_shapes(basis)
    # The objects may show the background's detail, if that is a shadow, or any other.
    detail = np.linalg.cholesky(smooth_covariance(basis, 0.05, 0.2, 0))
    contrast = contrast.with_nuisance(np.c_[detail, np.median(losses - broad, axis=0)])
    losses = broad
    strengths, directions = np.linalg.eigh(shapes.T @ contrast.precision @ shapes)
    left = contrast.score - losses @ contrast.precision
    pulls, variances = (left @ shapes @ directions)[:, None], errors[..., None] ** 2
    widening = 1 + variances * np.maximum(strengths, 0)
    fit = np.sum(losses * (contrast.score + left), axis=1)[:, None]
    fit = fit + np.sum(variances * pulls**2 / widening, axis=2)
    cost = np.log(widening).sum(axis=2)
    return (fit - np.take_along_axis(cost, np.argmax(fit - cost, axis=0)[None], 0)) / 2


def of_noise(stack: CellStack, levels: Floats) -> Floats:
    """From one part of the background to another, in zones of 3 × 3 cells."""
    zones = np.s_[1::3, 1::3]
    inside = scipy.ndimage.minimum_filter(stack.seen, 3)[zones]
    variances = scipy.ndimage.uniform_filter(stack.quiet_variance, 3)[zones]
    return _of_response(stack.background[zones][inside], variances[inside], levels, NOISE_EXPONENTS)


def of_frames(stack: CellStack, levels: Floats) -> Floats:
    """From one frame to another: a brighter background has deeper shading, in units of light."""
    shape = stack.background - stack.background[stack.seen].mean()
    shape = (shape / (shape.std() + 1e-30))[::2, ::2].ravel()
    planes = stack.backgrounds[:, ::2, ::2].reshape(len(stack.cells), -1)
    measured = stack.measured[:, ::2, ::2].reshape(planes.shape).astype(np.float32)
    means, depths, _, _ = _robust_lines(shape, planes, measured)
    # A patch of haze changes a frame's mean and its depth together, and by about as much.
    return _of_response(means, depths, levels, DEPTH_EXPONENTS, shared_error=3)


def of_overlaps(points: Points, basis: Basis, levels: Floats) -> Floats:
    """A level P shrinks each step by 1 − P / light, so regress on the step over the light."""
    shapes = points.design(basis) @ np.float32(lens_shapes(basis))
    ridge, level, error = np.eye(shapes.shape[2] + 1), 0.0, np.inf
    dim = max(float(np.quantile(points.light, 0.05)), 1e-30)
    for _ in range(3):
        above = points.less(level)
        plain = regress(above, above.steps, shapes, ridge[1:, 1:], ridge[1:, 1:])
        predicted = shapes @ np.float32(plain.fit) + plain.own
        shrinking = -predicted * np.float32(dim) / above.light.mean(axis=(2, 3))
        found = regress(above, above.steps, np.dstack([shrinking, shapes]), ridge, ridge[:, 1:])
        level = min(level + dim * found.fit[0], 0.9 * dim)
        error = dim * found.errors(points.frames, ridge)[0]
    return np.log(student((levels - level) / error))


def student(z: Floats) -> Floats:
    """A density with heavy tails, up to a constant."""
    return (1 + z**2 / TAIL) ** (-(TAIL + 1) / 2)


@lru_cache(maxsize=16)
def smooth_shapes(basis: Basis) -> Floats:
    """(coefficient, shape): a standard normal mix of these is like stray light, and 1 in size."""
    return np.linalg.cholesky(smooth_covariance(basis, 1, length=0.4, bowl=0))


@lru_cache(maxsize=16)
def _to_trends(basis: Basis) -> Floats:
    """Takes rows of coefficients to those of the nearest trends."""
    gram, shapes = basis.gram_of_cells(np.ones((40, 40))), np.c_[np.ones(basis.size), basis.trends]
    return gram @ shapes @ np.linalg.solve(shapes.T @ gram @ shapes, shapes.T)


def _of_response(
    light: Floats,
    response: Floats,
    levels: Floats,
    exponents: tuple[tuple[float, ...], ...],
    shared_error: float = 0,
) -> Floats:
    """The response's growth, its slope over its value, is α / (light − P). α is summed out.

    `shared_error` is how far the errors of the two may covary, over the response's variance.
    """
    if (count := len(light)) < 4:
        return np.zeros_like(levels)
    middle = float(np.median(light))
    light = light.astype(float) - middle
    typical, slope, misfits, weights = _robust_lines(light, response, np.ones(count))
    light -= weights @ light / weights.sum()
    if not (typical > 0 and light.any()):
        return np.zeros_like(levels)
    # The sandwich's error (White 1980), with the cost of robustness and of a small sample.
    error = 1.3 * np.linalg.norm(weights * light * misfits) * np.sqrt(count / (count - 3))
    error = (error + shared_error * weights @ misfits**2) / (weights @ light**2)
    step = 0.03
    logs = np.arange(-5, 2, step)
    chance, mean, spread = np.transpose(exponents)[..., None]
    prior = np.sum(chance / spread * student((logs - mean) / spread), axis=0)
    expected = np.exp(logs) / np.maximum(middle - levels, 1e-30)[:, None]
    scale = np.hypot(error / typical, step * expected)
    growth = slope / typical
    density = (student((growth - expected) / scale) / scale) @ (prior / prior.sum())
    # One response in thirty has nothing to do with the light, and may then have any growth.
    return np.log(density + 1 / 30 / (abs(growth) + error / typical + 1e-30))


def _robust_lines(x: Floats, y: Floats, counted: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Along the last axis, under Cauchy weights: the value at 0, the slope, misfits and weights."""
    weights = counted.astype(y.dtype)

    def mean(values: Floats) -> Floats:
        return np.sum(weights * values, -1, keepdims=True) / (weights.sum(-1, keepdims=True) + 1e-9)

    for _ in range(5):
        mean_x, mean_y = mean(x), mean(y)
        slope = mean((x - mean_x) * (y - mean_y)) / (mean((x - mean_x) ** 2) + 1e-30)
        misfits = y - mean_y - slope * (x - mean_x)
        scale = 3.5 * np.median(np.abs(misfits), axis=-1, keepdims=True) + 1e-15
        weights = counted / (1 + np.minimum(np.abs(misfits) / scale, 1e6) ** 2)
    return (mean_y - slope * mean_x)[..., 0], slope[..., 0], misfits, weights
