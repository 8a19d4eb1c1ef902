"""A perceptual hash, by which an image is known again after renaming, resizing or re-encoding.

It is the signs of the low cosine terms of the image (Zauner 2010). Libraries store these hashes,
so the recipe must not change.
"""

import numpy as np

from vigpipe.features.gradient.cells import Cells

TERMS, SLOWEST = 16, 2
"""Along each axis, after the slowest, which fall-off and exposure change."""
BYTES = TERMS * TERMS // 8
SAME_BITS = 20
"""Copies of an image differ in at most this many of the 256 bits, and other images in about 128."""


def perceptual_hash(cells: Cells) -> str:
    """In hexadecimal."""
    stops = cells.stops
    stops = np.where(cells.usable, stops - np.median(stops[cells.usable]), 0)
    down, across = (
        np.cos(np.pi * np.outer(SLOWEST + np.arange(TERMS), np.arange(count) + 0.5) / count)
        for count in stops.shape
    )
    return np.packbits(down @ stops @ across.T > 0).tobytes().hex()
