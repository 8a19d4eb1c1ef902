"""Flat-field images: V at every pixel, to divide by."""

import io
from collections.abc import Iterator

import numpy as np
import tifffile

from vigpipe.errors import VigpipeError
from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import Sample
from vigpipe.optics.arrays import Floats, Mask, Pixels, with_channels
from vigpipe.optics.falloff import Flat
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import corrected_stops
from vigpipe.optics.transfer import Encoding

STRIP_ROWS = 128
LEVELS = 2**16
"""V keeps 16 significant bits: far more than any profile has, and few enough to compress."""
HOT_PIXEL = 1.05
"""A pixel this many times as bright as all but a thousandth of the rest is not the peak."""
MOST_BLOWN = 0.2
"""A made flat touches the white level at its peak; a blown one lies on it."""


def write(samples: list[Sample]) -> Iterator[Document]:
    """A linear float32 TIFF at full size for each profile."""
    for sample in samples:
        light, file = _render(sample.source, sample.stops.shape[2]), io.BytesIO()
        channels = light.shape[2]
        tifffile.imwrite(
            file,
            light[..., 0] if channels == 1 else light,
            photometric="rgb" if channels == 3 else "minisblack",
            planarconfig=None if channels == 1 else "contig",
            compression="zlib",
            compressionargs={"level": 1},  # and no predictor, which few readers have for floats
            metadata=None,
            software="vigpipe",
        )
        entry = Exported(sample, -np.log2(light[np.ix_(sample.rows, sample.columns)]))
        yield Document(sample.source.title, ".tif", file.getvalue(), [entry])


def read(pixels: Pixels, encoding: Encoding) -> Flat:
    """The fall-off in a picture of even light.

    Each channel is scaled to its own peak, so the colour of the light does not tint the images.

    >>> read(np.array([[300, 500]], np.uint16), Encoding(black_level=100)).light.tolist()
    [[0.5, 1.0]]
    """
    if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in "uif":
        raise VigpipeError(f"a flat field is one image, not {pixels.dtype} of shape {pixels.shape}")
    stored = with_channels(pixels)[..., : -1 if encoding.alpha else None].astype(np.float32)
    _refuse(~np.isfinite(stored), "NaN or infinite")
    try:
        light = encoding.light(stored, pixels.dtype).astype(np.float32, copy=False)
    except ValueError as error:
        raise VigpipeError(f"in the flat field, {error}") from None
    _refuse(light <= 0, "zero, or at or below the black level")
    if pixels.dtype.kind != "f":
        blown = (stored >= encoding.white(pixels.dtype)).any(axis=2).mean()
        if blown > MOST_BLOWN:
            raise VigpipeError(f"{blown:.0%} of the flat field is blown; take it with less light")

    ceiling = HOT_PIXEL * np.quantile(light, 0.999, axis=(0, 1))
    light = np.minimum(light / light.max(axis=(0, 1), where=light <= ceiling, initial=0), 1)
    return Flat(light[..., 0] if light.shape[2] == 1 else light)


def _render(source: LensProfile, channels: int) -> Floats:
    pixels = Grid.of_pixels(source.shape)
    light = np.empty((*source.shape, channels), np.float32)
    for top in range(0, len(light), STRIP_ROWS):
        strip = Grid(pixels.rows[top : top + STRIP_ROWS], pixels.columns, pixels.aspect)
        fraction, exponent = np.frexp(
            np.exp2(-with_channels(corrected_stops(source.profile, strip)))
        )
        light[top : top + STRIP_ROWS] = np.ldexp(np.round(fraction * LEVELS) / LEVELS, exponent)
    return light


def _refuse(bad: Mask, cause: str) -> None:
    if bad.any():
        y, x, _ = np.unravel_index(bad.argmax(), bad.shape)
        raise VigpipeError(
            f"the flat field cannot be divided by: {bad.any(axis=2).sum()} of its pixels are "
            f"{cause}, the first at x={x}, y={y}"
        )
