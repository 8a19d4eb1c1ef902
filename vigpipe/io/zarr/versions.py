"""A stack's blocks as entries, each with a version that only its own content can change."""

import json
from collections.abc import Iterator
from hashlib import blake2b
from math import prod
from typing import Any

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.protocols import Entry
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.coordinates import Rows
from vigpipe.io.zarr.stack import Stack

_FIRST_COORDINATES = (
    "path make camera serial lens focal_length focal_length_35mm aperture band crop panorama raw "
    "lens_correction corrected time factory black_level white_level transfer alpha keep_because "
    "stack"
)


def rows_of(stack: Stack) -> Rows:
    return Rows(stack.coordinates, stack.axes.counted(stack.array.header.dims))


def list_entries(stack: Stack) -> Iterator[Entry]:
    steps = stack.axes.counted(stack.array.header.objects)
    digests, sizes = _list_objects(stack, steps)
    missing, metadata, rows = stack.missing(), metadata_digest(stack), rows_of(stack)
    for block in stack.blocks:
        path, objects = stack.path(block), grid.slices(tuple(map(grid.covering, block, steps)))
        try:
            own_rows = rows.of(block)
        except ImageError as error:
            yield Entry(path, str(error), 0, fail_because=str(error))
            continue
        stored = int(sizes[objects].sum())
        if not stored and missing[grid.slices(block)].all():
            name = own_rows[0].get("path")
            # A nameless slot was given up by a file that changed its size.
            if name or not stack.stamp.from_files:
                reason = f"{name or 'it'} failed in the run that wrote this store"
                yield Entry(path, reason, 0, fail_because=reason)
            continue
        content = (
            repr((metadata, block, _as_first_stated(stack, own_rows))).encode()
            + digests[objects].tobytes()
        )
        share = stored * len(own_rows) // (prod(steps) * sizes[objects].size)
        yield Entry(path, blake2b(content, digest_size=12).hexdigest(), share)


def _as_first_stated(stack: Stack, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A newer ingest adds coordinates to a store. While empty, they make no frame new."""
    if not stack.stamp.from_files:
        return rows
    first = _FIRST_COORDINATES.split()
    return [{k: v for k, v in row.items() if v is not None or k in first} for row in rows]


def _list_objects(stack: Stack, steps: grid.Index) -> tuple[np.ndarray, np.ndarray]:
    """A digest and the bytes of what is stored at each step along the counting axes."""
    shape = [-(-count // step) for count, step in zip(stack.counts, steps, strict=True)]
    digests, sizes = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
    for index, size, version in stack.array.objects():
        at, digest = stack.axes.counted(index), blake2b(version.encode(), digest_size=7).digest()
        # Exclusive or, because a listing comes in any order.
        digests[at] ^= int.from_bytes(digest)
        sizes[at] += size
    return digests, sizes


def metadata_digest(stack: Stack) -> str:
    """Of all that decides how a block is read and written, but not the array's length."""
    document = stack.array.header.node.document
    attributes = dict(stack.array.header.node.attributes)
    attributes.pop("vigpipe_missing", None)
    if stack.stamp.from_files:
        attributes["coordinates"] = _FIRST_COORDINATES
    levels = []
    for level in stack.levels:
        counts = stack.axes.counted(level.header.shape)
        shape = stack.axes.framed(level.header.shape)
        levels.append(
            (level.path, shape, level.header.dtype.str, counts != stack.counts and counts)
        )
    facts = [
        {name: value for name, value in document.items() if name != "shape" and value},
        attributes,
        [stack.axes.frame, stack.plane_shape, stack.bands, levels],
    ]
    if stack.fields or stack.keep_because:
        facts.append([repr(stack.fields), stack.keep_because])
    return blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=12).hexdigest()
