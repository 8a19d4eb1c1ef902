"""An image reduced to a few hundred pixels of linear light: all that any method looks at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vigpipe.optics.arrays import Floats, Mask, Pixels, with_channels
from vigpipe.optics.borders import BLACK, black_border
from vigpipe.optics.compiling import kernel
from vigpipe.optics.mosaic import is_mosaic
from vigpipe.optics.transfer import Encoding

LONG_SIDE_PX = 480
"""Images are reduced by the whole factor that leaves at least this."""
QUICK_SIDE_PX = 160
NEARLY_WHITE = 0.985
"""Lossy codecs and sensors leave a blown highlight a little under the white level."""


@dataclass(frozen=True, eq=False)
class Thumbnail:
    light: Floats
    """(y, x, channel) float32 without alpha: 0 at the black level, 1 at the white. Never NaN."""
    valid: Mask
    """(y, x): false where transparent, no data, not finite, or in a black border."""
    clipped: Mask
    """(y, x): true where any channel is blown."""
    aspect: float
    """Width over height of the full frame."""
    encoding: Encoding
    dtype: np.dtype

    @property
    def usable(self) -> Mask:
        return self.valid & ~self.clipped

    def level_step(self, light: Floats) -> Floats:
        """How much light one stored level spans, at the given brightness. Zero for floats."""
        if self.dtype.kind == "f":
            return np.zeros_like(light)
        stored = self.encoding.stored(light, self.dtype)
        return self.encoding.light(stored + 1, self.dtype) - light


def make_thumbnail(
    image: Pixels, encoding: Encoding, *, quick: bool = False, saturations: Sequence[float] = ()
) -> Thumbnail:
    """Average `image` in linear light.

    `quick` makes a smaller one, from only 2 × 2 pixels of each block. `saturations` are stored
    levels below the encoding's white at which the image is blown: one, or one for each channel.
    """
    stored = with_channels(image)
    height, width, channels = stored.shape
    long_side = QUICK_SIDE_PX if quick else LONG_SIDE_PX
    factor = max(1, min(max(height, width) // long_side, height, width))
    taps = min(factor, 2) if quick else factor
    if is_mosaic(stored):  # every block must hold its colours in equal shares
        factor = taps = max(factor - factor % 2, 2)
    rows, columns = _taps(height, factor, taps), _taps(width, factor, taps)
    light = np.empty((len(rows), len(columns), channels - encoding.alpha), np.float32)
    peak = np.empty(light.shape[:2], np.float32)
    if stored.dtype in (np.uint8, np.uint16):
        table = light_table(encoding, stored.dtype)
        average = _average_whole_blocks if taps == factor > 2 else _average
        average(np.ascontiguousarray(stored), table, rows, columns, light, peak)
    else:
        picked = (
            stored.take(rows.ravel(), 0).take(columns.ravel(), 1).astype(np.float32, copy=False)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.ascontiguousarray(encoding.light(picked, stored.dtype), np.float32)
        rows_in_turn, columns_in_turn = (_taps(each.size, taps, taps) for each in (rows, columns))
        _average(values, None, rows_in_turn, columns_in_turn, light, peak)

    valid = np.isfinite(peak)
    if stored.dtype.kind == "f":
        valid &= np.isfinite(light).all(axis=2)
        light[~valid] = 0
    if encoding.alpha:
        opacity = stored[..., -1][rows.ravel()][:, columns.ravel()]
        opacity = opacity.reshape(len(rows), taps, -1, taps).min(axis=(1, 3))
        valid &= opacity > opacity.max() / 2
    if (missing := encoding.missing(stored)) is not None:
        missing = missing[rows.ravel()][:, columns.ravel()]
        gaps = missing.reshape(len(rows), taps, len(columns), -1).any(axis=(1, 3))
        valid &= ~gaps
        light[gaps], peak[gaps] = 0, 0
    valid &= ~black_border(peak, encoding)
    clipped = _clipped(peak, valid, encoding, stored.dtype)
    if np.isfinite(saturations).any():
        black = encoding.black_level
        blown = encoding.light(black + np.subtract(saturations, black) * NEARLY_WHITE, stored.dtype)
        clipped |= (peak >= blown.max()) | (light >= blown).any(axis=2)
    return Thumbnail(light, valid, clipped, width / height, encoding, stored.dtype)


def border_mask(image: Pixels, encoding: Encoding) -> Mask | None:
    """(y, x): the pixels of a black surround, such as a fisheye's. None if there is none."""
    colours = with_channels(image)[..., : -1 if encoding.alpha else None]
    sparse = colours[:: max(len(image) // 20, 1), :: max(image.shape[1] // 20, 1)]
    if image.dtype.kind == "f":
        sparse = sparse[np.isfinite(sparse)]
    bright = max(float(sparse.max(initial=0)), encoding.black_level)
    black = encoding.black_level + BLACK * (bright - encoding.black_level)
    corners = colours[:: max(len(image) - 1, 1), :: max(image.shape[1] - 1, 1)]
    if not corners.max() < black:
        return None
    small = ~make_thumbnail(image, encoding, quick=True).valid
    if not small.any():
        return None
    # Grown by a block, to take in the surround's edge, and then cut back to what is dark.
    grown = np.asarray(sliding_window_view(np.pad(small, 1), (3, 3)).any(axis=(2, 3)))
    rows, columns = (
        np.arange(side) * count // side
        for side, count in zip(image.shape, small.shape, strict=False)
    )
    mask = grown[rows][:, columns]
    for plane in np.moveaxis(colours, 2, 0):
        mask &= plane < black
    return mask


@lru_cache(maxsize=16)
def light_table(encoding: Encoding, dtype: np.dtype) -> Floats:
    """The light for every value of an 8 or 16-bit dtype."""
    levels = np.arange(np.iinfo(dtype).max + 1, dtype=float)
    return encoding.light(levels, dtype).astype(np.float32)


def _clipped(peak: Floats, valid: Mask, encoding: Encoding, dtype: np.dtype) -> Mask:
    if dtype.kind == "f" and encoding.white_level is None:
        # Floats have no ceiling, unless they were scaled from integers that had one.
        return (peak == 1) & (peak.max(initial=0, where=valid) == 1)
    return peak >= encoding.curve.decode(np.array(NEARLY_WHITE))


@lru_cache(maxsize=64)
def _taps(length: int, factor: int, taps: int) -> Pixels:
    """(block, tap) pixel indices, for blocks spread evenly over the whole length."""
    starts = np.round(np.linspace(0, length - factor, length // factor))
    return (starts[:, None] + (np.arange(taps) + 0.5) * factor // taps).astype(np.uint32)


@kernel
def _average(
    stored: Pixels, table: Floats | None, rows: Pixels, columns: Pixels, light: Floats, peak: Floats
) -> None:
    """Without a table, the stored values are light already."""
    taps = rows.shape[1]
    share = np.float32(1 / taps**2)
    for row in range(len(rows)):
        light[row] = 0
        peak[row] = -np.inf
        for y in rows[row]:
            line = stored[y]
            for channel in range(light.shape[2]):
                for column in range(len(columns)):
                    total, most = np.float32(0), peak[row, column]
                    for tap in range(taps):
                        held = line[columns[column, tap], channel]
                        value = held if table is None else table[held]
                        total += value
                        most = max(most, value)
                    light[row, column, channel] += total * share
                    peak[row, column] = most


@kernel
def _average_whole_blocks(
    stored: Pixels, table: Floats, rows: Pixels, columns: Pixels, light: Floats, peak: Floats
) -> None:
    """As `_average`, but summing down first, in long loops that a processor runs much faster."""
    taps, (_, width, channels) = rows.shape[1], stored.shape
    share = np.float32(1 / taps**2)
    for row in range(len(rows)):
        totals = np.zeros(width * channels, np.float32)
        highest = np.zeros(width * channels, stored.dtype)
        for y in rows[row]:
            line = stored[y].reshape(-1)
            for x in range(len(line)):
                totals[x] += table[line[x]]
            for x in range(len(line)):
                highest[x] = max(highest[x], line[x])
        for column in range(len(columns)):
            most = highest[np.uint64(columns[column, 0] * channels)]
            for channel in range(light.shape[2]):
                total = np.float32(0)
                for tap in range(taps):
                    at = np.uint64(columns[column, tap] * channels + channel)
                    total, most = total + totals[at], max(most, highest[at])
                light[row, column, channel] = total * share
            peak[row, column] = table[most]
