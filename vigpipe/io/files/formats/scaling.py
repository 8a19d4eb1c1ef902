"""Fit a float result into an integer dtype by scaling its light, which bends nothing."""

import numpy as np

from vigpipe.optics.arrays import Floats, Pixels


def scaled_to_fit(
    values: Floats, dtype: np.dtype, black: float = 0.0, white: float | None = None
) -> tuple[Pixels, float]:
    """black + scale × (values − black), rounded, and the largest scale up to 1 that fits.

    `values` is overwritten.

    >>> fitted, scale = scaled_to_fit(np.array([55.0, 155.0, 455.0]), np.dtype("uint8"), black=55)
    >>> fitted.tolist(), scale
    ([55, 105, 255], 0.5)
    """
    limits = np.iinfo(dtype.name)
    white, brightest = white or limits.max, float(values.max())
    scale = (white - black) / (brightest - black) if brightest > white + 0.5 else 1.0
    if scale < 1:
        values *= scale
        values += black * (1 - scale)
    np.clip(np.rint(values, out=values), limits.min, white, out=values)
    return values.astype(dtype), scale
