"""The calibrations that multispectral cameras and phones write into every frame.

They arrive as the JSON text of `Tags.factory`, in pixels of a frame of `size`, [height, width]:

- `falloff` (MicaSense): V = 1 + k₁ d + k₂ d² + …, from `coefficients` and the `centre`, [x, y].
- `gain` (DJI): the same series is 1 / V.
- `xy` (Sequoia): V = Σ c (x / width)ⁱ (y / height)ʲ, over `terms` of [i, j, c].
- `grid` (DNG): the loss at even nodes from edge to edge, as (row, column, channel) `steps`, of
  which there are `per_stop`.
"""

import json
from math import hypot, isclose
from typing import Any

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.optics.falloff import Field, Radial, Shading
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import LEAST_LIGHT
from vigpipe.optics.splines import cubic_basis

SAME_ASPECT = 0.01
PLAUSIBLE_STOPS = (-0.5, 4.0)
"""A curve that leaves this range is damaged, or in a convention other than the one assumed."""
FIELD_SPLINES = 12
_MODELS = {"falloff": "power-series", "gain": "gain-series"}
_NODES = np.linspace(-1, 1, 49)


def shading(text: str, shape: tuple[int, ...]) -> Shading:
    """The maker's fall-off for a frame of `shape`, which may be a resized copy."""
    try:
        calibration = json.loads(text)
        if calibration["kind"] == "unreadable":
            raise NoEstimateError("the file's own lens shading map is damaged")
        height, width = map(float, calibration["size"])
        if not (height > 0 and isclose(width / height, shape[1] / shape[0], rel_tol=SAME_ASPECT)):
            raise NoEstimateError(
                f"the factory calibration is for {width:g} × {height:g} pixels, which is not the "
                f"aspect of this {shape[1]} × {shape[0]} frame"
            )
        with np.errstate(all="ignore"):  # a wild curve is refused below
            build = {"xy": _field, "grid": _grid}.get(calibration["kind"], _radial)
            found = build(calibration, height, width)
            stops = found.stops(Grid(_NODES, _NODES, width / height))
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise NoEstimateError(f"the factory calibration is damaged: {error!r}") from None
    if not PLAUSIBLE_STOPS[0] <= stops.min() <= stops.max() <= PLAUSIBLE_STOPS[1]:
        raise NoEstimateError(
            f"the factory calibration is not plausible: it runs from {stops.min():.1f} to "
            f"{stops.max():.1f} stops"
        )
    return found


def _radial(calibration: dict[str, Any], height: float, width: float) -> Radial:
    x, y = map(float, calibration["centre"])
    if not (0 < x < width and 0 < y < height):
        raise NoEstimateError(
            f"the factory calibration is not plausible: its centre ({x:g}, {y:g}) is not inside "
            "the frame"
        )
    half_diagonal = hypot(height, width) / 2
    series = enumerate(calibration["coefficients"], 1)
    # Makers count from the middle of the first pixel.
    centre = (x + 0.5 - width / 2) / half_diagonal, (y + 0.5 - height / 2) / half_diagonal
    return Radial(
        _MODELS[calibration["kind"]],
        tuple(float(k) * half_diagonal**power for power, k in series),
        Geometry(*centre),
    )


def _grid(calibration: dict[str, Any], height: float, width: float) -> Field:
    stops = np.array(calibration["steps"], float) / calibration["per_stop"]
    fit = np.linalg.pinv(cubic_basis(np.linspace(-1, 1, len(stops)), FIELD_SPLINES))
    coefficients = np.einsum("ay,yxc,bx->abc", fit, stops, fit)
    return Field(coefficients if np.ptp(stops, axis=2).any() else coefficients[..., 0])


def _field(calibration: dict[str, Any], height: float, width: float) -> Field:
    x, y = ((_NODES + 1) / 2 - 0.5 / side for side in (width, height))
    light = np.zeros((len(y), len(x)))
    for i, j, factor in calibration["terms"]:
        light += factor * x[None, :] ** i * y[:, None] ** j
    # Gains below 1 are never applied, so a peak above 1 would leave a bright patch.
    stops = -np.log2(np.maximum(light / max(light.max(), 1), LEAST_LIGHT))
    to_coefficients = np.linalg.pinv(cubic_basis(_NODES, FIELD_SPLINES))
    return Field(to_coefficients @ stops @ to_coefficients.T)
