"""A camera's tone curve: the S-shaped step between its sensor's light and what its JPEGs show.

Shown light is a stored value decoded by the profile's transfer, 1 at white. One stop of fall-off
shows as more than a stop in the shadows and far less in the sky, so no single gain suits both.
"""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite, log2

import numpy as np

from vigpipe.optics.arrays import Floats

MID_GREY = 0.18
TONE_LEVELS = np.array([9.0, 7.0, 5.5, 4.25, 3.25, 1.6, 1.0, 0.55, 0.25, 0.1, 0.03, 0.0])
"""Where a curve's slope is given, in stops of shown light below white. They crowd towards white,
where real curves flatten fast. Mid-grey is not among them: there the slope is 1 by definition."""

_MID_GREY_AT = int(np.count_nonzero(-log2(MID_GREY) < TONE_LEVELS))
_KNOTS = np.insert(-TONE_LEVELS, _MID_GREY_AT, log2(MID_GREY))
_STEPS_PER_KNOT = 64
_FAR_STOPS = 200.0
"""Tables reach this far either side of white, which is beyond any float32."""


@dataclass(frozen=True)
class ToneCurve:
    """The slope s = d log(shown) / d log(light), where `light` loses the profile's stops.

    Only the curve's shape shows in images: a power of the light cannot be told from a power of
    the fall-off. So light is scaled to make s 1 at mid-grey, and `contrast` holds the power.
    Each channel goes through the curve on its own.

    >>> shoulder = ToneCurve((0.0,) * 7 + (-1.0,) * 5)
    >>> shoulder.slope(np.array([0.18, 0.9])).round(2).tolist()
    [1.0, 0.37]
    >>> shoulder.apply(2 * shoulder.undo(np.array([0.1, 0.5]))).round(2).tolist()
    [0.2, 0.72]
    """

    log_slopes: tuple[float, ...] = (0.0,) * len(TONE_LEVELS)
    """ln s at `TONE_LEVELS`: linear between them, level beyond. All zeros is no curve at all."""
    contrast: float = 1.0
    """The stops shown at mid-grey for each stop of sensor light."""

    def __post_init__(self) -> None:
        log_slopes = tuple(float(each) for each in self.log_slopes)
        if len(log_slopes) != len(TONE_LEVELS) or not all(map(isfinite, log_slopes)):
            raise ValueError(f"a tone curve needs {len(TONE_LEVELS)} finite slopes: {log_slopes}")
        if not (isfinite(self.contrast) and self.contrast > 0):
            raise ValueError(f"a tone curve's contrast must be above 0, not {self.contrast}")
        object.__setattr__(self, "log_slopes", log_slopes)  # an array would not hash
        object.__setattr__(self, "contrast", float(self.contrast))

    def slope(self, shown: Floats) -> Floats:
        """The stops shown at this brightness for each stop of mid-tone loss."""
        return np.exp(self._log_slope(_stops(shown)))

    def undo(self, shown: Floats) -> Floats:
        """The light in which a loss is a plain factor: log light = ∫ d log(shown) / s.

        Black stays 0, white stays 1, and negative values keep their sign.
        """
        shown_stops, light_stops = self._table
        return np.sign(shown) * np.exp2(np.interp(_stops(shown), shown_stops, light_stops))

    def apply(self, light: Floats) -> Floats:
        """The inverse of `undo`. Light above 1 is not clipped."""
        shown_stops, light_stops = self._table
        return np.sign(light) * np.exp2(np.interp(_stops(light), light_stops, shown_stops))

    def _log_slope(self, shown_stops: Floats) -> Floats:
        return np.interp(shown_stops, _KNOTS, np.insert(self.log_slopes, _MID_GREY_AT, 0.0))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """log₂ of shown light, and of the light behind it, by the midpoint rule."""
        places = np.arange((len(_KNOTS) - 1) * _STEPS_PER_KNOT + 1) / _STEPS_PER_KNOT
        shown = np.r_[-_FAR_STOPS, np.interp(places, np.arange(len(_KNOTS)), _KNOTS), _FAR_STOPS]
        steps = np.diff(shown) / np.exp(self._log_slope((shown[1:] + shown[:-1]) / 2))
        light = np.r_[0, np.cumsum(steps)]
        return shown, light - light[-2]


def tone_basis(shown: Floats) -> Floats:
    """Weights, along a new last axis, that turn a curve's `log_slopes` into ln s at `shown`."""
    stops, units = _stops(shown), np.delete(np.eye(len(_KNOTS)), _MID_GREY_AT, axis=0)
    return np.stack([np.interp(stops, _KNOTS, unit) for unit in units], axis=-1)


def _stops(light: Floats) -> Floats:
    return np.log2(np.maximum(np.abs(light, dtype=np.float64), 2.0**-_FAR_STOPS))
