"""A frame made ready for matching: its detail with the lighting taken out, and its features."""

from functools import reduce

import cv2
import numpy as np

from vigpipe.features.overlap.preview import SQUARES, Preview
from vigpipe.optics.arrays import Floats, Mask, Pixels

FEWEST_FEATURES, MOST_FEATURES, PIXELS_A_FEATURE = 500, 1000, 120
WORK_SIDE_PX = 256
"""Frames are aligned point by point, and their light compared, at this size."""
LEAST_CONTRAST = 0.012
"""Of the log image. Fainter detail is the JPEG's own noise, and is not raised."""
NEARLY_WHITE = 250


class View:
    def __init__(self, preview: Preview, usable_cells: Mask) -> None:
        coded = preview.coded()
        scale = min(WORK_SIDE_PX / max(coded.shape), 1)
        width, height = (max(round(side * scale), 1) for side in coded.shape[1::-1])
        self.size = width, height
        """As OpenCV takes it."""
        shares = cv2.resize(cv2.LUT(coded, SQUARES), self.size, interpolation=cv2.INTER_AREA)
        shares = shares.reshape(height, width, -1)
        self.light: Floats = shares * np.float32(preview.white)
        """(y, x, channel)."""
        self.detail = detail_of(255 * np.sqrt(grey_of(shares)), 4)
        cells = usable_cells.astype(np.float32)
        usable = cv2.resize(cells, self.size, interpolation=cv2.INTER_NEAREST_EXACT)
        brightest = reduce(np.maximum, np.moveaxis(shares, 2, 0))
        self.usable: Floats = usable * (brightest < SQUARES[NEARLY_WHITE])
        """1 or 0 at each pixel."""
        self.features = _features(grey_of(coded), self.size)


def _features(grey: Floats, size: tuple[int, int]) -> tuple[Floats, Pixels]:
    """ORB's places, in a frame of this size, and its descriptors (Rublee et al. 2011)."""
    count = min(max(grey.size // PIXELS_A_FEATURE, FEWEST_FEATURES), MOST_FEATURES)
    orb = cv2.ORB.create(count, 1.25, 5, edgeThreshold=16, fastThreshold=12)
    keys, descriptors = orb.detectAndCompute(as_bytes(detail_of(grey, 8)), None)
    if descriptors is None:
        return np.zeros((0, 2), np.float32), np.zeros((0, 32), np.uint8)
    scale = np.divide(size, grey.shape[::-1])
    places = (np.asarray(cv2.KeyPoint.convert(keys)) + 0.5) * scale - 0.5
    return places.astype(np.float32), descriptors


def grey_of(planes: Pixels) -> Floats:
    """The mean of (..., channel), several times as fast as NumPy's."""
    return planes @ np.full(planes.shape[-1], 1 / planes.shape[-1], np.float32)


def detail_of(coded: Floats, reach_px: int) -> Floats:
    """The log image less its local mean, over its local contrast. Fall-off changes neither."""
    window = (2 * reach_px + 1,) * 2
    logs = cv2.log(coded.astype(np.float32) + 8)
    fine = logs - cv2.blur(cv2.blur(logs, window), window)
    return fine / np.sqrt(cv2.blur(cv2.blur(fine * fine, window), window) + LEAST_CONTRAST**2)


def as_bytes(detail: Floats) -> Pixels:
    return np.clip(128 + 40 * detail, 0, 255).astype(np.uint8)
