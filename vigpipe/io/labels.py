"""Know a label image by its content: patches of one value, where light always has noise."""

import numpy as np

from vigpipe.io.meaning import LABELS, not_light
from vigpipe.optics.arrays import Integers, Pixels, with_channels

SAMPLED_ROWS = 24
"""Enough to rule out nearly every image of light, at little cost."""
NOISY_RUN_PX = 256
MOST_LONE_SHARE = 0.3
"""Of the runs of one value along rows, the share that is one pixel long. In discs of 3 pixels'
radius it is under 0.2, and in noise of half a level it is over 0.4."""
FEW_CLASSES = 16
"""With more values than this, each must be one object's number."""
SMOOTH_LEVELS = 3
FEWEST_SPOTS, MOST_SPOTS = 20, 0.05
"""A count, and a share of the pixels. By judgement."""


def why_not_light_by_content(pixels: Pixels, no_data: tuple[float, ...] = ()) -> str:
    return not_light(LABELS, "its patches of one value") if holds_labels(pixels, no_data) else ""


def holds_labels(pixels: Pixels, no_data: tuple[float, ...] = ()) -> bool:
    """Whether the values number objects or classes, as a segmentation's do.

    Smooth ramps and enlarged images also have patches. But a ramp goes up a level at a time, and
    an enlarged image has each value in many places.

    >>> holds_labels(np.kron([[0, 7], [2, 0]], np.ones((8, 8), int)))
    True
    >>> holds_labels(np.kron([[100, 101], [101, 102]], np.ones((8, 8), int)))
    False
    """
    if _is_noisy(with_channels(pixels)[len(pixels) // 2, :NOISY_RUN_PX, 0]):
        return False
    step = max(len(pixels) // SAMPLED_ROWS, 1)
    rows = with_channels(pixels)[step // 2 :: step]
    if _has_spots(rows, 1) and _has_spots(with_channels(pixels), FEWEST_SPOTS):
        return True
    if not _has_patches(rows) or _is_smooth_picture(rows) or pixels.min() == pixels.max():
        return False
    if pixels.dtype.kind == "f" and not np.array_equal(pixels, np.round(pixels), equal_nan=True):
        return False
    numbers = _numbers(with_channels(pixels))
    if not _has_patches(numbers[..., None]):  # a few objects may lie between the sampled rows
        return False
    values = np.setdiff1d(numbers, no_data)
    if len(values) < 2:
        return False
    if values[0] not in (-1, 0, 1) and not _jumps(pixels, np.searchsorted(values, numbers)):
        return False
    if len(values) == 2:  # else it is an even patch of light on black
        return values[1] in (1, 2, 255, 65535, 0xFFFFFF) or _patch_count(numbers) > 4
    if len(values) <= FEW_CLASSES:
        return True
    before, after = _steps(numbers)
    if np.mean((before == values[0]) | (after == values[0])) > 0.5:
        return True  # objects on a background
    return not _is_ramp(before, after) and _patch_count(numbers) < 4 * len(values)


def _is_noisy(run: Pixels) -> bool:
    """Nearly every pixel differs from the last, which settles most frames at once."""
    steps = (run[1:] > run[:-1]) | (run[1:] < run[:-1])  # a NaN is neither
    return bool(np.count_nonzero(steps) > 0.9 * len(run))


def _jumps(pixels: Pixels, ranks: Integers) -> bool:
    """Whether neighbouring patches are far apart in value, where a dim or even scene's are near."""
    if _is_ramp(*_steps(ranks)):
        return False
    steps = np.abs(np.diff(with_channels(pixels).astype(np.float32), axis=1)).max(axis=2)
    return bool(np.sum(steps > SMOOTH_LEVELS) > np.sum(steps > 0) / 2)


def _is_ramp(before: Integers, after: Integers) -> bool:
    return bool(np.mean(np.abs(after - before) == 1) > 0.9)


def _has_spots(rows: Pixels, fewest: int) -> bool:
    """Lone pixels on zero, each with a number of its own. Photon counts would repeat."""
    if rows.dtype.kind == "f" or not fewest <= np.count_nonzero(rows) <= MOST_SPOTS * rows.size:
        return False
    is_set = rows != 0
    numbers, touching = rows[is_set], np.count_nonzero(is_set[:, 1:] & is_set[:, :-1])
    return bool(len(np.unique(numbers)) == len(numbers) > 10 * touching)


def _has_patches(rows: Pixels) -> bool:
    changes = rows[:, 1:, 0] != rows[:, :-1, 0]
    for channel in range(1, rows.shape[2]):
        changes |= rows[:, 1:, channel] != rows[:, :-1, channel]
    lone = np.count_nonzero(changes[:, 1:] & changes[:, :-1])
    return bool(lone <= MOST_LONE_SHARE * np.count_nonzero(changes))


def _is_smooth_picture(rows: Pixels) -> bool:
    """A sky or a blurred photo has runs of one value too, but moves by a few levels at a time."""
    if rows.dtype != np.uint8 or len(np.unique(rows[..., 0])) <= FEW_CLASSES:
        return False
    steps = np.abs(np.diff(rows.astype(np.int16), axis=1)).max(axis=2)
    return bool(np.count_nonzero(steps > SMOOTH_LEVELS) < np.count_nonzero(steps) / 2)


def _numbers(pixels: Pixels) -> Integers:
    """(y, x): one number for each value, or for each colour of a painted mask."""
    whole = np.nan_to_num(pixels, posinf=0, neginf=0) if pixels.dtype.kind == "f" else pixels
    numbers = np.zeros(pixels.shape[:2], np.int64)
    for channel in range(3 if pixels.shape[2] >= 3 else 1):
        numbers = 256 * numbers + whole[..., channel].astype(np.int64)
    return numbers


def _steps(numbers: Integers) -> tuple[Integers, Integers]:
    """The values on the two sides of every edge."""
    across, down = numbers[:, 1:] != numbers[:, :-1], numbers[1:] != numbers[:-1]
    before = np.concatenate([numbers[:, :-1][across], numbers[:-1][down]])
    after = np.concatenate([numbers[:, 1:][across], numbers[1:][down]])
    return before, after


def _patch_count(numbers: Integers) -> int:
    """Roughly: the pixels with no equal to their left or above, of which a round patch has one."""
    here = numbers[1:, 1:-1]
    earlier = numbers[1:, :-2], numbers[:-1, :-2], numbers[:-1, 1:-1], numbers[:-1, 2:]
    return int(np.count_nonzero(np.all([here != each for each in earlier], axis=0)))
