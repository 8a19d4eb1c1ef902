"""The pixels of a TIFF page, read as libtiff reads them where tifffile would differ."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np
import tifffile
from tifffile import COMPRESSION, PREDICTOR, TiffPage

from vigpipe.errors import ImageError
from vigpipe.optics.arrays import Pixels


def decode(page: TiffPage, dtype: np.dtype, skip: int = 0) -> Pixels:
    """As (y, x, sample). `skip` is the bytes to a later plane under the same directory."""
    tiff = page.parent
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise ImageError(f"the TIFF compression {name} is not supported")
    if skip:
        tiff.filehandle.seek(page.dataoffsets[0] + skip)
        stored = tiff.filehandle.read_array(dtype.newbyteorder(tiff.byteorder), page.size)
    elif page.compression == COMPRESSION.LERC:
        stored = _by_block(page, partial(_lerc_block, page))
    elif page.predictor == PREDICTOR.HORIZONTAL and dtype.kind == "f":
        plain = copy(page)
        plain.predictor = PREDICTOR.NONE
        stored = _by_block(page, partial(_summed_block, plain))
    else:
        stored = page.asarray(maxworkers=1)
    separate, _, height, width, together = page.shaped
    stored = np.moveaxis(stored.reshape(separate, height, width, together), 0, 2)
    return np.require(stored.reshape(height, width, -1), dtype, ["C", "W"])


def _by_block(page: TiffPage, decode_block: Callable[[bytes, int], Pixels]) -> Pixels:
    """Strips or tiles, each decoded to (y, x, sample). Those never written hold no data."""
    stored = np.full(page.shaped, page.nodata, page.dtype)
    file = page.parent.filehandle
    for index, (start, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        if start and size:
            file.seek(start)
            _, (plane, _, top, left, _), _ = page.decode(None, index)
            block = decode_block(file.read(size), index)
            part = stored[plane, 0, top : top + block.shape[0], left : left + block.shape[1]]
            part[:] = block[: part.shape[0], : part.shape[1]]
    return stored


def _summed_block(page: TiffPage, data: bytes, index: int) -> Pixels:
    """The horizontal predictor takes differences of a float's bits, not of its value."""
    differences = page.decode(data, index)[0]
    assert differences is not None
    bits = np.dtype(f"u{differences.itemsize}")
    return differences[0].view(bits).cumsum(axis=1, dtype=bits).view(differences.dtype)


def _lerc_block(page: TiffPage, data: bytes, index: int) -> Pixels:
    """LERC's own mask stands for NaN, or for an alpha band that is only clear or opaque."""
    from imagecodecs import lerc_decode

    values, valid = lerc_decode(data, masks=True)
    samples = page.shaped[-1]
    if valid is None:
        valid = np.ones(values.shape[:2], bool)
    elif valid.ndim == 3:  # a mask for each band, and then the bands come first
        values, valid = np.moveaxis(values, 0, 2), np.moveaxis(valid, 0, 2)
    values, valid = np.atleast_3d(values), np.atleast_3d(valid)
    values = np.where(valid, values, np.nan if values.dtype.kind == "f" else page.nodata)
    if values.shape[2] == samples - 1:
        return np.dstack([values, valid * np.uint8(255)])
    return values
