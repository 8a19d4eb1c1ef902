"""Give each frame of a folder a slot along `image`, in the array for its shape and dtype.

A place lists an item's slots, as in `480x640x3-uint8:17`, with `;` between frames.
The array at the store's root has a `/` before its name.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Item, Items
from vigpipe.io.zarr.grid import Index

_SLOT = re.compile(r"(/?\d+(?:x\d+){1,2}-[a-z]+\d*):(\d+)")


class Slot(NamedTuple):
    array: str
    number: int

    def __str__(self) -> str:
        return f"{self.array}:{self.number}"


def group_of(array: str) -> str:
    return "" if array.startswith("/") else array


def frame_type(array: str) -> tuple[Index, np.dtype[Any]]:
    sides, _, dtype = array.lstrip("/").partition("-")
    return tuple(map(int, sides.split("x"))), np.dtype(dtype)


def slots_in(place: str) -> list[Slot]:
    """Empty if the place is in another sink's notation."""
    matches = [_SLOT.fullmatch(part) for part in place.split(";")]
    slots = [Slot(match[1], int(match[2])) for match in matches if match]
    return slots if len(slots) == len(matches) else []


def assign(items: Items) -> Iterator[tuple[str, str]]:
    """New slots go at the end of their array, so those already given never move."""
    lengths: Counter[str] = Counter()
    unplaced: Counter[str] = Counter()
    for item in items():
        for slot in slots_in(item.place):
            lengths[slot.array] = max(lengths[slot.array], slot.number + 1)
        if not is_suited(item):
            unplaced.update(map(_type_name, item.frames))
    if not unplaced:
        return
    root = next((name[1:] for name in lengths if not group_of(name)), None)
    root = root or max(sorted(unplaced), key=unplaced.__getitem__)
    for item in items():
        if not is_suited(item):
            slots = []
            for name in map(_type_name, item.frames):
                array = f"/{name}" if name == root else name
                slots.append(Slot(array, lengths[array]))
                lengths[array] += 1
            yield item.entry.path, ";".join(map(str, slots))


def is_suited(item: Item) -> bool:
    """An item that can no longer be described keeps what it has."""
    held = [slot.array.lstrip("/") for slot in slots_in(item.place)]
    return not item.frames or held == [_type_name(frame) for frame in item.frames]


def _type_name(frame: Frame) -> str:
    return f"{'x'.join(map(str, frame.shape))}-{np.dtype(frame.dtype).name}"
