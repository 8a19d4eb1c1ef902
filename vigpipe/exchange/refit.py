"""Sample a profile over its frame, and fit other programs' polynomials in radius to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyval

from vigpipe.exchange.lens import LensProfile
from vigpipe.optics.arrays import Floats, Integers, with_channels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import LEAST_LIGHT
from vigpipe.optics.profile import sensor_stops

SAMPLES_PER_SIDE = 80
NEGLIGIBLE_STOPS = 0.002

Reading: TypeAlias = Callable[[Floats, Floats], Floats]
"""The loss in stops that a program makes of squared radii and a format's coefficients."""


@dataclass(frozen=True, eq=False)
class SampledLoss:
    """A profile's loss at pixels spread over its frame, from corner to corner."""

    source: LensProfile
    rows: Integers
    columns: Integers
    grid: Grid
    stops: Floats
    """(row, column, channel), in sensor light if the profile has a tone curve to tell that."""

    @classmethod
    def of(cls, source: LensProfile, side: int = SAMPLES_PER_SIDE) -> "SampledLoss":
        rows, columns = (
            np.linspace(0, count - 1, min(count, side)).round().astype(int)
            for count in source.shape
        )
        pixels = Grid.of_pixels(source.shape)
        grid = Grid(pixels.rows[rows], pixels.columns[columns], pixels.aspect)
        return cls(source, rows, columns, grid, with_channels(sensor_stops(source.profile, grid)))

    @property
    def coloured(self) -> bool:
        return bool(np.ptp(self.stops, axis=2).max() > NEGLIGIBLE_STOPS)

    def error(self, stops: Floats) -> tuple[float, float]:
        """The RMS and the worst difference of `stops` from the profile."""
        difference = with_channels(stops) - self.stops
        return float(np.sqrt(np.mean(difference**2))), float(np.abs(difference).max())


@dataclass(frozen=True, eq=False)
class Rings:
    """A polynomial in r², with r in half-diagonals from the centre that `geometry` gives."""

    coefficients: Floats
    geometry: Geometry
    stops: Floats
    """The loss at the sample's points, by whichever reading is farthest from the profile."""
    losses: list[str]
    """Warnings of what the profile has and this polynomial has not."""


def as_falloff(squared_radius: Floats, coefficients: Floats) -> Floats:
    """V = 1 + k₁ r² + k₂ r⁴ + …"""
    return -np.log2(np.maximum(polyval(squared_radius, np.r_[1, coefficients]), LEAST_LIGHT))


def as_gain(squared_radius: Floats, coefficients: Floats) -> Floats:
    """1 / V = 1 + k₁ r² + k₂ r⁴ + …"""
    return -as_falloff(squared_radius, coefficients)


def fit_rings(
    sample: SampledLoss,
    readings: Sequence[Reading] = (as_falloff,),
    *,
    terms: int = 3,
    centre: tuple[float, float] | None = None,
    stretch: bool = False,
) -> Rings:
    """Least squares in stops, for all `readings` at once. A `centre` not given is fitted."""
    x, y, target = sample.grid.x, sample.grid.y, sample.stops.mean(axis=2)
    fixed = Geometry(*centre or ())
    limits = {} if centre else {"centre_x": x.max(), "centre_y": y.max()}
    limits |= {"stretch": 1.0} if stretch else {}
    # Corners are a small share of the area, but they are where an error shows.
    weights = 1 + 3 * (x * x + y * y) ** 2

    def geometry(parameters: Floats) -> Geometry:
        return replace(fixed, **dict(zip(limits, parameters[terms:].tolist(), strict=True)))

    def errors(parameters: Floats) -> Floats:
        squared_radius = geometry(parameters).radius(x, y) ** 2
        return np.array([read(squared_radius, parameters[:terms]) - target for read in readings])

    from scipy.optimize import least_squares  # slow to load, and only an export needs it

    # The margin leaves room to move in a frame that is one pixel wide.
    bound = np.r_[np.full(terms, np.inf), list(limits.values())] + 1e-9
    best = least_squares(
        lambda parameters: (weights * errors(parameters)).ravel(),
        np.zeros(len(bound)),
        bounds=(-bound, bound),
        max_nfev=60,
    ).x
    left = errors(best)
    farthest = np.take_along_axis(left, np.abs(left).argmax(axis=0)[None], axis=0)[0]
    return Rings(best[:terms], geometry(best), target + farthest, _losses(sample, stretch))


def _losses(sample: SampledLoss, keeps_stretch: bool) -> list[str]:
    profile = sample.source.profile
    geometry = profile.vignetting.geometry
    lost = {
        "the colour shading": sample.coloured,
        "the free-form field": not isinstance(profile.vignetting.shading, Radial),
        "the ellipticity": geometry.shear or (geometry.stretch and not keeps_stretch),
    }
    return [f"{feature} is lost in this format" for feature, is_lost in lost.items() if is_lost]
