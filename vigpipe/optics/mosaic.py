"""Know a Bayer mosaic that was saved as a grey image, as machine-vision cameras do."""

import numpy as np

from vigpipe.optics.arrays import Pixels

SAMPLED_ROWS, SHORTEST_SIDE_PX = 12, 32
LEAST_ZIGZAG = 0.4
"""Of 1, for rows that rise and fall by turns at every pixel. Noise gives about 1 / √width."""
LEAST_CONTRAST = 0.01
"""Between a mosaic's colours. A grey sensor's odd and even columns differ by much less."""


def is_mosaic(image: Pixels) -> bool:
    """Whether a (y, x, 1) image is brighter and darker by turns, in cells of 2 × 2.

    >>> is_mosaic(np.tile([[40, 100], [100, 60]], (20, 20))[..., None])
    True
    >>> is_mosaic(np.arange(1600).reshape(40, 40, 1))
    False
    """
    if image.shape[2] > 1 or min(image.shape[:2]) < SHORTEST_SIDE_PX:
        return False
    step = len(image) // SAMPLED_ROWS | 1  # odd, to meet both kinds of row
    rows = image[::step, :, 0].astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        rises = rows[:, 1:] > rows[:, :-1]
        zigzag = np.abs(rises[:, ::2].mean(axis=1) - rises[:, 1::2].mean(axis=1))
        if max(zigzag[::2].mean(), zigzag[1::2].mean()) < LEAST_ZIGZAG:
            return False
        even, odd = np.nansum(rows[:, :-1:2], axis=1), np.nansum(rows[:, 1::2], axis=1)
        return bool(np.abs(even - odd).sum() > LEAST_CONTRAST * np.abs(even).sum())
