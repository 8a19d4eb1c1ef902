"""Pixels as a JPEG inside the page."""

from base64 import b64encode
from dataclasses import dataclass

import numpy as np
import simplejpeg
from markupsafe import Markup

from vigpipe.optics.arrays import Pixels

WIDEST_PX, TALLEST_PX = 560, 420


@dataclass(frozen=True)
class Picture:
    uri: Markup
    width_px: int
    height_px: int
    """As it is shown where there is room, whatever its own size."""


def embed(pixels: Pixels, aspect: float, quality: int) -> Picture:
    """From 8-bit (y, x, 1 or 3) pixels."""
    space = "RGB" if pixels.shape[2] == 3 else "GRAY"
    jpeg = simplejpeg.encode_jpeg(np.ascontiguousarray(pixels), quality, space, "420")
    uri = Markup("data:image/jpeg;base64," + b64encode(jpeg).decode())
    height, width = fit_into(TALLEST_PX, WIDEST_PX, aspect)
    return Picture(uri, width, height)


def fit_into(height: int, width: int, aspect: float) -> tuple[int, int]:
    """The largest (height, width) of this aspect within the given ones.

    >>> fit_into(100, 100, 2.0), fit_into(100, 100, 0.001)
    ((50, 100), (100, 1))
    """
    fitted = min(height, width / aspect)
    return max(round(fitted), 1), max(round(fitted * aspect), 1)
