"""The compiled loops behind `gain`.

Images are contiguous (y, x, channel). `nodes` holds a value for every `spacing`-th pixel, for one
channel or for each. Channels from `colours` on are alpha. Each loop returns how many values it
clipped, and leaves values that were white already as they are.
"""

import numpy as np
from numba import njit

from vigpipe.optics.arrays import Floats, Pixels

CLIPPED = 0xFFFF
ROOT_STEPS = 2**14

_DITHER = (26 + 204 * ((np.arange(64)[:, None] * 0.56984 + np.arange(256) * 0.75488) % 1)).astype(
    np.uint8
)
"""Rounding thresholds in 256ths, spread evenly in space (the R2 sequence). They stop a tenth
short of 0 and 1, so that a result stays within one level of the truth."""

_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@_compiled
def _widen(node_row: Floats, spacing: int, wide: Floats) -> None:
    for channel in range(wide.shape[1]):
        own = min(channel, node_row.shape[1] - 1)
        for node in range((len(wide) - 1) // spacing + 1):
            value = node_row[node, own]
            slope = (node_row[node + 1, own] - value) / np.float32(spacing)
            for step in range(min(spacing, len(wide) - node * spacing)):
                wide[node * spacing + step, channel] = value + slope * np.float32(step)


@_compiled
def _advance(nodes: Floats, spacing: int, y: int, rows: Floats) -> Floats:
    """Row y, flat. `rows` holds the node rows above and below it, widened, and the result.

    Call it for each y in turn, from a multiple of `spacing`.
    """
    above, below, row = rows[0].reshape(-1), rows[1].reshape(-1), rows[2].reshape(-1)
    if y % spacing == 0:
        _widen(nodes[y // spacing], spacing, rows[0])
        if spacing > 1:
            _widen(nodes[y // spacing + 1], spacing, rows[1])
        return above
    share = np.float32(y % spacing / spacing)
    for x in range(len(row)):
        row[x] = above[x] + share * (below[x] - above[x])
    return row


@_compiled
def strip(nodes: Floats, spacing: int, top: int, height: int, width: int) -> Floats:
    """The nodes' values at every pixel of some rows."""
    rows = np.empty((3, width, nodes.shape[2]), np.float32)
    out = np.empty((height, width * nodes.shape[2]), np.float32)
    for y in range(top - top % spacing, top + height):
        out[max(y - top, 0)] = _advance(nodes, spacing, y, rows)
    return out.reshape(height, width, nodes.shape[2])


@njit(inline="always")
def _level(entry: int, threshold: int | np.uint8, white: int) -> int:
    return white if entry == CLIPPED else (entry + threshold) >> 8


@_compiled
def look_up(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    table: Pixels,
    colours: int,
    white: int,
) -> int:
    """8 bits, through a table by gain step and level.

    Rounding would draw rings in a smooth sky, so a pixel equal to its neighbour is dithered.
    """
    height, width, channels = source.shape
    shaded, entries, clipped = nodes.shape[2], table.reshape(-1), 0
    rows = np.empty((3, width, shaded), np.float32)
    starts = np.empty(width * shaded, np.uint32)
    for y in range(height):
        steps, dither = _advance(nodes, spacing, y, rows), _DITHER[y % 64]
        for x in range(len(starts)):
            starts[x] = np.int32(steps[x]) << 8
        line, out, last = source[y].reshape(-1), target[y].reshape(-1), np.uint8(0)
        if (channels, colours, shaded) == (3, 3, 1):  # the usual photo, unrolled
            for x in range(width):
                start, r, g, b = starts[x], line[3 * x], line[3 * x + 1], line[3 * x + 2]
                threshold, last = dither[x & 255] if g == last else np.uint8(128), g
                red, green, blue = entries[start + r], entries[start + g], entries[start + b]
                if (red == CLIPPED) | (green == CLIPPED) | (blue == CLIPPED):
                    clipped += (red == CLIPPED) + (green == CLIPPED) + (blue == CLIPPED)
                    out[3 * x] = _level(red, threshold, white)
                    out[3 * x + 1] = _level(green, threshold, white)
                    out[3 * x + 2] = _level(blue, threshold, white)
                else:
                    out[3 * x] = (red + threshold) >> 8
                    out[3 * x + 1] = (green + threshold) >> 8
                    out[3 * x + 2] = (blue + threshold) >> 8
            continue
        for x in range(width):
            middle = source[y, x, colours // 2]
            threshold, last = dither[x & 255] if middle == last else np.uint8(128), middle
            for channel in range(colours):
                start = starts[x * shaded + min(channel, shaded - 1)]
                entry = entries[start + source[y, x, channel]]
                clipped += entry == CLIPPED
                target[y, x, channel] = _level(entry, threshold, white)
            for channel in range(colours, channels):
                target[y, x, channel] = source[y, x, channel]
    return clipped


@_compiled
def scale_levels(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    colours: int,
    stray: Floats,
    black: float,
    white: float,
) -> int:
    """Integers that are linear in light."""
    height, width, channels = source.shape
    rows = np.empty((3, width, channels), np.float32)
    stray_rows = np.zeros((3, width, channels), np.float32)
    offset, clipped = stray_rows[2].reshape(-1), 0
    for y in range(height):
        gain = _advance(nodes, spacing, y, rows)
        if stray.size:
            offset = _advance(stray, spacing, y, stray_rows)
        line, out = source[y].reshape(-1).copy(), target[y].reshape(-1)
        if colours < channels:
            gain[colours::channels], offset[colours::channels] = 1, 0
        for x in range(len(line)):
            stored = np.float32(line[x])
            value = (stored - black - offset[x]) * gain[x] + black + np.float32(0.5)
            clipped += (value >= white + np.float32(1)) & (stored < white)
            value = min(max(value, np.float32(0)), white)
            out[x] = np.int32(value if stored < white else stored)
    return clipped


@_compiled
def scale_coded(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    colours: int,
    light_of: Floats,
    stored_by_root: Floats,
    white: float,
) -> int:
    """16 bits behind a transfer curve."""
    height, width, channels = source.shape
    rows, clipped = np.empty((3, width, channels), np.float32), 0
    for y in range(height):
        gain = _advance(nodes, spacing, y, rows)
        for x in range(width):
            for channel in range(channels):
                stored = source[y, x, channel]
                light = light_of[stored] * gain[x * channels + channel]
                if channel < colours and light > 0 and stored < white:
                    clipped += light > 1
                    position = np.sqrt(min(light, 1.0)) * ROOT_STEPS
                    below = np.uint32(position)
                    low, high = stored_by_root[below], stored_by_root[below + 1]
                    target[y, x, channel] = low + (position - below) * (high - low) + 0.5
                else:
                    target[y, x, channel] = stored
    return clipped
