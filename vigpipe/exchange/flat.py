"""Flat-field images: V at every pixel, to divide by."""

import io
from collections.abc import Iterator

import numpy as np
import tifffile

from vigpipe.exchange.documents import Document, Exported
from vigpipe.exchange.lens import LensProfile
from vigpipe.exchange.refit import SampledLoss
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.geometry import Grid
from vigpipe.optics.profile import sensor_stops

STRIP_ROWS = 128
LEVELS = 2**16
"""V keeps 16 significant bits: far more than any profile has, and few enough to compress."""


def write(samples: list[SampledLoss]) -> Iterator[Document]:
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
        if (black := sample.source.profile.black_level) and not sample.source.raw:
            entry.warnings.append(f"subtract the black level of {black:g} before dividing")
        yield Document(sample.source.title, {".tif": file.getvalue()}, [entry])


def _render(source: LensProfile, channels: int) -> Floats:
    pixels = Grid.of_pixels(source.shape)
    light = np.empty((*source.shape, channels), np.float32)
    for top in range(0, len(light), STRIP_ROWS):
        strip = Grid(pixels.rows[top : top + STRIP_ROWS], pixels.columns, pixels.aspect)
        fraction, exponent = np.frexp(np.exp2(-with_channels(sensor_stops(source.profile, strip))))
        light[top : top + STRIP_ROWS] = np.ldexp(np.round(fraction * LEVELS) / LEVELS, exponent)
    return light
