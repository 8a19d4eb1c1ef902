"""The radial bright channel prior (Cho, Lee and Lee 2014).

In a photo free of vignetting, every ring around the middle holds a pixel nearly as bright as the
brightest of all. So the brightest value of each ring, Z(r) = c₀ V(r), traces the fall-off.

Fails where the bright parts of a scene do not reach the corners, and off centre.

Departures from Cho et al.:
- The exponent in eq. 9 is i, not p as printed.
- There are always 375 rings and 256 levels, scaled to the image's brightest value, and the
  threshold T scales with the thumbnail's area. A ring with no bin left gets no weight.
- λα is 10², not 10⁻³, at which the polynomial follows dark corners down to no light at all. λdec is
  multiplied by the number of rings; as printed it barely restrains a rise.
- The solver is L-BFGS-B, with the L1 distance rounded off within one level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from vigpipe.errors import NoEstimateError
from vigpipe.methods import Statistics
from vigpipe.methods.curves import deliver, nearest_curve, sample_grid
from vigpipe.methods.scene import relative_light
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid, radius
from vigpipe.optics.thumbnail import Thumbnail

RING_COUNT = 375
"""One pixel wide in the paper's 600 × 450 px photos."""
RADII = (np.arange(RING_COUNT) + 0.5) / RING_COUNT
LEVELS = 256
LEAST_BIN_COUNT = 6
"""The paper's 0.01 × the long side, at that size."""
PAPER_AREA_PX = 600 * 450
INNER_RADIUS = 0.3
"""Rings inside this usually cross the subject alone."""
LEAST_RINGS = 20
ROUNDS = 4
GEOMETRIC_TERMS = 8
DATA_WEIGHT = 1e2
RISE_WEIGHT = 1e2 * RING_COUNT
"""The paper's 10² alone lets V rise, since a rise between neighbouring rings is tiny."""
PEAK_WEIGHT = 1e-4
FOCAL_WEIGHT = 1e-4
GEOMETRIC_WEIGHT = 1e2
"""At the paper's 10⁻³ the polynomial follows dark corners down to no light at all."""
GROUP_QUANTILE = 0.75

_POWERS = RADII[:, None] ** np.arange(1, GEOMETRIC_TERMS + 1)


def measure(thumbnail: Thumbnail) -> Statistics:
    """The brightest level of each ring that enough values share (eq. 2); 0 where none does."""
    curve = thumbnail.encoding.curve
    usable = thumbnail.usable
    grid = Grid.of_pixels(usable.shape, thumbnail.aspect)
    rings = (radius(grid.x, grid.y) * RING_COUNT).astype(np.intp)
    # Bins are even in stored levels, as in the paper, so that shadows are not all in one.
    levels = np.rint(curve.encode(relative_light(thumbnail)) * (LEVELS - 1)).astype(np.intp)
    bins = np.where(usable, rings, RING_COUNT)[..., None] * LEVELS + levels
    counts = np.bincount(bins.ravel(), minlength=(RING_COUNT + 1) * LEVELS).reshape(-1, LEVELS)
    least_count = max(2, round(LEAST_BIN_COUNT * usable.size / PAPER_AREA_PX))
    brightest = ((counts[:RING_COUNT] >= least_count) * np.arange(LEVELS)).max(axis=1)
    if np.count_nonzero(brightest[RADII >= INNER_RADIUS]) < LEAST_RINGS:
        raise NoEstimateError("too few rings hold a brightness that several pixels share")
    return {"bright_channel": curve.decode(brightest / (LEVELS - 1)).astype(np.float32)}


def fit(
    statistics: Sequence[Statistics], *, aspect: float, model: str, naive: bool = False
) -> Radial:
    """The extended Kang-Weiss fit (algorithm 1) or, if `naive`, the bright channel itself."""
    bright = _pool(np.array([image["bright_channel"] for image in statistics], float))
    falloff = _naive(bright, aspect) if naive else _model_based(bright, aspect)
    return deliver(falloff, aspect=aspect, model=model)


def _pool(channels: Floats) -> Floats:
    """A high quantile for each ring: the prior holds best where a ring is at its brightest."""
    known = channels.any(axis=0)
    pooled = np.zeros(RING_COUNT)
    pooled[known] = np.nanquantile(
        np.where(channels > 0, channels, np.nan)[:, known], GROUP_QUANTILE, axis=0
    )
    return pooled


def _naive(bright: Floats, aspect: float) -> Radial:
    """V = Z / c₀ (eq. 5), held as a spline."""
    known, grid = bright > 0, sample_grid(aspect)
    light = np.interp(radius(grid.x, grid.y), RADII[known], bright[known] / bright.max())
    return nearest_curve("spline", grid, -np.log2(light), Geometry())


def _model_based(bright: Floats, aspect: float) -> Radial:
    long_side = 2 * max(aspect, 1) / np.hypot(aspect, 1)
    weights = RADII**2 / np.sum(RADII**2) * (RADII >= INNER_RADIUS) * (bright > 0)
    unknowns = np.r_[1, 1 / long_side, np.zeros(GEOMETRIC_TERMS)]
    bounds = [(0, 1), (0.01, 4), *[(-1, 1)] * GEOMETRIC_TERMS]
    tolerance = 1.0
    for _ in range(ROUNDS):
        if np.count_nonzero(weights) < LEAST_RINGS:
            raise NoEstimateError("the rings' brightest values follow no fall-off")
        energy = _Energy(bright, weights, tolerance, long_side)
        unknowns = minimize(
            energy, unknowns, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxfun": 100}
        ).x
        inliers = np.abs(unknowns[0] * _falloff(unknowns[1:])[0] - bright) < tolerance
        weights, tolerance = weights * inliers, tolerance / 2
    return Radial("kang-weiss", tuple(unknowns[1:].tolist()))


@dataclass(frozen=True, eq=False)
class _Energy:
    """Eqs. 11 to 17 and their gradient, over c₀ and the parameters of `kang-weiss`."""

    bright: Floats
    weights: Floats
    tolerance: float
    long_side: float

    def __call__(self, unknowns: Floats) -> tuple[float, Floats]:
        peak, tangent, geometric = unknowns[0], unknowns[1], unknowns[2:]
        light, slopes = _falloff(unknowns[1:])
        fitted_slopes = np.column_stack([light, peak * slopes])

        error = peak * light - self.bright
        # Rounded off within a level, so that the gradient exists at zero.
        distance = np.hypot(error, 1 / LEVELS)
        energy = DATA_WEIGHT * self.weights @ np.minimum(distance, self.tolerance)
        pull = self.weights * (distance < self.tolerance) * error / distance
        gradient = DATA_WEIGHT * pull @ fitted_slopes

        kept = self.weights > 0
        top = np.argmax(light * kept)
        excess = peak * light[top] - np.max(self.bright * kept)
        energy += PEAK_WEIGHT * excess**2
        gradient += 2 * PEAK_WEIGHT * excess * fitted_slopes[top]

        focal_share = 1 / (tangent * self.long_side)
        energy += FOCAL_WEIGHT * (1 - focal_share) ** 2
        gradient[1] += 2 * FOCAL_WEIGHT * (1 - focal_share) * focal_share / tangent

        energy += GEOMETRIC_WEIGHT * geometric @ geometric
        gradient[2:] += 2 * GEOMETRIC_WEIGHT * geometric

        rise = np.maximum(np.diff(light), 0)
        energy += RISE_WEIGHT * rise @ rise
        gradient[1:] += 2 * RISE_WEIGHT * rise @ np.diff(slopes, axis=0)
        return float(energy), gradient


def _falloff(parameters: Floats) -> tuple[Floats, Floats]:
    """V at `RADII` (eqs. 7 to 9), and its (ring, parameter) derivatives."""
    spread = 1 + (parameters[0] * RADII) ** 2
    light = (1 - _POWERS @ parameters[1:]) / spread**2
    by_tangent = -4 * parameters[0] * RADII**2 * light / spread
    return light, np.column_stack([by_tangent, -_POWERS / spread[:, None] ** 2])
