"""Roll a picture's highlights off, where the gain would push them past white.

A pixel that would come out too bright is given less gain, by the same stops in every channel. So it
keeps its hue: it is what the camera would have shown with less light. How bright it may get rises
with how bright it was, so clouds keep their shapes. The room for that comes out of the levels
just under white, and a frame gives up only as much of it as its own overflow calls for.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.response import Response

# These were chosen by eye, on skies that overflow by one to three stops.
MOST_CONTRAST = 0.5
WIDE_OVERFLOW = 0.1
"""The share of a frame's pixels from which its highlights keep `MOST_CONTRAST`."""
CLEAR_OVERFLOW_STOPS = 0.2
"""A smaller overflow may be noise, and counts in proportion."""
MOST_ROOM = 0.25
"""The share of the levels, from white down, that highlights may be held in."""
SOFTNESS_STOPS = 0.4
MOST_FREE_STOPS = 4.0
FLAT_SLOPE = 0.25
"""Where a tone curve is flatter than this, one level of noise is a large step in light."""
DARKENING_SLOPE = 3.0
"""The stops that a pixel may be darkened by, for each stop that it lies under the blown level."""
CONTRAST_STEPS = 64
"""Frames share their tables if the contrast is rounded, which moves no value by half a level."""


@dataclass(frozen=True)
class RollOff:
    contrast: float = 0.0
    """The share of their contrast that the brightest levels keep. At 0 they stop at white."""
    free_stops: float = 0.0
    """The gain that a pixel's other channels get, even though one of them can take none."""

    @classmethod
    def for_sample(cls, sample: Pixels, stops: Floats, response: Response) -> "RollOff | None":
        """From some of a frame's (y, x, channel) values and their gain. None if all have room.

        Where a channel was blown already, the camera has lost the hue. If that is the frame's main
        trouble, the other channels get their gain, as they would have from a better lens.
        """
        planes = np.moveaxis(sample, 2, 0).copy()  # NumPy is slow to reduce a short last axis
        over = response.stops(planes) + np.moveaxis(stops, 2, 0)
        is_blown = planes >= response.blown
        sound_over = np.where(is_blown, -1, over).max(axis=0)
        if sound_over.max() <= 0 and not response.tone:
            return None
        overflow = _clear_share(sound_over)
        has_room = ~is_blown.all(axis=0) & (sound_over <= 0)
        blown_beside_room = _clear_share(over.max(axis=0) * has_room)
        contrast = MOST_CONTRAST * sqrt(min(overflow / WIDE_OVERFLOW, 1))
        lead = max(blown_beside_room - overflow, 0) / (blown_beside_room + overflow or 1)
        return cls(_rounded(contrast, CONTRAST_STEPS), _rounded(MOST_FREE_STOPS * lead**2, 8))

    @property
    def softness_stops(self) -> float:
        """How far short of its limit a gain starts to give way."""
        return SOFTNESS_STOPS * self.contrast

    def limit_stops(self, stored: Pixels, response: Response) -> Floats:
        """The most gain that each value may have.

        One that lay d levels under white stays c d / (1 + c d / room) under it, for contrast c.
        """
        kept = self.contrast * np.maximum(response.white - stored.astype(np.float64), 0)
        room = MOST_ROOM * (response.white - response.black)
        ceiling = response.white - kept / (1 + kept / room)
        return np.maximum(response.stops(ceiling) - response.stops(stored), 0)

    def least_limit_stops(self, response: Response) -> float:
        """The gain that a pixel's other channels may have, however bright its brightest is.

        If they followed it along the flat top of a tone curve, its noise would mottle a blue sky.
        """
        if response.tone is None:
            return self.free_stops
        shown = np.linspace(0.5, 1, 257)
        flat_from = shown[response.tone.slope(shown) < FLAT_SLOPE].min(initial=1, keepdims=True)
        stored = response.encoding.stored(flat_from, response.dtype)
        return max(float(self.limit_stops(stored, response)[0]), self.free_stops)

    def held(self, stops: Floats, stored: Pixels, response: Response) -> Floats:
        """The gain that (y, x, channel) values get in place of `stops`.

        It is a smooth minimum of gain and limit, with a parabola for its corner, as a kink would
        show as a line in a clear sky. `exposure.expose` does the same for 8 and 16 bits.
        """
        own_limit = self.limit_stops(stored, response)
        limit = np.maximum(own_limit, self.least_limit_stops(response))
        width = np.minimum(self.softness_stops, limit)
        into_corner = np.clip(stops - limit + width, 0, 2 * width)
        cut = into_corner**2 / (4 * width + 1e-30) + np.maximum(stops - limit - width, 0)
        return np.clip(stops - cut.max(axis=2, keepdims=True), 0, own_limit)


def darkening(stops: Floats, stored: Pixels, response: Response) -> Floats | float:
    """The part of a gain that is under 1, as (y, x, channel) values get it.

    It fades out towards white, so that a blown sky neither turns grey nor gets an edge.
    """
    if stops.min() >= 0:
        return 0.0
    brightest = response.stops(stored.max(axis=2, keepdims=True))
    under = np.minimum(brightest - response.stops(np.array([response.blown])), 0)
    return np.clip(stops, DARKENING_SLOPE * under, 0)


def _clear_share(over_stops: Floats) -> float:
    return float(np.clip(over_stops / CLEAR_OVERFLOW_STOPS, 0, 1).mean())


def _rounded(value: float, steps: int) -> float:
    return round(value * steps) / steps
