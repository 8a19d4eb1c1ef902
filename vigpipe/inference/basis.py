"""The smooth surfaces that evidence is expressed in: a cubic B-spline over the frame.

The spline is a product of one along y and one along x, so a sum over every pair of cells
comes down to two small matrix products.
"""

from functools import cached_property, lru_cache

import numpy as np

from vigpipe.features.gradient.pairs import DISTANCES, Layout
from vigpipe.optics.arrays import Floats, Integers
from vigpipe.optics.falloff import Field
from vigpipe.optics.geometry import Grid
from vigpipe.optics.splines import cubic_basis
from vigpipe.optics.trends import trends

SPANS = 10
"""Along the long side. By judgement: the cost of a fit grows with its sixth power."""


class Basis:
    """Coefficients are flat vectors, row by row. Get one from `basis_of`, which shares them."""

    def __init__(self, aspect: float) -> None:
        self.aspect = aspect
        rows, columns = (max(round(SPANS * min(side, 1)), 2) + 3 for side in (1 / aspect, aspect))
        self.shape, self.size = (rows, columns), rows * columns
        self.grid = Grid(np.linspace(-1, 1, rows + 5), np.linspace(-1, 1, columns + 7), aspect)
        """Enough points to pin a surface down."""
        self.to_values = np.kron(
            cubic_basis(self.grid.rows, rows), cubic_basis(self.grid.columns, columns)
        )
        self.to_coefficients = np.linalg.solve(self.to_values.T @ self.to_values, self.to_values.T)

    @cached_property
    def trends(self) -> Floats:
        """(coefficient, trend)."""
        return self.to_coefficients @ trends(self.grid).reshape(len(self.to_values), -1)

    def field(self, coefficients: Floats) -> Field:
        return Field(coefficients.reshape(self.shape))

    def plane(self, shape: tuple[int, ...], coefficients: Floats) -> Floats:
        """A surface's values at the cells of an image."""
        down, across = _at_cells(shape[0], self.shape[0]), _at_cells(shape[1], self.shape[1])
        return down @ coefficients.reshape(self.shape).astype(np.float32) @ across.T

    def at_points(self, places: Floats) -> Floats:
        """(..., coefficient) weights that give a surface's values at (..., x or y) in −1..1."""
        down = cubic_basis(places[..., 1], self.shape[0]).astype(np.float32)
        across = cubic_basis(places[..., 0], self.shape[1]).astype(np.float32)
        return (down[..., :, None] * across[..., None, :]).reshape(*places.shape[:-1], -1)

    def project(self, layout: Layout, values: Floats) -> Floats:
        """Dᵀ v, for a value per pair."""
        total = np.zeros(self.shape)
        for offset_y, offset_x, run in layout.runs:
            down = _at_cells(layout.shape[0], self.shape[0], offset_y)
            across = _at_cells(layout.shape[1], self.shape[1], offset_x)
            total += down.T @ values[run].reshape(len(down), -1) @ across
        return total.ravel()

    def gram(self, layout: Layout, weights: Floats) -> Floats:
        """Dᵀ W D, for a weight per pair."""
        rows, columns = self.shape
        parts = []
        for offset_y, offset_x, run in layout.runs:
            down = _products(layout.shape, 0, rows, offset_y)
            across = _products(layout.shape, 1, columns, offset_x)
            parts.append(down.T @ (weights[run].reshape(len(down), -1) @ across))
        return self._square(np.sum(parts, axis=0), layout.shape)

    def gram_of_cells(self, weights: Floats) -> Floats:
        """Bᵀ W B, for a plane of weights at the cells themselves."""
        down, across = (_products(weights.shape, axis, self.shape[axis]) for axis in (0, 1))
        return self._square(down.T @ weights.astype(float) @ across, weights.shape)

    def sums(self, planes: Floats) -> Floats:
        """(plane, coefficient): Bᵀ v, for each of some planes of values at the cells."""
        down, across = map(_at_cells, planes.shape[1:], self.shape)
        return (down.T @ planes @ across).reshape(len(planes), -1).astype(float)

    def nearest(self, planes: Floats) -> Floats:
        """(plane, coefficient): the least-squares fit to each of some planes."""
        down, across = map(spline_through, planes.shape[1:], self.shape)
        return (down @ planes @ across.T).reshape(len(planes), -1)

    def _square(self, products: Floats, cells: tuple[int, ...]) -> Floats:
        return products.take(_square_places(cells, self.shape))


@lru_cache(maxsize=16)
def basis_of(aspect: float) -> Basis:
    return Basis(aspect)


@lru_cache(maxsize=256)
def _at_cells(cells: int, count: int, offset: int = 0) -> Floats:
    """(cell, spline) values along one axis, or with an offset their differences across it."""
    values = cubic_basis((2 * np.arange(cells) + 1) / cells - 1, count)
    return (values[offset:] - values[:-offset] if offset else values).astype(np.float32)


@lru_cache(maxsize=64)
def spline_through(cells: int, count: int) -> Floats:
    """(spline, cell): least squares along one axis. A slight stiffness serves if cells are few."""
    values, bends = _at_cells(cells, count).astype(float), np.diff(np.eye(count), 3, axis=0)
    return np.linalg.solve(values.T @ values + 1e-3 * bends.T @ bends, values.T)


@lru_cache(maxsize=256)
def _products(cells: tuple[int, ...], axis: int, count: int, offset: int = 0) -> Floats:
    """(cell, product) along one axis, for the splines that meet, and last a zero for the rest."""
    values = _at_cells(cells[axis], count, offset)
    first, second = _meeting(cells[axis], count)
    return np.pad(values[:, first] * values[:, second], [(0, 0), (0, 1)])


@lru_cache(maxsize=64)
def _meeting(cells: int, count: int) -> tuple[Integers, ...]:
    """The pairs of splines that some pair of cells touches both of, each pair once."""
    offsets = [offset for offset in (0, *DISTANCES) if offset < cells]
    touched = np.vstack([_at_cells(cells, count, offset) != 0 for offset in offsets])
    return np.nonzero(np.triu(touched.T @ touched))


@lru_cache(maxsize=16)
def _square_places(cells: tuple[int, ...], shape: tuple[int, int]) -> Integers:
    """For each two coefficients, their flat index in a table of products down by those across."""
    places = []
    for side, count in zip(cells, shape, strict=True):
        first, second = _meeting(side, count)
        place = np.full((count, count), len(first))
        place[first, second] = place[second, first] = np.arange(len(first))
        places.append(place)
    down, across = places
    flat = down[:, None, :, None] * (len(first) + 1) + across[None, :, None, :]
    return flat.reshape(shape[0] * shape[1], -1)
