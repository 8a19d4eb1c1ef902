"""A small JPEG of an image, kept for matching and for the report."""

from dataclasses import dataclass

import cv2
import numpy as np
import simplejpeg

from vigpipe.optics.arrays import Floats, Pixels
from vigpipe.optics.thumbnail import Thumbnail

SIDE_PX = 480
QUALITY = 88
"""The mean of a few dozen pixels then errs by under 0.01 stops."""
HEADROOM = 1.3
"""Linear data is seldom exposed for the eye, so its white is set just above its brightest parts."""
SQUARES = np.square(np.arange(256, dtype=np.float32) / 255)
"""The share of its white that each level of a preview stands for."""


@dataclass(frozen=True, eq=False)
class Preview:
    jpeg: Pixels
    """The file's bytes. Its values are the square root of light over `white`."""
    white: float

    def coded(self) -> Pixels:
        """(y, x, channel), with one channel or three."""
        grey = simplejpeg.decode_jpeg_header(self.jpeg.tobytes())[2] == "Gray"
        return simplejpeg.decode_jpeg(self.jpeg.tobytes(), "GRAY" if grey else "RGB")

    def light(self) -> Floats:
        return SQUARES[self.coded()] * np.float32(self.white)


def make_preview(thumbnail: Thumbnail) -> Preview:
    height, width, channels = thumbnail.light.shape
    light = np.ascontiguousarray(thumbnail.light[..., : 3 if channels >= 3 else 1])
    if (scale := SIDE_PX / max(height, width)) < 1:
        size = max(round(width * scale), 1), max(round(height * scale), 1)
        light = cv2.resize(light, size, interpolation=cv2.INTER_AREA).reshape(*size[::-1], -1)
    white = 1.0
    if thumbnail.encoding.transfer == "linear":
        white = HEADROOM * max(float(np.quantile(light[::4, ::4], 0.995)), 0.0) or 1.0
    roots = cv2.sqrt(np.maximum(light, 0))
    coded = cv2.convertScaleAbs(roots, alpha=255 / white**0.5).reshape(light.shape)
    jpeg = simplejpeg.encode_jpeg(coded, QUALITY, "RGB" if channels >= 3 else "GRAY", "420")
    return Preview(np.frombuffer(jpeg, np.uint8), white)
