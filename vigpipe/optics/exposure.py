"""The compiled loop that gives a picture more exposure, through any curve, with a roll-off.

A level's position is its light in stops, so a gain is a sum, and one table turns the sum back into
a level. The conventions are those of `kernels`.
"""

import numpy as np

from vigpipe.optics.arrays import Floats, Integers, Pixels
from vigpipe.optics.kernels import advance, compiled, copy

_ZERO, _HALF = np.float32(0), np.float32(0.5)


@compiled
def expose(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    colours: int,
    dither: Pixels,
    ends: Pixels,
    limits: Floats,
    corner: Floats,
    positions: Integers,
    levels: Integers,
    per_stop: float,
    fraction_bits: int | None,
) -> int:
    """`nodes`, and the `limits` of each level's gain, are in stops. `ends` are blown and white.

    `levels` is in 256ths. Positions have `fraction_bits` between its entries, if 8 bits need none.
    """
    height, width, channels = source.shape
    shades, clipped = nodes.shape[2], 0
    rows = np.empty((3, width, shades), np.float32)
    padded = np.zeros((width + 1) * channels, source.dtype)
    line, fine = padded[channels:], np.empty(width * channels, levels.dtype)
    blown, white = ends
    least_limit, softness = corner
    scale = np.float32(per_stop)
    for y in range(height):
        stops = advance(nodes, spacing, y, 0, rows)
        copy(source[y].reshape(-1), line)
        if channels == colours == 3 and shades == 1:
            _expose_rgb(line, stops, limits, corner, positions, levels, scale, fraction_bits, fine)
        else:
            for x in range(width):
                at, cut = x * channels, _ZERO
                for colour in range(colours):
                    gain = stops[x * shades + min(colour, shades - 1)]
                    limit = max(limits[line[at + colour]], least_limit)
                    cut = max(cut, _cut(gain, limit, softness))
                for colour in range(colours):
                    gain = max(stops[x * shades + min(colour, shades - 1)] - cut, _ZERO)
                    gain = min(gain, limits[line[at + colour]])
                    position = positions[line[at + colour]] + np.uint32(gain * scale + _HALF)
                    fine[at + colour] = _level(levels, position, fraction_bits)
                if colours < channels:
                    fine[at + colours] = line[at + colours] << 8

        # Rounding would draw rings in a smooth sky, so a value equal to its neighbour is dithered.
        out, thresholds, count = target[y].reshape(-1), dither[y % len(dither)], np.int32(0)
        for x in range(len(line)):
            stored, threshold = line[x], thresholds[x]
            rounding = threshold if stored == padded[x] else np.uint8(128)
            value = source.dtype.type(levels.dtype.type(fine[x] + rounding) >> np.uint8(8))
            count = np.int32(count + ((value == white) & (stored < blown)))
            out[x] = max(value, stored)
        clipped += int(count)
    return clipped


@compiled
def _expose_rgb(
    line: Pixels,
    stops: Floats,
    limits: Floats,
    corner: Floats,
    positions: Integers,
    levels: Integers,
    scale: np.float32,
    fraction_bits: int | None,
    fine: Integers,
) -> None:
    """A row of the usual photo: three channels under one gain, which the brightest limits."""
    least_limit, softness = corner
    one, two = np.uint64(1), np.uint64(2)
    for x in range(np.uint64(len(stops))):
        at, gain = x * np.uint64(3), stops[x]
        red, green, blue = line[at], line[at + one], line[at + two]
        limit = limits[max(red, green, blue)]
        to_red = to_green = to_blue = np.uint32(gain * scale + _HALF)
        if gain + softness > limit:
            gain = max(gain - _cut(gain, max(limit, least_limit), softness), _ZERO)
            to_red = np.uint32(min(gain, limits[red]) * scale + _HALF)
            to_green = np.uint32(min(gain, limits[green]) * scale + _HALF)
            to_blue = np.uint32(min(gain, limits[blue]) * scale + _HALF)
        fine[at] = _level(levels, positions[red] + to_red, fraction_bits)
        fine[at + one] = _level(levels, positions[green] + to_green, fraction_bits)
        fine[at + two] = _level(levels, positions[blue] + to_blue, fraction_bits)


@compiled
def _cut(gain: np.float32, limit: np.float32, softness: np.float32) -> np.float32:
    """The stops that a gain gives up near its limit, as in `RollOff.held`."""
    width = min(softness, limit)
    into_corner = gain - limit + width
    if into_corner <= _ZERO:
        return _ZERO
    if into_corner >= width + width:
        return gain - limit
    return into_corner * into_corner / (np.float32(4) * width)


@compiled
def _level(levels: Integers, position: np.uint64, fraction_bits: int | None) -> np.uint64:
    if fraction_bits is None:
        return np.uint64(levels[position])
    bits, one = np.uint64(fraction_bits), np.uint64(1)
    below = position >> bits
    low, high = levels[below], levels[below + one]
    return np.uint64(low + ((high - low) * (position - (below << bits)) >> bits))
