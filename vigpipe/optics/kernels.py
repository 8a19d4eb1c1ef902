"""The compiled loops behind `gain`.

Images are `lines`: (y, x × channel), contiguous. `nodes` holds a value for every `spacing`-th
pixel, for one channel or for each. Channels from `colours` on are alpha. Each loop over integers
returns how many values it newly clipped, and never makes a blown value darker.
"""

from typing import NamedTuple

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.compiling import fast_inner, fast_kernel, kernel

ROOT_STEPS = 2**14


class Rows(NamedTuple):
    """Nodes, and the room in which they are interpolated a row at a time."""

    nodes: Floats
    """(row, column × its channels)."""
    node_channels: int
    spacing: int
    channels: int
    room: Floats
    """The rows of nodes above and below, widened, and the result."""

    @classmethod
    def of(cls, nodes: Floats, spacing: int, width: int, channels: int) -> "Rows":
        flat = nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
        room = np.zeros((3, width * channels), np.float32)
        return cls(flat, nodes.shape[2], spacing, channels, room)


def lines(image: Pixels) -> Pixels:
    return image.reshape(len(image), -1)


@fast_inner
def _widen(rows: Rows, node: int) -> None:
    nodes, own_channels, spacing, channels, room = rows
    width, stride = room.shape[1] // channels, spacing * channels
    row, wide = np.uint64(node), np.uint64(node % 2)
    for channel in range(channels):
        # The long loop is the inner one, and unsigned indices need no check for a negative one.
        for step in range(spacing):
            to, share = np.uint64(step * channels + channel), np.float32(step / spacing)
            at = np.uint64(min(channel, own_channels - 1))
            for _ in range((width - step + spacing - 1) // spacing):
                value = nodes[row, at]
                at += np.uint64(own_channels)
                room[wide, to] = value + share * (nodes[row, at] - value)
                to += np.uint64(stride)


@fast_inner
def advance(rows: Rows, y: int, first: int) -> Floats:
    """Row y. Call it for each y in turn from `first`, which is a multiple of the spacing."""
    nodes, own_channels, spacing, channels, room = rows
    if spacing == 1 and own_channels == channels:
        return nodes[y]
    node = y // spacing
    if y % spacing == 0:
        for each in range(node + (y > first), node + 2):
            _widen(rows, each)
        return room[node % 2]
    above, below, row = room[node % 2], room[1 - node % 2], room[2]
    share = np.float32(y % spacing / spacing)
    for x in range(len(row)):
        row[x] = above[x] + share * (below[x] - above[x])
    return row


def strip(nodes: Floats, spacing: int, top: int, height: int, width: int) -> Floats:
    """The nodes' values at every pixel of some rows."""
    out = np.empty((height, width, nodes.shape[2]), np.float32)
    _strip(Rows.of(nodes, spacing, width, nodes.shape[2]), top, lines(out))
    return out


@fast_kernel
def _strip(rows: Rows, top: int, out: Floats) -> None:
    first = top - top % rows.spacing
    for y in range(first, top + len(out)):
        copy(advance(rows, y, first), out[max(y - top, 0)])


@fast_inner
def copy(values: Pixels, to: Pixels) -> None:
    for x in range(len(to)):  # many times as fast as numba's assignment to a slice
        to[x] = values[x]


@fast_kernel
def stretch(
    source: Pixels,
    target: Pixels,
    rows: Rows,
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
    length, channels, clipped = source.shape[1], rows.channels, 0
    pivot, toe_end, white = levels[0], levels[1], levels[2]
    # A copy, as `target` may be `source`, and loops over arrays that overlap are not vectorised.
    padded = np.zeros(length + channels, source.dtype)
    line, on_toe = padded[channels:], np.zeros((length + 7) // 8 * 8, np.uint8)
    toe_places = np.empty(len(on_toe) + 1, np.uint32)
    for y in range(len(source)):
        roots, thresholds = advance(rows, y, 0), dither[y % len(dither)]
        out, count = target[y], np.int32(0)
        copy(source[y], line)
        for x in range(len(line)):
            stored, threshold = np.float32(line[x]), np.float32(thresholds[x]) / np.float32(256)
            value = (stored - pivot) * roots[x] + pivot
            is_over = (value > white + np.float32(0.5)) & (stored < blown) & (stored >= toe_end)
            count = np.int32(count + is_over)
            value += threshold if line[x] == padded[x] else np.float32(0.5)
            value = min(max(value, np.float32(0)), white)
            out[x], on_toe[x] = np.int32(value if stored < white else stored), stored < toe_end
        clipped += int(count)
        for at in toe_places[: find(on_toe, on_toe.view(np.uint64), toe_places)]:
            root = root_of[line[at]] * roots[at]
            clipped += root > 1
            rounding = 128 + (line[at] == padded[at]) * (np.int32(thresholds[at]) - 128)
            value = _interpolate(stored_by_root, root) + np.float32(rounding) / np.float32(256)
            out[at] = np.int32(value)
    return clipped


@fast_inner
def find(flags: Pixels, by_eights: Pixels, places: Pixels) -> int:
    """List where `flags` is 1, without a branch on each, and return how many there are.

    `by_eights` is a view of `flags` as 64-bit words.
    """
    count = np.uint64(0)
    for eight in range(len(by_eights)):
        if by_eights[eight]:
            for step in range(8):
                at = np.uint64(8 * eight + step)
                places[count] = at
                count += flags[at]
    return int(count)


@fast_inner
def _interpolate(table: Floats, root: np.float32) -> np.float32:
    """In a table of roots from −1 to 1."""
    one = np.float32(1)
    position = (min(max(root, -one), one) + one) * np.float32(ROOT_STEPS)
    below = np.uint32(position)
    low, high = table[below], table[below + np.uint32(1)]
    return low + (position - np.float32(below)) * (high - low)


@fast_kernel
def scale_integers(
    source: Pixels, target: Pixels, rows: Rows, added: Rows, line: Pixels, numbers: Floats
) -> int:
    """Integers that are linear in light: (value − black − added) gain + black − lowered.

    `line` is room for a copy of one, since loops over arrays that overlap are not vectorised.
    """
    black, lowered, blown, white = numbers[0], numbers[1], numbers[2], numbers[3]
    clipped, colours = 0, int(numbers[4])
    for y in range(len(source)):
        gain, out, count = advance(rows, y, 0), target[y], np.int32(0)
        offset = advance(added, y, 0) if len(added.nodes) else added.room[2]
        copy(source[y], line)
        for x in range(len(line)):
            stored = np.float32(line[x])
            value = (stored - black - offset[x]) * gain[x] + (black - lowered)
            value += np.float32(0.5)
            count = np.int32(count + ((value >= white + np.float32(1)) & (stored < blown)))
            value = min(max(value, np.float32(0)), white)
            out[x] = np.int32(value if stored < blown else max(value, stored))
        clipped += int(count)
        for x in range(colours, len(line) if colours < rows.channels else 0, rows.channels):
            out[x] = line[x]
    return clipped


@kernel
def scale_floats(source: Pixels, target: Pixels, rows: Rows, line: Floats, black: float) -> None:
    """Floats that are linear in light. They may be NaN."""
    for y in range(len(source)):
        gain, out = advance(rows, y, 0), target[y]
        copy(source[y], line)
        for x in range(len(line)):
            out[x] = line[x] * gain[x] - black * (gain[x] - np.float32(1))
