"""How near a corrected photo comes to the clean one, and a fitted fall-off to the true one."""

from dataclasses import dataclass
from math import hypot, nan

import numpy as np
from numpy.polynomial.polynomial import polysub
from skimage.color import deltaE_cie76, rgb2lab
from skimage.metrics import mean_squared_error, structural_similarity

from vigpipe.methods.curves import nearest_curve, sample_grid
from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import Profile, corrected_stops

WITH_ALPHAS = ("kang-weiss", "elliptical")
WHITE = 255
ROUNDING_ERROR = 1 / 12
"""The mean square of rounding to whole levels. No error counts as less, so decibels are finite."""


@dataclass(frozen=True)
class Metric:
    label: str
    units: str
    decimals: int

    @property
    def heading(self) -> str:
        return self.label if self.units == "1" else f"{self.label} ({self.units})"


METRICS = {
    "psnr": Metric("PSNR", "dB", 2),
    "ssim": Metric("SSIM", "1", 3),
    "snr": Metric("SNR", "dB", 2),
    "delta_e": Metric("ΔE*ab", "1", 2),
    "corner_error": Metric("corner error", "stops", 2),
    "centre_error": Metric("centre error", "px", 0),
    "shape_error": Metric("shape error", "%", 0),
    "alpha_error": Metric("α error", "%", 0),
    "time": Metric("CPU time", "ms", 0),
}


class Reference:
    """A clean 8-bit sRGB photo, to compare its corrections with."""

    def __init__(self, photo: Pixels) -> None:
        self._levels = photo.astype(np.float32)
        self._lab = rgb2lab(self._levels / WHITE)
        self._power = max(float(np.mean(self._levels**2, dtype=float)), ROUNDING_ERROR)

    def compare(self, image: Pixels) -> dict[str, float]:
        levels = image.astype(np.float32)
        error = max(mean_squared_error(self._levels, levels), ROUNDING_ERROR)
        similarity = structural_similarity(self._levels, levels, data_range=WHITE, channel_axis=2)
        return {
            "psnr": float(10 * np.log10(WHITE**2 / error)),
            "ssim": float(similarity),
            "snr": float(10 * np.log10(self._power / error)),
            "delta_e": float(deltaE_cie76(self._lab, rgb2lab(levels / WHITE)).mean()),
        }


def parameter_errors(fitted: Profile, truth: Profile, shape: tuple[int, int]) -> dict[str, float]:
    """Errors that mean the same whatever the two models are.

    The shape error is Lyu's, ‖P* − P‖ / ‖P‖, with each P from the nearest off-axis fall-off.
    """
    aspect = shape[1] / shape[0]
    corners = Grid.of_corners(aspect)
    found, true = fitted.vignetting.geometry, truth.vignetting.geometry
    offset = hypot(found.centre_x - true.centre_x, found.centre_y - true.centre_y)
    true_shape = _shape_matrix(truth, aspect)
    shape_error = np.linalg.norm(_shape_matrix(fitted, aspect) - true_shape)
    return {
        "corner_error": float(np.abs(_stops(fitted, corners) - _stops(truth, corners)).mean()),
        "centre_error": offset * hypot(*shape) / 2,
        "shape_error": float(100 * shape_error / np.linalg.norm(true_shape)),
        "alpha_error": _alpha_error(fitted, truth, aspect),
    }


def _alpha_error(fitted: Profile, truth: Profile, aspect: float) -> float:
    """Lyu's ‖α* − α‖ / ‖α‖ in %. Not a number if the true fall-off has no geometric factor."""
    true = truth.vignetting.shading
    if not isinstance(true, Radial) or true.model not in WITH_ALPHAS:
        return nan
    alphas, found = np.array(true.parameters[1:]), fitted.vignetting.shading
    if not fitted.strength:
        return 100.0
    if not (isinstance(found, Radial) and found.model == true.model and fitted.strength == 1):
        grid = sample_grid(aspect)
        found = nearest_curve(true.model, grid, _stops(fitted, grid), fitted.vignetting.geometry)
    missed = polysub(found.parameters[1:], alphas)  # the two series may differ in length
    return float(100 * np.linalg.norm(missed) / np.linalg.norm(alphas))


def _stops(profile: Profile, grid: Grid) -> Floats:
    return corrected_stops(profile, grid).reshape(*grid.shape, -1).mean(axis=2)


def _shape_matrix(profile: Profile, aspect: float) -> Floats:
    grid, geometry = sample_grid(aspect), profile.vignetting.geometry
    (tangent,) = nearest_curve("off-axis", grid, _stops(profile, grid), geometry).parameters
    unit_x, unit_y = np.eye(2)
    to_circles = np.array(geometry.offsets(geometry.centre_x + unit_x, geometry.centre_y + unit_y))
    return tangent**2 * to_circles.T @ to_circles
