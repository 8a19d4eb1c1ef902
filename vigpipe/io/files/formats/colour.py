"""Stored samples that are not light, turned into light and back."""

import numpy as np

from vigpipe.optics.arrays import Pixels

_ROWS = 128


def rgb_from_paper(paper: Pixels) -> Pixels:
    """RGB from inverted CMYK, in which the largest value is bare paper."""
    white = np.iinfo(paper.dtype.name).max
    rgb = np.empty((*paper.shape[:2], 3), paper.dtype)
    for top in range(0, len(paper), _ROWS):
        strip = paper[top : top + _ROWS].astype(np.float32)
        rgb[top : top + _ROWS] = np.rint(strip[..., :3] * strip[..., 3:] / white)
    return rgb


def repaint_paper(paper: Pixels, rgb: Pixels) -> None:
    """Make inverted CMYK show `rgb`: black gives way first, so the separation keeps its style."""
    white = np.iinfo(paper.dtype.name).max
    for top in range(0, len(paper), _ROWS):
        strip, new = paper[top : top + _ROWS], rgb[top : top + _ROWS].astype(np.float32)
        old = rgb_from_paper(strip)
        moved = (old != new).any(axis=2)
        brightest = new.max(axis=2)
        gain = brightest / np.maximum(old.max(axis=2), 1)
        key = np.clip(np.rint(strip[..., 3] * gain), np.maximum(brightest, 1), white)[..., None]
        strip[moved] = np.concatenate([np.rint(new * white / key), key], axis=2)[moved]


def scale_by_alpha(pixels: Pixels, power: int, opaque: int = 0) -> None:
    """Premultiply (1) or undo that (-1), in place."""
    opaque = opaque or (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype.name).max)
    partial = (pixels[..., -1] > 0) & (pixels[..., -1] < opaque)
    values = pixels[partial].astype(np.float64)
    values[:, :-1] *= (values[:, -1:] / opaque) ** power
    pixels[partial] = values if pixels.dtype.kind == "f" else np.rint(values.clip(0, opaque))
