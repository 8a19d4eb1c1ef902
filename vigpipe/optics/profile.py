"""The profile: a fall-off, how sure it is, and where it came from."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.falloff import NO_SHADING, Field, Radial, Shading
from vigpipe.optics.geometry import Geometry, Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_RADII = np.linspace(0, 1, 21)
"""Where curves are reported, in half-diagonals from the frame's middle."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile:
    """A fitted or given fall-off, ready to be passed to `vigpipe.correct`.

    Profiles come from `vigpipe.estimate` and `Results.profiles`. Names that start with an
    underscore, and the constructor, are not public.
    """

    method: str
    transfer: str
    black_level: float = 0.0
    white_level: float | None = None
    corner_interval: tuple[float, float] = (np.nan, np.nan)
    """The 95% interval of the lens's true corner loss, in stops. NaN if given, not fitted."""
    strength: float = 1.0
    """The share of the estimated loss that is corrected: less than 1 when unsure."""
    reason: str = ""
    """Why less than the full estimate is corrected, or nothing at all."""
    origin: str = "estimated"
    image_count: int = 0
    _shading: Shading = NO_SHADING
    _aspect: float = 1.5
    _colour: tuple[tuple[float, float], ...] = ()
    """For each channel, the stops that it loses beyond the others, as factors of r² and r⁴."""
    _stray: Field | None = None
    """Uneven light that is added to every frame, in stored levels above the black level."""
    _curve_margin: tuple[float, ...] = ()
    """Half the width of the 95% interval at `CURVE_RADII`, in stops."""

    @property
    def model(self) -> str:
        return self._shading.model

    @property
    def corner_stops(self) -> float:
        """The mean loss that is corrected at the four corners."""
        return float(self._stops(Grid.of_corners(self._aspect)).mean())

    def falloff(self, shape: tuple[int, int]) -> Floats:
        """V for a frame of (height, width): (y, x), or (y, x, channel) with colour shading."""
        return np.exp2(-self._stops(Grid.of_pixels(shape)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the loss against radius, with its 95% interval, on new or given Matplotlib axes."""
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots()
        estimate = self._curve(full=True)
        if self._curve_margin:
            low, high = estimate - self._curve_margin, estimate + self._curve_margin
            ax.fill_between(CURVE_RADII, low, high, alpha=0.2, label="95% interval")
        if self.strength < 1:
            ax.plot(CURVE_RADII, estimate, ":", color="C0", label="full estimate")
        ax.plot(CURVE_RADII, self._curve(), color="C0", label="corrected")
        ax.set(xlabel="radius (1 is the corner)", ylabel="light lost (stops)")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        low, high = self.corner_interval
        interval = f" (95%: {low:.2f} to {high:.2f})" if np.isfinite(low) else ""
        images = f"{self.image_count} image{'s' * (self.image_count != 1)}"
        source = f"{self.method} on {images}" if self.origin == "estimated" else self.origin
        return (
            f"<Profile: {self.corner_stops:.2f} stops in the corners{interval}; {self.model}, "
            f"from {source}, {self.transfer}{'; ' * bool(self.reason)}{self.reason}>"
        )

    @cached_property
    def _full_corner_stops(self) -> float:
        return float(self._stops(Grid.of_corners(self._aspect), full=True).mean())

    @property
    def _geometry(self) -> Geometry:
        return self._shading.geometry if isinstance(self._shading, Radial) else Geometry()

    def _stops(self, grid: Grid, *, full: bool = False) -> Floats:
        """The loss to correct. It is never negative, so blown highlights stay blown and neutral."""
        stops = self._shading.stops(grid)
        if self._colour:
            squared = (grid.x**2 + grid.y**2)[..., None]
            second, fourth = np.transpose(self._colour)
            stops = stops[..., None] + squared * (second + squared * fourth)
        return stops if full else np.maximum(stops, 0) * self.strength

    def _stops_from(self, other: "Profile") -> float:
        """The most that the two corrections differ by, anywhere in the frame."""
        if bool(self.strength) != bool(other.strength) or self.white_level != other.white_level:
            return np.inf
        places = np.linspace(-1, 1, 512 if "flat" in (self.model, other.model) else 33)
        grid = Grid(places, places, self._aspect)
        own, theirs = (with_channels(each._stops(grid)) for each in (self, other))
        # A dark level matters most in the dimmest parts, which are taken to be twice as bright.
        darks = [
            each.black_level + (each._stray.values(grid) if each._stray else 0)
            for each in (self, other)
        ]
        dark_stops = np.max(np.abs(darks[0] - darks[1])) / (
            np.max(np.abs(darks[0]) + np.abs(darks[1])) + 1e-30
        )
        return float(np.abs(own - theirs).max() + dark_stops * own.max())

    def _curve(self, *, full: bool = False) -> Floats:
        """The loss at `CURVE_RADII`, averaged over the four half-diagonals and the channels."""
        along = np.r_[-CURVE_RADII, CURVE_RADII]
        stops = self._stops(Grid(along, along, self._aspect), full=full)
        count = len(CURVE_RADII)
        return np.einsum("aibic->iabc", stops.reshape(2, count, 2, count, -1)).mean(axis=(1, 2, 3))
