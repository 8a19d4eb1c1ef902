"""A fall-off with all its numbers filled in: by formula, as a smooth field, or pixel by pixel."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import GIVEN_MODELS, LEAST_LIGHT, MODELS
from vigpipe.optics.splines import cubic_basis


@dataclass(frozen=True)
class Radial:
    """A formula from `MODELS` or `GIVEN_MODELS`, around an optical centre."""

    model: str
    parameters: tuple[float, ...]
    geometry: Geometry = field(default_factory=Geometry)

    def stops(self, grid: Grid) -> Floats:
        return self.stops_at(grid.x, grid.y)

    def stops_at(self, x: Floats, y: Floats) -> Floats:
        """The loss at any points, given in half-diagonals from the frame's middle."""
        formula = (MODELS | GIVEN_MODELS)[self.model].formula
        light = formula(*self.geometry.offsets(x, y), np.asarray(self.parameters, dtype=float))
        return -np.log2(np.maximum(light, LEAST_LIGHT))


@dataclass(frozen=True, eq=False)
class Field:
    """A smooth free-form surface: a cubic B-spline's (row, column[, channel]) coefficients."""

    coefficients: Floats
    model = "field"

    def stops(self, grid: Grid) -> Floats:
        return self.values(grid)

    def values(self, grid: Grid) -> Floats:
        if self.coefficients.ndim == 3:
            return np.dstack([Field(e).values(grid) for e in np.moveaxis(self.coefficients, 2, 0)])
        rows, columns = self.coefficients.shape
        return (
            cubic_basis(grid.rows, rows) @ self.coefficients @ cubic_basis(grid.columns, columns).T
        )


@dataclass(frozen=True, eq=False)
class Flat:
    """A flat-field image: V at each pixel, (y, x) or (y, x, channel), at most 1."""

    light: Floats
    model = "flat"

    def stops(self, grid: Grid) -> Floats:
        return -np.log2(np.maximum(resampled(self.light, grid), LEAST_LIGHT))


Shading: TypeAlias = Radial | Field | Flat

NO_SHADING = Radial("off-axis", (0.0,))


def resampled(values: Floats, grid: Grid) -> Floats:
    """A frame's (y, x) or (y, x, channel) values at the grid's points, interpolated linearly."""
    return _interpolate(_interpolate(values, grid.rows, 0), grid.columns, 1)


def _interpolate(values: Floats, fractions: Floats, axis: int) -> Floats:
    count = values.shape[axis]
    position = np.clip((fractions + 1) * count / 2 - 0.5, 0, count - 1)
    below = position.astype(np.intp)
    share = (position - below).astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
    lower = values.take(below, axis)
    return lower + share * (values.take(np.minimum(below + 1, count - 1), axis) - lower)
