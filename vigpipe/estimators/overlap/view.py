"""A frame made ready for matching: its detail with the lighting taken out, and its features."""

from functools import cached_property, reduce

import cv2
import numpy as np

from vigpipe.estimators.overlap.preview import Preview
from vigpipe.optics.arrays import Floats, Mask, Pixels

FEATURES = 1000
WORK_SIDE_PX = 256
"""Frames are aligned point by point, and their light compared, at this size."""
LEAST_CONTRAST = 0.012
"""Of the log image. Fainter detail is the JPEG's own noise, and is not raised."""
NEARLY_WHITE = 250


class View:
    """Each part is worked out when it is first needed."""

    def __init__(self, preview: Preview, usable_cells: Mask) -> None:
        self._preview, self._usable_cells = preview, usable_cells

    @cached_property
    def features(self) -> tuple[Floats, Pixels]:
        """ORB's places, in pixels of `light`, and its descriptors (Rublee et al. 2011)."""
        grey = grey_of(self._preview.coded())
        orb = cv2.ORB.create(FEATURES, 1.25, 5, edgeThreshold=16, fastThreshold=12)
        keys, descriptors = orb.detectAndCompute(as_bytes(detail_of(grey, 8)), None)
        if descriptors is None:
            return np.zeros((0, 2), np.float32), np.zeros((0, 32), np.uint8)
        scale = np.divide(self.size, grey.shape[::-1])
        places = (np.asarray(cv2.KeyPoint.convert(keys)) + 0.5) * scale - 0.5
        return places.astype(np.float32), descriptors

    @cached_property
    def light(self) -> Floats:
        """(y, x, channel)."""
        light = self._preview.light()
        scale = min(WORK_SIDE_PX / max(light.shape), 1)
        width, height = (max(round(side * scale), 1) for side in light.shape[1::-1])
        return cv2.resize(light, (width, height), interpolation=cv2.INTER_AREA).reshape(
            height, width, -1
        )

    @property
    def size(self) -> tuple[int, int]:
        """(width, height), as OpenCV takes it."""
        return self.light.shape[1], self.light.shape[0]

    @cached_property
    def detail(self) -> Floats:
        return detail_of(255 * np.sqrt(grey_of(self.light) / self._preview.white), 4)

    @cached_property
    def usable(self) -> Floats:
        """1 or 0 at each pixel."""
        cells = self._usable_cells.astype(np.float32)
        usable = cv2.resize(cells, self.size, interpolation=cv2.INTER_NEAREST_EXACT)
        brightest = reduce(np.maximum, np.moveaxis(self.light, 2, 0))
        return usable * (brightest < self._preview.white * (NEARLY_WHITE / 255) ** 2)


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
