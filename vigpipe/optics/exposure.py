"""The compiled loop that gives a picture more exposure, through any curve, with a roll-off.

A level's position is its light in stops, so a gain is a sum, and one table turns the sum back into
a level. The conventions are those of `kernels`.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from vigpipe.optics.arrays import Floats, Integers, Pixels
from vigpipe.optics.compiling import fast_inner, fast_kernel
from vigpipe.optics.kernels import Rows, advance, copy, find
from vigpipe.optics.response import Response

_ZERO, _HALF = np.float32(0), np.float32(0.5)


class Tables(NamedTuple):
    positions: Integers
    """Of each level."""
    levels: Integers
    """At each position, in 256ths."""
    per_stop: np.float32
    """Positions."""
    fraction_bits: int | None
    """That positions have between the entries of `levels`. 8-bit images need none."""


class Limits(NamedTuple):
    """A roll-off, in stops."""

    of_level: Floats
    """The most gain for each level."""
    least: np.float32
    softness: np.float32
    rolls_from: np.float32
    """A level below which no result is held back."""


def expose(
    source: Pixels,
    target: Pixels,
    rows: Rows,
    dither: Pixels,
    response: Response,
    tables: Tables,
    limits: Limits,
) -> int:
    """`rows` are in stops.

    Every value first gets its full gain. Pixels that come out bright enough to roll off, which are
    usually few, are then done again.
    """
    length, in_256ths, stored = source.shape[1], tables.levels.dtype.type, source.dtype.type
    padded = np.zeros(length + rows.channels, stored)
    flags = np.zeros((length + 7) // 8 * 8, np.uint8)
    room = (
        padded,
        padded[rows.channels :],
        np.empty(length, np.uint32),
        np.empty(length, in_256ths),
        flags,
        flags.view(np.uint64),
        np.empty(len(flags) + 1, np.uint32),
    )
    ends = stored(ceil(response.blown)), stored(response.white), in_256ths(limits.rolls_from * 256)
    return _expose(source, target, rows, response.colours, dither, *ends, *tables, limits, *room)


@fast_kernel
def _expose(
    source: Pixels,
    target: Pixels,
    rows: Rows,
    colours: int,
    dither: Pixels,
    blown: np.integer,
    white: np.integer,
    lowest: np.integer,
    positions: Integers,
    levels: Integers,
    scale: np.float32,
    fraction_bits: int | None,
    limits: Limits,
    before: Pixels,
    line: Pixels,
    steps: Integers,
    fine: Integers,
    is_bright: Pixels,
    by_eights: Integers,
    bright: Integers,
) -> int:
    """`before` is `line` as seen from one pixel to its left."""
    channels, most, clipped = rows.channels, limits.of_level, 0
    for y in range(len(source)):
        stops = advance(rows, y, 0)
        copy(source[y], line)
        for x in range(len(line)):
            steps[x] = _steps(stops[x], scale)
        for x in range(np.uint64(len(line))):
            fine[x] = _level(levels, positions[line[x]] + steps[x], fraction_bits)
        for x in range(len(line)):
            is_bright[x] = fine[x] >= lowest

        done = np.uint32(0)
        for found in range(find(is_bright, by_eights, bright)):
            at = bright[found]
            if at < done:
                continue
            first = np.uint32(at - at % np.uint32(channels))
            done, cut = np.uint32(first + colours), _ZERO
            for x in range(first, done):
                cut = max(cut, _cut(stops[x], max(most[line[x]], limits.least), limits.softness))
            for x in range(first, done):
                gain = min(max(stops[x] - cut, _ZERO), most[line[x]])
                fine[x] = _level(levels, positions[line[x]] + _steps(gain, scale), fraction_bits)
        for x in range(colours, len(line) if colours < channels else 0, channels):
            fine[x] = line[x] << 8

        # Rounding would draw rings in a smooth sky, so a value equal to its neighbour is dithered.
        out, thresholds, count = target[y], dither[y % len(dither)], np.int32(0)
        for x in range(len(line)):
            stored, threshold = line[x], thresholds[x]
            rounding = threshold if stored == before[x] else np.uint8(128)
            value = source.dtype.type(levels.dtype.type(fine[x] + rounding) >> np.uint8(8))
            count = np.int32(count + ((value == white) & (stored < blown)))
            out[x] = max(value, stored)
        clipped += int(count)
    return clipped


@fast_inner
def _steps(stops: np.float32, scale: np.float32) -> np.uint32:
    return np.uint32(np.int32(stops * scale + _HALF))


@fast_inner
def _cut(gain: np.float32, limit: np.float32, softness: np.float32) -> np.float32:
    """The stops that a gain gives up near its limit, as in `RollOff.held`."""
    width = min(softness, limit)
    into_corner = gain - limit + width
    if into_corner <= _ZERO:
        return _ZERO
    if into_corner >= width + width:
        return gain - limit
    return into_corner * into_corner / (np.float32(4) * width)


@fast_inner
def _level(levels: Integers, position: np.uint64, fraction_bits: int | None) -> np.uint64:
    if fraction_bits is None:
        return np.uint64(levels[position])
    bits, one = np.uint64(fraction_bits), np.uint64(1)
    below = position >> bits
    low, high = levels[below], levels[below + one]
    return np.uint64(low + ((high - low) * (position - (below << bits)) >> bits))
