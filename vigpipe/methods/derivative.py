"""Natural image statistics in derivative domains (Lyu 2010).

The mean derivatives of a photo's logarithm follow generalised Laplacians, p ∝ exp(−|d / γ|^β).
Fall-off adds its own derivatives, so the likeliest one minimises Σ |(d − D log V) / γ|^β (eq. 4).
It alone frees both the centre and the elliptical shape of the rings.

Fails where a scene has smooth gradients of its own, such as a sky or a lit wall.

Departures from Lyu:
- The illumination factor is (1 + r²)⁻², the mixed derivative ends in + I(x, y), and eq. 4 takes
  absolute values. The text misprints all three.
- Means are taken over blocks of 3 × 3 cells in a grid of 48 × 48, at steps of 1, 2 and 4 cells.
  Means over the whole image would give only 15 equations for 10 unknowns.
- The paper does not list its priors. Ours are fitted by maximum likelihood to 649 MS-COCO and
  ImageNet photos. `scripts/fit_derivative_priors.py` fits them to others.
- Descent starts from the likeliest centred, circular fall-off, and stops after six rounds, whether
  or not it has converged.
- The search is bounded. The centre stays within 60% of the way from the middle to each edge. The
  rings' `stretch` and `shear` stay within ±0.5, which for either alone is an axis ratio of 1.65. No
  αᵢ may be negative, so the light cannot rise outwards.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from scipy.optimize import least_squares

from vigpipe.errors import NoEstimateError
from vigpipe.methods import Statistics
from vigpipe.methods.curves import deliver, start_and_bounds
from vigpipe.methods.derivative_blocks import (
    CELLS,
    block_derivatives,
    complete_blocks,
    derivative_names,
)
from vigpipe.methods.scene import DARKEST, cell_means, luminance, relative_light
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import MODELS
from vigpipe.optics.thumbnail import Thumbnail

PRIORS_FILE = "derivative_priors.json"
"""Written by scripts/fit_derivative_priors.py."""
LEAST_BLOCKS = 100
ROUNDS = 6
START_TANGENTS = np.linspace(0.05, 2, 14)
CENTRE_REACH = 0.6
"""As a share of the way from the middle to the edge."""
MOST_ELLIPTICITY = 0.5
CUSP = 0.004
"""|d / γ| is rounded off within this, since β < 1 has no gradient at zero."""

# The unknowns are the four of `Geometry`, then the parameters of `elliptical`.
_CENTRE_AND_SHAPE = slice(0, 5)
"""The paper's c and P, whose scale is the field tangent."""
_GEOMETRIC_FACTOR = slice(5, None)


def measure(thumbnail: Thumbnail) -> Statistics:
    """The mean log-luminance of each cell, and which cells have one."""
    brightness = luminance(relative_light(thumbnail))
    lit = thumbnail.usable & (brightness > DARKEST)
    logs, usable = cell_means(np.log(np.maximum(brightness, DARKEST)), lit, (CELLS, CELLS))
    if np.concatenate(complete_blocks(usable)).sum() < LEAST_BLOCKS:
        raise NoEstimateError("too little of the image is neither black nor blown")
    return {"log_luminance": logs, "usable": usable}


def fit(statistics: Sequence[Statistics], *, aspect: float, model: str) -> Radial:
    """Coordinate descent on eq. 4, from the likeliest centred, circular fall-off."""
    likelihood = _Likelihood.of(statistics, aspect)
    start, low, high = start_and_bounds(MODELS["elliptical"])
    corners = Grid.of_corners(aspect)
    reach = np.r_[CENTRE_REACH * np.r_[corners.x.max(), corners.y.max()], [MOST_ELLIPTICITY] * 2]
    # A negative αᵢ could make the light rise outwards.
    bounds = np.array([np.r_[-reach, np.maximum(low, 0)], np.r_[reach, high]])
    starts = [np.r_[np.zeros(4), tangent, start[1:]] for tangent in START_TANGENTS]
    unknowns = min(starts, key=likelihood.cost)
    for _ in range(ROUNDS):
        for part in (_CENTRE_AND_SHAPE, _GEOMETRIC_FACTOR):
            unknowns = _descend(likelihood, unknowns, part, bounds)
    return deliver(_falloff(unknowns), aspect=aspect, model=model)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Arrays are (image, derivative) or (derivative,), over every type, step and block."""

    observed: Floats
    """In units of `scale`."""
    known: Floats
    scale: Floats
    exponent: Floats
    grid: Grid

    @classmethod
    def of(cls, statistics: Sequence[Statistics], aspect: float) -> "_Likelihood":
        observed = block_derivatives(np.array([image["log_luminance"] for image in statistics]))
        known = np.hstack(complete_blocks(np.array([image["usable"] for image in statistics])))
        scale, exponent = np.repeat(_priors(), [part.shape[1] for part in observed], axis=1)
        scaled = (np.hstack(observed) / scale).astype(np.float32)
        grid = Grid.of_pixels((CELLS, CELLS), aspect)
        return cls(scaled, known.astype(np.float32), scale, exponent.astype(np.float32), grid)

    def predicted(self, unknowns: Floats) -> Floats:
        logs = -np.log(2) * _falloff(unknowns).stops(self.grid)
        return np.concatenate(block_derivatives(logs)) / self.scale

    def cost(self, unknowns: Floats) -> float:
        return float(np.sum(self.known * self._squares(unknowns) ** (self.exponent / 2)))

    def quadratic_bound(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Weights and targets of a sum of squares that touches the cost here and lies above it.

        Lowering it lowers the cost, and its size does not grow with the number of images.
        """
        weights = self.known * self.exponent * self._squares(unknowns) ** (self.exponent / 2 - 1)
        total = weights.sum(axis=0)
        return total, (weights * self.observed).sum(axis=0) / np.maximum(total, 1e-12)

    def _squares(self, unknowns: Floats) -> Floats:
        return (self.observed - self.predicted(unknowns).astype(np.float32)) ** 2 + CUSP**2


def _descend(likelihood: _Likelihood, unknowns: Floats, part: slice, bounds: Floats) -> Floats:
    """Move one part of the unknowns downhill, and hold the rest."""
    weights, targets = likelihood.quadratic_bound(unknowns)
    root_weights, moved = np.sqrt(weights), unknowns.copy()

    def errors(values: Floats) -> Floats:
        moved[part] = values
        return root_weights * (likelihood.predicted(moved) - targets)

    limits = tuple(bounds[:, part])
    moved[part] = least_squares(
        errors, unknowns[part], bounds=limits, max_nfev=3, method="dogbox"
    ).x
    return moved


def _falloff(unknowns: Floats) -> Radial:
    return Radial("elliptical", tuple(unknowns[4:].tolist()), Geometry(*unknowns[:4].tolist()))


@cache
def _priors() -> Floats:
    """γ and β for each of `derivative_names`."""
    priors = json.loads(files("vigpipe.methods").joinpath(PRIORS_FILE).read_text())
    return np.array([[priors[n][key] for n in derivative_names()] for key in ("scale", "exponent")])
