"""A stack's blocks as entries, each with a version that only its own content can change."""

import json
from collections.abc import Iterator
from hashlib import blake2b
from math import prod
from typing import Any

import numpy as np

from vigpipe.arrays.coordinates import read_rows
from vigpipe.arrays.decoding import Box
from vigpipe.arrays.stack import Stack, slices
from vigpipe.arrays.stamp import from_ranges
from vigpipe.errors import ImageError
from vigpipe.images.protocols import Entry

_WINDOW_FRAMES = 4096


class Rows:
    """The coordinates of blocks, read a window at a time for blocks that come in order."""

    def __init__(self, stack: Stack, stop: int | None = None) -> None:
        self._stack, self._stop = stack, stop
        self._window = range(0)
        self._rows: list[dict[str, Any]] = []

    def of(self, block: Box) -> list[dict[str, Any]]:
        if not self._stack.coordinates:
            return [{}] * prod(map(len, block))
        (span,) = block
        if span.start < self._window.start or span.stop > self._window.stop:
            stop = min(span.start + _WINDOW_FRAMES, self._stop or self._stack.counts[0])
            window = range(span.start, max(stop, span.stop))
            try:
                self._rows, self._window = read_rows(self._stack.coordinates, window), window
            except ImageError:
                # The damage may lie in another block's part of the window.
                return read_rows(self._stack.coordinates, span)
        return self._rows[span.start - self._window.start : span.stop - self._window.start]


def list_entries(stack: Stack) -> Iterator[Entry]:
    digests, sizes = _list_objects(stack)
    frames_per_object = prod(stack.counted(stack.array.header.objects))
    missing = from_ranges(stack.stamp.missing, prod(stack.counts)).reshape(stack.counts)
    metadata, rows = _metadata_digest(stack), Rows(stack)
    for block in stack.blocks():
        path, objects = stack.path(block), stack.objects_of(block)
        try:
            own_rows = rows.of(block)
        except ImageError as error:
            yield Entry(path, str(error), 0, fail_because=str(error))
            continue
        stored = int(sizes[objects].sum())
        if not stored and missing[slices(block)].any():
            name = own_rows[0].get("path")
            # A nameless slot was given up by a file that changed its size.
            if name or not stack.stamp.from_files:
                reason = f"{name or 'it'} failed in the run that wrote this store"
                yield Entry(path, reason, 0, fail_because=reason)
            continue
        content = repr((metadata, block, own_rows)).encode() + digests[objects].tobytes()
        share = stored * len(own_rows) // frames_per_object
        yield Entry(path, blake2b(content, digest_size=12).hexdigest(), share)


def _list_objects(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """A digest and the bytes of what is stored at each step along the counting axes."""
    array = stack.array
    steps = stack.counted(array.header.objects)
    grid = [-(-count // step) for count, step in zip(stack.counts, steps, strict=True)]
    digests, sizes = np.zeros(grid, np.int64), np.zeros(grid, np.int64)
    for found in array.store.child(array.path).list():
        if (index := array.header.index(found.key)) is not None:
            digest = blake2b(f"{found.key} {found.version}".encode(), digest_size=7).digest()
            # Exclusive or, because a listing comes in any order.
            digests[stack.counted(index)] ^= int.from_bytes(digest)
            sizes[stack.counted(index)] += found.size
    return digests, sizes


def _metadata_digest(stack: Stack) -> str:
    """Of all that decides how a block is read and written, but not the array's length."""
    document = stack.array.header.node.document
    levels = []
    for level in stack.levels:
        counts = stack.counted(level.header.shape)
        shape = stack.framed(level.header.shape)
        levels.append(
            (level.path, shape, level.header.dtype.str, counts != stack.counts and counts)
        )
    facts = [
        {name: value for name, value in document.items() if name != "shape" and value},
        {k: v for k, v in stack.array.header.node.attributes.items() if k != "vigpipe_missing"},
        [stack.frame_axes, stack.frame_shape, stack.bands, levels],
    ]
    return blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=12).hexdigest()
