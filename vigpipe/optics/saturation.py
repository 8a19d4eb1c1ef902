"""Find the level at which a sensor saturates, when its files do not say.

Few sensors reach the top of their bit depth: they stop at 4094, at 16200, or at 65520. Blown pixels
pile up there, which light cannot do, as its noise would spread them. Taken for light, they look
like an evenly lit scene, and hide the fall-off.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels, with_channels
from vigpipe.optics.transfer import LINEAR, Encoding

FULL_SCALES = (1023, 4095, 16383)
"""Of 10, 12 and 14 bits. Frames whose brightest value is one of these need no pile to show it."""
SAMPLE_PIXELS = 2**14
HOT_SHARE = 0.0005
"""Of values that may lie far above the saturation: hot pixels, and a camera's counters."""
LEAST_PILE = 0.002
"""A smaller share of blown values does no harm to an estimate."""
PILE_WIDTHS = (0.0, 0.002, 0.005)
"""As shares of the level. A dark frame that the camera took off, or a codec, widens a pile. Shot
noise, which is 0.3% even at a full well of 100,000 electrons, spreads light wider still."""
PILE_HEIGHT = 4.0
"""A pile holds this many times the values that lie within twice its width below it, or above it."""
SEARCH_WIDTH = 0.1
LEAST_LEVELS = 40
"""From black to the top. With fewer, a dim frame's noise is no wider than a pile."""
SAME_LEVEL = 0.01


@dataclass(frozen=True)
class Ceiling:
    """The top of a frame's stored values."""

    saturations: tuple[float, ...] = ()
    """For each channel, where its values pile up. Infinite if they do not."""
    top: float = 0.0
    """The brightest value, hot pixels aside."""

    @property
    def saturation(self) -> float:
        """The highest of `saturations`, or 0."""
        return max(filter(isfinite, self.saturations), default=0.0)


def ceiling_of(image: Pixels, encoding: Encoding) -> Ceiling:
    colours = with_channels(image)[..., : -1 if encoding.alpha else None]
    # Odd, so that it meets every colour of a mosaic.
    step = int(np.sqrt(image.shape[0] * image.shape[1] / SAMPLE_PIXELS)) | 1
    saturations, tops = [], []
    for plane in np.moveaxis(colours[::step, ::step], 2, 0):
        values = np.sort(
            plane[np.isfinite(plane) & ~np.isin(plane, encoding.no_data)], kind="stable"
        )
        values = values[: len(values) - int(HOT_SHARE * len(values))].astype(np.float64)
        saturations.append(_pile(values, encoding.black_level, image.dtype.kind != "f"))
        tops.append(values[-1] if len(values) else 0.0)
    if encoding.curve != LINEAR and not max(saturations) <= min(saturations) * (1 + SAME_LEVEL):
        # One channel of a JPEG's clear sky can be that even. A video's white is in all of them.
        saturations = [inf] * len(saturations)
    return Ceiling(tuple(saturations), float(max(tops)))


def shared_white_level(brightest: float, ceilings: Sequence[tuple[float, float]]) -> float | None:
    """The saturation of a group's linear frames, from each one's `top` and `saturation`.

    Integers are clipped at it, so it must be sure: the `brightest` of all 16-bit values is a full
    scale, or two frames show a pile and none is brighter.
    """
    if brightest in FULL_SCALES:
        return brightest
    least = max(top for top, _ in ceilings) * (1 - SAME_LEVEL)
    agreeing = [saturation for _, saturation in ceilings if saturation > least > 0]
    return max(agreeing) if len(agreeing) >= 2 else None


def _pile(values: Floats, black: float, are_integers: bool) -> float:
    """The level at which sorted values pile up near their top. Infinite if there is none."""
    if not len(values) or values[-1] <= black:
        return inf
    span = values[-1] - black
    near = values[np.searchsorted(values, values[-1] - SEARCH_WIDTH * span) :]
    levels = np.unique(near)
    # Data that was shifted into a wider type has gaps between its levels.
    gap = float(np.diff(np.unique(values[::7])).min(initial=span)) if are_integers else 0.0
    if span < LEAST_LEVELS * gap or len(near) == len(values):
        return inf
    for share in PILE_WIDTHS:
        starts, ends = (
            np.searchsorted(near, levels - share * span),
            np.searchsorted(near, levels, "right"),
        )
        best = int(np.argmax(ends - starts))
        piled, above = ends[best] - starts[best], len(near) - ends[best]
        flank = 2 * max(share * span + gap, span / 4096)
        low = near[starts[best]]
        below = np.searchsorted(values, low) - np.searchsorted(values, low - flank)
        if piled >= max(LEAST_PILE * len(values), 20, PILE_HEIGHT * max(above, below)):
            return float(near[(starts[best] + ends[best]) // 2])
    return inf
