"""The nearest of some binary descriptors, as OpenCV's `batchDistance` but several times as fast."""

from typing import Any

import numpy as np
from numba import uint64
from numba.extending import intrinsic

from vigpipe.optics.arrays import Integers
from vigpipe.optics.compiling import kernel

BITS = 256


def two_nearest(ours: Integers, theirs: Integers) -> tuple[Integers, Integers]:
    """For each of `ours`: its distances to the two nearest of `theirs`, and the nearest's index.

    A descriptor is four words of 64 bits.
    """
    distances, nearest = np.empty((len(ours), 2), np.int32), np.zeros(len(ours), np.int32)
    _search(ours, theirs, distances, nearest)
    return distances, nearest


@kernel
def _search(ours: Integers, theirs: Integers, distances: Integers, nearest: Integers) -> None:
    for row in range(len(ours)):
        least = second = np.uint64(BITS)
        for other in range(len(theirs)):
            distance = np.uint64(0)
            for word in range(BITS // 64):
                differing = ours[row, word] ^ theirs[other, word]
                distance += _count_bits(differing)  # type: ignore[call-arg]
            if distance < least:
                least, second, nearest[row] = distance, least, other
            elif distance < second:
                second = distance
        distances[row, 0], distances[row, 1] = least, second


@intrinsic
def _count_bits(_typing: Any, word: Any) -> Any:
    """One instruction on most processors, for which numba has no function."""
    return uint64(uint64), lambda _context, builder, _signature, words: builder.ctpop(words[0])
