"""The look-up tables that the compiled kernels read. Each is made once and shared by frames."""

from functools import lru_cache
from math import ceil

import numpy as np

from vigpipe.optics import kernels
from vigpipe.optics.arrays import Floats, Integers, Pixels
from vigpipe.optics.exposure import Limits, Tables
from vigpipe.optics.highlights import RollOff
from vigpipe.optics.response import Response
from vigpipe.optics.thumbnail import light_table
from vigpipe.optics.transfer import Encoding

STEPS_PER_STOP = 1024
"""Of the table of levels. A step is under a tenth of an 8-bit level."""
MOST_RANGE_STOPS = 200
"""From the darkest level to white. Past it, tables would be large and positions too coarse."""


@lru_cache(maxsize=8)
def dither(width: int, channels: int, eight_bit: bool) -> Pixels:
    """(row, value) rounding thresholds in 256ths, spread evenly in space (the R2 sequence).

    They stop a tenth short of 0 and 1, so that a result stays within one level of the truth.
    """
    if not eight_bit:
        return np.full((1, width * channels), 128, np.uint8)
    shares = (np.arange(64)[:, None] * 0.56984 + np.arange(width) * 0.75488) % 1
    return (26 + 204 * shares).astype(np.uint8).repeat(channels, axis=1)


@lru_cache(maxsize=8)
def root_tables(encoding: Encoding, dtype: np.dtype) -> tuple[Floats, Floats, Floats]:
    """For `kernels.stretch`: its three levels, each level's root, and the level for each root."""
    curve, black, white = encoding.curve, encoding.black_level, encoding.white(dtype)
    pivot = black - (white - black) * curve.offset / curve.scale
    has_toe = curve.knee > 0 or curve.offset != 0
    toe_end = max(black + (white - black) * curve.knee, black, pivot) if has_toe else 0
    light = light_table(encoding, dtype)
    root_of = np.copysign(np.abs(light) ** (1 / curve.gamma), light)
    roots = np.arange(-kernels.ROOT_STEPS, kernels.ROOT_STEPS + 2) / kernels.ROOT_STEPS
    stored = encoding.stored(np.copysign(np.abs(roots) ** curve.gamma, roots), dtype)
    levels = np.array([pivot, min(toe_end, white), white], np.float32)
    return levels, root_of.astype(np.float32), np.clip(stored, 0, white).astype(np.float32)


def can_expose(response: Response) -> bool:
    """Whether `exposure_tables` can hold it: every level but 0 must be light."""
    if not response.is_tabled or response.black:
        return False
    darkest = response.stops(np.arange(2, dtype=response.dtype))
    return bool(darkest[0] <= -MOST_RANGE_STOPS < darkest[1])


@lru_cache(maxsize=16)
def exposure_tables(response: Response, reach_stops: int) -> Tables:
    """Black lies so far below level 1 that a gain of `reach_stops` leaves it black."""
    stops = np.minimum(response.stops(_levels(response)), 0)
    bottom = -ceil(reach_stops + 1 - stops[1])
    table_stops = (
        np.arange(bottom * STEPS_PER_STOP, reach_stops * STEPS_PER_STOP + 4) / STEPS_PER_STOP
    )
    levels = np.minimum(response.stored(np.exp2(table_stops)), response.white)
    levels[table_stops < stops[1] - 0.5] = 0
    eight_bit = response.dtype == np.uint8
    fraction_bits = None if eight_bit else 10
    per_stop = STEPS_PER_STOP << (fraction_bits or 0)
    positions = np.rint(np.maximum(stops - bottom, 0) * per_stop).astype(np.uint32)
    in_256ths = np.rint(levels * 256).astype(np.uint16 if eight_bit else np.uint32)
    return Tables(positions, in_256ths, np.float32(per_stop), fraction_bits)


@lru_cache(maxsize=64)
def gain_limits(response: Response, roll_off: RollOff, most_stops: float) -> Limits:
    """Only levels that `most_stops` can take to their limit count for where the roll-off starts."""
    levels, least = _levels(response), roll_off.least_limit_stops(response)
    limits = roll_off.limit_stops(levels, response)
    free = np.clip(np.maximum(limits, least) - roll_off.softness_stops, 0, limits)
    starts = np.min(response.stops(levels) + free, where=free <= most_stops, initial=0)
    rolls_from = np.clip(0.995 * response.stored(np.exp2([starts]))[0], 0, response.white)
    numbers = map(np.float32, (least, roll_off.softness_stops, rolls_from))
    return Limits(limits.astype(np.float32), *numbers)


def _levels(response: Response) -> Integers:
    return np.arange(np.iinfo(response.dtype).max + 1, dtype=response.dtype)
