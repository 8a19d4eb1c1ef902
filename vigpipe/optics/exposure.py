"""The compiled loop that gives a picture more exposure, through any curve, with a roll-off.

A level's position is its light in stops, so a gain is a sum, and one table turns the sum back into
a level. The conventions are those of `kernels`.
"""

import numpy as np

from vigpipe.optics.arrays import Floats, Integers, Pixels
from vigpipe.optics.kernels import advance, compiled, copy, find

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
    Every value first gets its full gain. Pixels that come out bright enough to roll off, which are
    usually few, are then done again.
    """
    height, width, channels = source.shape
    rows, clipped = np.empty((3, width, channels), np.float32), 0
    padded = np.zeros((width + 1) * channels, source.dtype)
    line, fine = padded[channels:], np.empty(width * channels, levels.dtype)
    steps = np.empty(len(line), np.uint32)
    is_bright = np.zeros((len(line) + 7) // 8 * 8, np.uint8)
    bright = np.empty(len(is_bright) + 1, np.uint32)
    blown, white = ends
    least_limit, softness, rolls_from = corner
    scale, lowest = np.float32(per_stop), levels.dtype.type(rolls_from * 256)
    for y in range(height):
        stops = advance(nodes, spacing, y, 0, rows)
        copy(source[y].reshape(-1), line)
        for x in range(len(line)):
            steps[x] = _steps(stops[x], scale)
        for x in range(np.uint64(len(line))):
            fine[x] = _level(levels, positions[line[x]] + steps[x], fraction_bits)
        for x in range(len(line)):
            is_bright[x] = fine[x] >= lowest

        done = np.uint32(0)
        for at in bright[: find(is_bright, bright)]:
            if at < done:
                continue
            first = np.uint32(at - at % np.uint32(channels))
            done, cut = np.uint32(first + colours), _ZERO
            for x in range(first, done):
                cut = max(cut, _cut(stops[x], max(limits[line[x]], least_limit), softness))
            for x in range(first, done):
                gain = min(max(stops[x] - cut, _ZERO), limits[line[x]])
                fine[x] = _level(levels, positions[line[x]] + _steps(gain, scale), fraction_bits)
        for x in range(colours, len(line) if colours < channels else 0, channels):
            fine[x] = line[x] << 8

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
def _steps(stops: np.float32, scale: np.float32) -> np.uint32:
    return np.uint32(np.int32(stops * scale + _HALF))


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
