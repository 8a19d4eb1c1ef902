"""Give each frame of a folder a position along `image`, in the array for its shape and dtype.

A place lists an item's positions, as in `480x640x3-uint8:17`, with `;` between frames.
The array at the store's root has a `/` before its name.
"""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Item, Items

_POSITION = re.compile(r"(/?\d+(?:x\d+){1,2}-[a-z]+\d*):(\d+)")


def array_name(frame: Frame) -> str:
    return f"{'x'.join(map(str, frame.shape))}-{np.dtype(frame.dtype).name}"


def group_of(array: str) -> str:
    return "" if array.startswith("/") else array


def positions_in(place: str) -> list[tuple[str, int]]:
    """Each frame's array and index. Empty if the place is in another sink's notation."""
    matches = [_POSITION.fullmatch(part) for part in place.split(";")]
    return [(match[1], int(match[2])) for match in matches if match] if all(matches) else []


def assign(items: Items) -> Iterator[tuple[str, str]]:
    """New frames go at the end of their array, so those that have a position never move."""
    lengths, unplaced = Counter[str](), Counter[str]()
    for item in items():
        for array, index in positions_in(item.place):
            lengths[array] = max(lengths[array], index + 1)
        unplaced.update(_arrays_needed(item))
    if not unplaced:
        return
    root = next((name[1:] for name in lengths if not group_of(name)), None)
    root = root or max(sorted(unplaced), key=unplaced.__getitem__)
    for item in items():
        positions = []
        for name in _arrays_needed(item):
            array = f"/{name}" if name == root else name
            positions.append(f"{array}:{lengths[array]}")
            lengths[array] += 1
        if positions:
            yield item.entry.path, ";".join(positions)


def _arrays_needed(item: Item) -> list[str]:
    """Empty if its place suits it. An item that can no longer be described keeps what it has."""
    names = [*map(array_name, item.frames)]
    return [] if names == [array.lstrip("/") for array, _ in positions_in(item.place)] else names
