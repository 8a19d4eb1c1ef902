"""A page's overviews and pyramid levels, made again from its corrected pixels."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from vigpipe.io.files.formats.tiff.samples import Samples
from vigpipe.optics.arrays import Floats, Mask, Pixels


@dataclass(frozen=True, slots=True)
class CorrectedPage:
    stored: Pixels
    """(y, x, sample)."""
    samples: Samples
    changed: Collection[int]
    """The samples that were corrected."""
    no_data: tuple[float, ...] = ()
    masked: Mask | None = None
    """Where a mask or alpha says that there is no data."""


def is_overview(page: TiffPage, of: TiffPage) -> bool:
    """Not a mask, a slide's label, or a preview in another depth or colour space."""
    scale = page.imagewidth / of.imagewidth
    rounding = 1 + of.imagelength / of.imagewidth
    same_aspect = abs(page.imagelength - scale * of.imagelength) <= rounding
    return scale <= 1 and same_aspect and not page.is_mask and _samples(page) == _samples(of)


def remade(old: Pixels, page: CorrectedPage) -> Pixels:
    """Each corrected value becomes the mean of the data under it.

    The rest of `old` stays: alpha, other bands, and where it or the page has no data.
    """
    stored, samples = page.stored, page.samples
    new = (np.array(samples.shades)[old] if samples.shades else old).astype(stored.dtype)
    size = new.shape[0], new.shape[1]
    alpha = samples.frames[0][-1]
    for sample in page.changed:
        values = stored[..., sample]
        valid = _has_data(values, page.no_data)
        if page.masked is not None:
            valid &= ~page.masked
        sums = _sums(np.where(valid, values, 0), size)
        weights = _sums(stored[..., alpha] * valid if samples.premultiplied else valid, size)
        if not weights.all():
            # Where sizes do not divide, the old overview may have data a pixel further out.
            sums, weights = (np.where(weights, each, _around(each)) for each in (sums, weights))
        if samples.premultiplied:
            sums *= new[..., alpha]
        has_data = (weights > 0) & _has_data(new[..., sample], page.no_data)
        new[has_data, sample] = _stored(sums[has_data] / weights[has_data], page)
    return new


def _samples(page: TiffPage) -> object:
    is_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    colours = PHOTOMETRIC.RGB if is_rgb else page.photometric
    return page.dtype, page.bitspersample, page.samplesperpixel, colours


def _has_data(values: Pixels, no_data: tuple[float, ...]) -> Mask:
    valid = np.isfinite(values)
    for value in no_data:
        valid &= values != value
    return valid


def _sums(values: Pixels | Mask, size: tuple[int, int]) -> Floats:
    """Of the values under each pixel of a smaller image."""
    dtype = np.result_type(values, np.float32)
    for axis, length in enumerate(size):
        starts = np.arange(length) * values.shape[axis] // length
        values = np.add.reduceat(values, starts, axis, dtype)
    return values.astype(np.float64)


def _around(values: Floats) -> Floats:
    """The sum of each value and its eight neighbours."""
    padded = np.pad(values, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def _stored(means: Floats, page: CorrectedPage) -> Pixels:
    """A mean that falls on a no-data value is moved one step off it."""
    dtype = page.stored.dtype
    values = (means if dtype.kind == "f" else np.rint(means)).astype(dtype)
    for value in page.no_data:
        hit = values == value
        values[hit] = np.nextafter(values[hit], np.inf) if dtype.kind == "f" else values[hit] + 1
    return values
