"""Hand over a method's fall-off in the model that was asked for, unless it is beyond belief."""

import numpy as np
from scipy.optimize import least_squares

from vigpipe.errors import NoEstimateError
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import MODELS, Model

MOST_CORNER_STOPS = 6.0
"""More than any lens loses while it still covers the frame."""
MOST_STOPS = 8.0
"""The same for the darkest corner of a fall-off that is off centre."""


def model_named(name: str) -> Model:
    if name not in MODELS:
        raise ValueError(
            f"the published methods cannot fit the model {name!r}; use auto, {', '.join(MODELS)}"
        )
    return MODELS[name]


def start_and_bounds(model: Model) -> tuple[Floats, Floats, Floats]:
    start, low, high = np.transpose([(p.start, p.low, p.high) for p in model.parameters])
    return start, low, high


def deliver(falloff: Radial, *, aspect: float, model: str) -> Radial:
    """`falloff` itself for the model `auto`, else the nearest curve of `model` on its rings."""
    corners = falloff.stops(Grid.of_corners(aspect))
    if not (corners.mean() <= MOST_CORNER_STOPS and corners.max() <= MOST_STOPS):
        raise NoEstimateError(
            f"the fit lost {corners.max():.0f} stops in a corner, which is a dark scene, not a lens"
        )
    if model in ("auto", falloff.model):
        return falloff
    grid = sample_grid(aspect)
    return nearest_curve(model, grid, falloff.stops(grid), falloff.geometry)


def sample_grid(aspect: float) -> Grid:
    """Enough points, corners included, to stand for a smooth fall-off over the frame."""
    fractions = np.linspace(-1, 1, 24)
    return Grid(fractions, fractions, aspect)


def nearest_curve(model: str, grid: Grid, stops: Floats, geometry: Geometry) -> Radial:
    """Least squares in V, which stays smooth where a formula runs through zero."""
    formula = model_named(model).formula
    start, low, high = start_and_bounds(model_named(model))
    x, y = geometry.offsets(grid.x, grid.y)
    light = np.exp2(-stops)
    best = least_squares(
        lambda parameters: (formula(x, y, parameters) / light - 1).ravel(),
        start,
        bounds=(low, high),
        max_nfev=30,
    )
    return Radial(model, tuple(best.x.tolist()), geometry)
