"""The smaller copies of a frame in an OME-Zarr pyramid."""

import numpy as np

from vigpipe.arrays.header import Index
from vigpipe.optics.arrays import Pixels


def shrink(frame: Pixels, shape: Index) -> Pixels:
    """The mean over each new pixel's area, in the frame's dtype.

    >>> shrink(np.array([[0, 2, 9], [2, 4, 9]], "uint8"), (1, 2)).tolist()
    [[2, 9]]
    """
    if frame.shape == shape:
        return frame
    means = frame
    for length in shape:
        means = _mean_rows(means, length, np.promote_types(frame.dtype, np.float32)).T
    return (means if frame.dtype.kind == "f" else np.rint(means)).astype(frame.dtype, order="C")


def _mean_rows(values: Pixels, length: int, dtype: np.dtype) -> Pixels:
    before = len(values)
    factor = _whole_factor(before, length)
    edges = np.arange(length + 1) * (factor * length or before) // length
    starts, counts = edges[:-1], np.maximum(np.diff(np.minimum(edges, before)), 1)
    # Adding whole rows is several times as fast as `reduceat`.
    sums = values[starts].astype(dtype)
    for offset in range(1, counts.max()):
        reached = counts > offset
        sums[slice(None) if reached.all() else reached] += values[starts[reached] + offset]
    sums /= counts[:, None]
    return sums


def _whole_factor(before: int, after: int) -> int:
    """The whole number that gives this length, rounding either way. 0 if there is none."""
    near = {before // after, -(-before // after)} - {0}
    fitting = [factor for factor in near if after in (before // factor, -(-before // factor))]
    # Where two fit, a power of two is the one that a pyramid would use.
    return min(fitting, key=lambda factor: (factor.bit_count(), factor), default=0)


def source_position(position: Index, counts: Index, base_counts: Index) -> Index:
    """The frame that a level's frame is made from. A level with fewer planes picks, not blends."""
    return tuple(
        at * (_whole_factor(base, count) * count or base) // count
        for at, count, base in zip(position, counts, base_counts, strict=True)
    )


def level_positions(position: Index, counts: Index, base_counts: Index) -> list[list[int]]:
    """Along each axis, the positions in a level whose `source_position` is this one."""
    along_each_axis = []
    for at, count, base in zip(position, counts, base_counts, strict=True):
        reach = _whole_factor(base, count) * count or base
        along_each_axis.append(
            list(range(-(-at * count // reach), min(-(-(at + 1) * count // reach), count)))
        )
    return along_each_axis
