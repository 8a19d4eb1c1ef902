"""A stack's blocks as entries, each with a version that only its own content can change.

A version is a digest and, if the block is sparse, the numbers of the objects that were not listed,
as in `9f3a… 4,7-9`. So a worker can tell a chunk that was never written from one that has gone.
"""

import json
from collections.abc import Iterator
from hashlib import blake2b
from itertools import compress
from math import prod
from typing import Any

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.protocols import Entry
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.coordinates import rows_of
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.stamp import from_ranges, to_ranges

_FIRST_COORDINATES = (
    "path make camera serial lens focal_length focal_length_35mm aperture band crop panorama raw "
    "lens_correction corrected time factory black_level white_level transfer alpha keep_because "
    "stack"
)
"""A newer ingest adds coordinates to these. While they are empty, they make no frame new."""


def list_entries(stack: Stack) -> Iterator[Entry]:
    steps = stack.axes.counted(stack.array.objects)
    digests, sizes, listed = _list_objects(stack, steps)
    metadata, first = metadata_digest(stack), _FIRST_COORDINATES.split()
    for block in stack.blocks:
        path, own = stack.path(block), grid.slices(tuple(map(grid.covering, block, steps)))
        try:
            rows = rows_of(stack.coordinates, block)
        except ImageError as error:
            yield Entry(path, str(error), 0, fail_because=str(error))
            continue
        stored = int(sizes[own].sum())
        if not stored and stack.missing[grid.slices(block)].all():
            name = rows[0].get("path")
            # A frame with no name was given up by a file that changed its size.
            if name or not stack.stamp.from_files:
                reason = f"{name or 'it'} failed in the run that wrote this store"
                yield Entry(path, reason, 0, fail_because=reason)
            continue
        if stack.stamp.from_files:
            rows = [{k: v for k, v in row.items() if v is not None or k in first} for row in rows]
        content = repr((metadata, block, rows)).encode() + digests[own].tobytes()
        digest = blake2b(content, digest_size=12).hexdigest()
        unlisted = "" if listed[own].all() else to_ranges(~stack.axes.as_stored(listed[own]))
        share = stored * len(rows) // (prod(steps) * sizes[own].size)
        yield Entry(path, f"{digest} {unlisted}".strip(), share)


def unlisted_objects(stack: Stack, block: Box, version: str) -> frozenset[Index]:
    if not (ranges := version.partition(" ")[2]):
        return frozenset()
    indices = list(stack.array.indices(stack.box_in(stack.array, block)))
    return frozenset(compress(indices, from_ranges(ranges, len(indices))))


def metadata_digest(stack: Stack) -> str:
    """Of all that decides how a block is read and written, but not the array's length."""
    document, attributes = stack.array.node.document, dict(stack.array.node.attributes)
    # What vigpipe notes of its own runs says nothing of how to read the frames.
    for name in "vigpipe_missing", "vigpipe_profiles", "vigpipe_version":
        attributes.pop(name, None)
    if "vigpipe_format" in attributes:
        attributes["vigpipe_format"] = 1
    if stack.stamp.from_files:
        attributes["coordinates"] = _FIRST_COORDINATES
    levels = []
    for level in stack.levels:
        counts, shape = stack.axes.counted(level.shape), stack.axes.framed(level.shape)
        levels.append((level.path, shape, level.dtype.str, counts != stack.counts and counts))
    facts: list[Any] = [
        {name: value for name, value in document.items() if name != "shape" and value},
        attributes,
        [stack.axes.frame, stack.plane_shape, stack.bands, levels],
    ]
    # These count only where they apply, so that other stores keep the versions that they had.
    if stack.fields or any(stack.keep_bands):
        facts.append([repr(stack.fields), *dict.fromkeys(stack.keep_bands)])
    if (values := stack.values).is_inferred:
        facts.append([values.no_data, values.low, values.high])
    return blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=12).hexdigest()


def _list_objects(stack: Stack, steps: Index) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each step along the counting axes: its objects' digest, bytes, and which are stored."""
    array, shape = stack.array, [*map(len, map(grid.covering, grid.whole(stack.counts), steps))]
    tiles = map(grid.covering, grid.whole(stack.plane_shape), stack.axes.framed(array.objects))
    digests, sizes = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    listed = np.zeros([*shape, *map(len, tiles)], bool)
    for index, found in array.listing():
        at = stack.axes.counted(index)
        version = f"{found.key.removeprefix(array.path).lstrip('/')} {found.version}"
        # Exclusive or, because a listing comes in any order.
        digests[at] ^= int.from_bytes(blake2b(version.encode(), digest_size=7).digest())
        sizes[at] += found.size
        listed[at + stack.axes.framed(index)] = True
    return digests, sizes, listed
