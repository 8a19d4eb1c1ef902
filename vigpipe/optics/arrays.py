"""Names for the arrays used throughout. Images are (y, x) or (y, x, channel)."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Pixels: TypeAlias = NDArray[Any]
"""Stored values, in the image's own dtype."""


def with_channels(image: Pixels) -> Pixels:
    """A (y, x, channel) view of any image."""
    return image[..., None] if image.ndim == 2 else image
