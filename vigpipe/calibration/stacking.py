"""Combine repeated calibration frames into one, leaving out what only a few of them show."""

from collections.abc import Iterable

import numpy as np

from vigpipe.optics.arrays import Floats

MOST_BYTES, FEWEST_FRAMES = 1 << 28, 5
"""Frames are held until they pass both, so that memory does not grow with their number."""
CLIP_SIGMAS = 4.0
"""Keeps all but 1 in 16,000 of Gaussian noise, and drops debris and cosmic rays."""
_SIGMAS_PER_MAD = 1.4826
_ROWS = 64


def combine(frames: Iterable[Floats]) -> Floats:
    """The sigma-clipped mean at each pixel, about the median.

    >>> combine(np.array([[[10.0]], [[12.0]], [[11.0]], [[900.0]]])).tolist()
    [[11.0]]
    """
    total: Floats = np.zeros((), np.float32)
    count, held = 0, []
    for frame in frames:
        held.append(frame)
        if len(held) >= FEWEST_FRAMES and len(held) * frame.nbytes >= MOST_BYTES:
            total, count, held = total + len(held) * _clipped_mean(held), count + len(held), []
    if held:
        total, count = total + len(held) * _clipped_mean(held), count + len(held)
    return total / count


def _clipped_mean(frames: list[Floats]) -> Floats:
    if len(frames) < 3:
        return np.mean(frames, axis=0)
    result = np.empty_like(frames[0])
    for top in range(0, len(result), _ROWS):
        stack = np.stack([frame[top : top + _ROWS] for frame in frames])
        median = np.median(stack, axis=0)
        distance = np.abs(stack - median)
        # Of an odd number, one value at each pixel is the median itself, and tells of no noise.
        sigma = _SIGMAS_PER_MAD * np.quantile(distance, 0.5 + len(frames) % 2 / (2 * len(frames)))
        kept = distance <= CLIP_SIGMAS * sigma
        offset = np.sum(stack - median, axis=0, where=kept) / kept.sum(axis=0).clip(1)
        result[top : top + _ROWS] = median + offset
    return result
