"""Positions in a frame, independent of its size in pixels.

Lengths are in half-diagonals from the frame's middle, x to the right and y down,
so every corner lies at radius 1 and resized copies share their coordinates.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from vigpipe.optics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows and columns of points, as fractions of the frame from -1 (edge) to 1 (edge)."""

    rows: Floats
    columns: Floats
    aspect: float
    """Width over height."""

    @classmethod
    def of_pixels(cls, shape: tuple[int, ...], aspect: float | None = None) -> "Grid":
        """The centres of a frame's pixels, or of cells that tile a frame of the given aspect."""
        rows, columns = ((2 * np.arange(count) + 1) / count - 1 for count in shape[:2])
        return cls(rows, columns, aspect or shape[1] / shape[0])

    @classmethod
    def of_corners(cls, aspect: float) -> "Grid":
        edges = np.array([-1.0, 1.0])
        return cls(edges, edges, aspect)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def x(self) -> Floats:
        """Shape (1, columns), in half-diagonals."""
        return self.columns[None, :] * (self.aspect / hypot(1, self.aspect))

    @property
    def y(self) -> Floats:
        """Shape (rows, 1), in half-diagonals."""
        return self.rows[:, None] / hypot(1, self.aspect)


@dataclass(frozen=True)
class Geometry:
    """Where a fall-off is centred, and how its rings depart from circles."""

    centre_x: float = 0.0
    centre_y: float = 0.0
    stretch: float = 0.0
    """Rings are e^stretch times as tall as they are wide."""
    shear: float = 0.0
    """The same along the diagonals."""

    def offsets(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Positions from the optical centre, mapped so that rings are circles of equal area."""
        dx, dy = x - self.centre_x, y - self.centre_y
        half = np.hypot(self.stretch, self.shear) / 2 + 1e-12
        if np.max(half) == 1e-12:
            return dx, dy
        even, odd = np.cosh(half), np.sinh(half) / (2 * half)
        return (
            (even + odd * self.stretch) * dx + odd * self.shear * dy,
            (even - odd * self.stretch) * dy + odd * self.shear * dx,
        )

    def radius(self, x: Floats, y: Floats) -> Floats:
        return radius(*self.offsets(x, y))


def radius(x: Floats, y: Floats) -> Floats:
    return np.sqrt(x * x + y * y)  # several times as fast as np.hypot
