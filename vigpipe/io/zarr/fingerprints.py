"""Know a block by its pixels, so that a copied store is the same, and another is not."""

import hashlib
import json
from collections.abc import Iterable, Sequence

from vigpipe.io.checksums import checksum
from vigpipe.io.protocols import Gap
from vigpipe.optics.arrays import Pixels

_EVEN = "="
"""Starts the checksum of a frame that is all one value."""


def of_frame(pixels: Pixels | Gap) -> str:
    if isinstance(pixels, Gap):
        return ""
    is_even = pixels.item(0) == pixels.item(-1) and pixels.min() == pixels.max()
    summed = checksum(pixels.data if pixels.flags.c_contiguous else pixels.tobytes())
    return _EVEN + summed if is_even else summed


def of_block(checksums: Sequence[str], layout: str) -> str:
    """The checksums of a few frames, and a digest of all the frames' and of the layout."""
    text = json.dumps([checksums, layout], separators=(",", ":"))
    probes = ",".join(checksums[index] for index in _probes(len(checksums)))
    return f"{probes} {hashlib.blake2b(text.encode(), digest_size=10).hexdigest()}"


def compare(fingerprint: str, count: int, frames: Iterable[Pixels | Gap]) -> list[bool]:
    """Whether each probed frame of an earlier block of `count` frames is still there.

    A block may have grown, shrunk or been edited since, so one frame that is alike will do.
    """
    probes = zip(_probes(count), fingerprint.partition(" ")[0].split(","), strict=False)
    earlier, compared = {at: each for at, each in probes if _is_telling(each)}, 0
    for at, each in enumerate(map(of_frame, frames)):
        if each in earlier.values():
            return [True] * len(earlier)
        compared += at in earlier and _is_telling(each)
    return [False] * compared or [True]


def _is_telling(checksum: str) -> bool:
    """Not if the frame is missing, or is one value, as in a store that is yet to be filled."""
    return bool(checksum) and not checksum.startswith(_EVEN)


def _probes(count: int) -> list[int]:
    """The frames of a block that have a checksum of their own. The first three are in any block."""
    return sorted({*range(min(count, 3)), count // 2, count - 1})
