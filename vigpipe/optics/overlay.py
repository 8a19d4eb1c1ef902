"""Something burnt into every frame after the lens: a stripe of text, a date or a logo."""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from vigpipe.optics.arrays import Floats, Integers, Mask, Pixels
from vigpipe.optics.thumbnail import light_table
from vigpipe.optics.transfer import Encoding

LEAST_PRESENT = 0.4
"""A frame has the overlay if this share of its pixels there match. The fine detail of text, which
the mask is too coarse to hold, matches in none."""
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
"""As in JPEG."""


@dataclass(frozen=True, eq=False)
class Overlay:
    brightness: Floats
    """(y, x, 1 or 3), a few hundred pixels wide: the square root of its light, NaN elsewhere."""
    tolerance: float
    """How far from that a pixel may be, and still match."""

    @property
    def area(self) -> Mask:
        return np.isfinite(self.brightness[..., 0])

    def mask(self, image: Pixels, encoding: Encoding) -> Mask:
        """(y, x): the overlay's pixels in a (y, x, channel) frame. None are, if the frame lacks it.

        Along its edge, where the mask is too coarse to tell, they are those that match it.
        """
        height, width, channels = image.shape
        places, expected, is_inside = _places(self, (height, width))
        colours = min(channels - encoding.alpha, expected.shape[1])
        stored = image.reshape(-1, channels)[places, :colours]
        if image.dtype in (np.uint8, np.uint16):
            light = light_table(encoding, image.dtype)[stored]
        else:
            light = encoding.light(stored.astype(np.float32), image.dtype)
        apart = np.sqrt(np.maximum(light, 0)) - expected[:, :colours]
        worst = reduce(np.maximum, np.abs(apart).T)  # NumPy is slow to reduce a short last axis
        luma = np.abs(apart @ LUMA) if colours == 3 else worst
        # A preview smears the colour of thin text, but keeps its luma.
        is_there = (worst <= self.tolerance) | (
            (luma <= self.tolerance / 2) & (worst <= 3 * self.tolerance)
        )
        mask = np.zeros(height * width, bool)
        if np.count_nonzero(is_there & is_inside) >= LEAST_PRESENT * np.count_nonzero(is_inside):
            mask[places] = is_inside | (worst <= self.tolerance)
        return mask.reshape(height, width)


def are_alike(one: Overlay | None, other: Overlay | None) -> bool:
    """Whether two differ only as much as one overlay does between two samples of its frames."""
    if one is None or other is None:
        return one is other
    if one.area.shape != other.area.shape:
        return False
    return bool((one.area & other.area).sum() >= 0.8 * (one.area | other.area).sum())


@lru_cache(maxsize=4)
def _places(overlay: Overlay, shape: tuple[int, int]) -> tuple[Integers, Floats, Mask]:
    """The flat indices of a frame's pixels in or beside the overlay, their brightness, and which
    are in it."""
    from scipy.ndimage import distance_transform_edt  # SciPy is slow to import

    distance, nearest = distance_transform_edt(~overlay.area, return_indices=True)
    rows, columns = (
        (2 * np.arange(side) + 1) * count // (2 * side)
        for side, count in zip(shape, distance.shape, strict=True)
    )
    y, x = np.nonzero((distance < 2.5)[rows][:, columns])
    coarse = rows[y], columns[x]
    return y * shape[1] + x, overlay.brightness[tuple(nearest)][coarse], overlay.area[coarse]
