"""The compiled loops behind `gain`.

Images are contiguous (y, x, channel). `nodes` holds a value for every `spacing`-th pixel, for one
channel or for each. Channels from `colours` on are alpha. Each loop over integers returns how many
values it clipped that were not blown already, and never makes a blown value darker.
"""

import numpy as np
from numba import njit

from vigpipe.optics.arrays import Floats, Pixels

ROOT_STEPS = 2**14

compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@compiled
def _widen(node_row: Floats, spacing: int, wide: Floats) -> None:
    width, channels = wide.shape
    flat, stride = wide.reshape(-1), np.uint64(spacing * channels)
    for channel in range(channels):
        own = min(channel, node_row.shape[1] - 1)
        # The long loop is the inner one, and unsigned indices need no check for a negative one.
        for step in range(spacing):
            at, share = np.uint64(step * channels + channel), np.float32(step / spacing)
            for node in range(np.uint64((width - step + spacing - 1) // spacing)):
                value = node_row[node, own]
                flat[at] = value + share * (node_row[node + np.uint64(1), own] - value)
                at += stride


@compiled
def advance(nodes: Floats, spacing: int, y: int, first: int, rows: Floats) -> Floats:
    """Row y, flat. `rows` holds the node rows above and below it, widened, and the result.

    Call it for each y in turn from `first`, which is a multiple of `spacing`.
    """
    if spacing == 1 and nodes.shape[2] == rows.shape[2]:
        return nodes[y].reshape(-1)[: rows[0].size]
    node = y // spacing
    above, below = rows[node % 2].reshape(-1), rows[1 - node % 2].reshape(-1)
    if y == first:
        _widen(nodes[node], spacing, rows[node % 2])
    if y % spacing == 0:
        _widen(nodes[node + 1], spacing, rows[1 - node % 2])
        return above
    row, share = rows[2].reshape(-1), np.float32(y % spacing / spacing)
    for x in range(len(row)):
        row[x] = above[x] + share * (below[x] - above[x])
    return row


@compiled
def strip(nodes: Floats, spacing: int, top: int, height: int, width: int) -> Floats:
    """The nodes' values at every pixel of some rows."""
    rows = np.empty((3, width, nodes.shape[2]), np.float32)
    out = np.empty((height, width * nodes.shape[2]), np.float32)
    first = top - top % spacing
    for y in range(first, top + height):
        out[max(y - top, 0)] = advance(nodes, spacing, y, first, rows)
    return out.reshape(height, width, nodes.shape[2])


@compiled
def copy(values: Pixels, to: Pixels) -> None:
    for x in range(len(values)):  # many times as fast as numba's assignment to a slice
        to[x] = values[x]


@compiled
def stretch(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    dither: Pixels,
    blown: np.float32,
    levels: Floats,
    root_of: Floats,
    stored_by_root: Floats,
) -> int:
    """Integers behind any curve. A root is light, or a gain, to the power of 1 / gamma.

    On the curve's power segment, a gain stretches levels away from a pivot by its root, which
    `nodes` holds. That is exact, and vectorises. Only levels on the straight toe need the tables.
    Rounding would draw rings in a smooth sky, so a value equal to its neighbour is dithered.
    """
    height, width, channels = source.shape
    pivot, toe_end, white = levels
    rows, clipped = np.empty((3, width, channels), np.float32), 0
    # A copy, as `target` may be `source`, and loops over arrays that overlap are not vectorised.
    padded = np.zeros((width + 1) * channels, source.dtype)
    line, on_toe = padded[channels:], np.zeros((width * channels + 7) // 8 * 8, np.uint8)
    toe_places = np.empty(len(on_toe) + 1, np.uint32)
    for y in range(height):
        roots, thresholds = advance(nodes, spacing, y, 0, rows), dither[y % len(dither)]
        out, count = target[y].reshape(-1), np.int32(0)
        copy(source[y].reshape(-1), line)
        for x in range(len(line)):
            stored, threshold = np.float32(line[x]), np.float32(thresholds[x]) / np.float32(256)
            value = (stored - pivot) * roots[x] + pivot
            is_over = (value > white + np.float32(0.5)) & (stored < blown) & (stored >= toe_end)
            count = np.int32(count + is_over)
            value += threshold if line[x] == padded[x] else np.float32(0.5)
            value = min(max(value, np.float32(0)), white)
            out[x], on_toe[x] = np.int32(value if stored < white else stored), stored < toe_end
        clipped += int(count)
        for at in toe_places[: find(on_toe, toe_places)]:
            root = root_of[line[at]] * roots[at]
            clipped += root > 1
            rounding = 128 + (line[at] == padded[at]) * (np.int32(thresholds[at]) - 128)
            value = _interpolate(stored_by_root, root) + np.float32(rounding) / np.float32(256)
            out[at] = np.int32(value)
    return clipped


@compiled
def find(flags: Pixels, places: Pixels) -> int:
    """List where `flags` is 1, without a branch on each, and return how many there are."""
    count = np.uint64(0)
    for eight, any_set in enumerate(flags.view(np.uint64)):
        if any_set:
            for step in range(8):
                at = np.uint64(8 * eight + step)
                places[count] = at
                count += flags[at]
    return int(count)


@njit(inline="always")
def _interpolate(table: Floats, root: np.float32) -> np.float32:
    """In a table of roots from −1 to 1."""
    one = np.float32(1)
    position = (min(max(root, -one), one) + one) * np.float32(ROOT_STEPS)
    below = np.uint32(position)
    low, high = table[below], table[below + np.uint32(1)]
    return low + (position - np.float32(below)) * (high - low)


@compiled
def scale_integers(
    source: Pixels,
    target: Pixels,
    nodes: Floats,
    spacing: int,
    colours: int,
    added: Floats,
    numbers: Floats,
) -> int:
    """Integers that are linear in light: (value − black − added) gain + black − lowered."""
    height, width, channels = source.shape
    black, lowered, blown, white = numbers
    rows = np.empty((3, width, channels), np.float32)
    added_rows = np.empty_like(rows)
    line, clipped = np.empty(width * channels, source.dtype), 0
    offset = np.zeros(width * channels, np.float32)
    for y in range(height):
        gain, out = advance(nodes, spacing, y, 0, rows), target[y].reshape(-1)
        if added.size:
            offset = advance(added, spacing, y, 0, added_rows)
        copy(source[y].reshape(-1), line)
        for x in range(len(line)):
            stored = np.float32(line[x])
            value = (stored - black - offset[x]) * gain[x] + (black - lowered)
            value += np.float32(0.5)
            clipped += (value >= white + np.float32(1)) & (stored < blown)
            value = min(max(value, np.float32(0)), white)
            out[x] = np.int32(value if stored < blown else max(value, stored))
        if colours < channels:
            out[colours::channels] = line[colours::channels]
    return clipped


@njit(cache=True, nogil=True)  # fastmath would assume that there is no NaN
def scale_floats(source: Pixels, target: Pixels, nodes: Floats, spacing: int, black: float) -> None:
    """Floats that are linear in light."""
    height, width, channels = source.shape
    rows = np.empty((3, width, channels), np.float32)
    line = np.empty(width * channels, source.dtype)
    for y in range(height):
        gain, out = advance(nodes, spacing, y, 0, rows), target[y].reshape(-1)
        copy(source[y].reshape(-1), line)
        for x in range(len(line)):
            out[x] = line[x] * gain[x] - black * (gain[x] - np.float32(1))
