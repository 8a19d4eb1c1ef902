"""The arrays that we write: lz4 chunks, none of which holds more than one frame."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import Any

import numcodecs
import numpy as np
from numcodecs import blosc

from vigpipe.arrays.decoding import covering
from vigpipe.arrays.documents import Json
from vigpipe.arrays.header import Header, Index, header_of
from vigpipe.arrays.hierarchy import LZ4, Draft
from vigpipe.errors import ImageError
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, Store, join

LARGEST_CHUNK_BYTES = 256 * 1024 * 1024
_TILE_PX = 4096


def frame_chunks(shape: Index, dtype: np.dtype[Any]) -> Index:
    """The chunk for a (y, x) or (y, x, channel) frame: all of it, unless it is huge."""
    if prod(shape) * dtype.itemsize <= LARGEST_CHUNK_BYTES:
        return shape
    return (min(shape[0], _TILE_PX), min(shape[1], _TILE_PX), *shape[2:])


def new_header(
    shape: Index, chunks: Index, dtype: np.dtype[Any], dims: Sequence[str], attributes: Json
) -> Header:
    """An array in Zarr format 3."""
    options = {"shape": shape, "dtype": dtype, "dimension_names": dims, "attributes": attributes}
    node = Draft(**options, **_storage(3, chunks, ".")).node
    # zarr leaves this out for single bytes. Earlier stores state it, and a change of the
    # metadata would make all their frames look new to a run that reads them.
    node.document["codecs"][0]["configuration"] = {"endian": "little"}
    return header_of(node)


def rechunked_header(source: Header, chunks: Index, *, nested: bool) -> Header:
    """The same array in our chunks and codec. Flat keys spare a disk two folders a frame."""
    node = source.node
    draft = Draft(
        shape=source.shape,
        dtype=source.dtype,
        fill_value=source.fill_value,
        dimension_names=node.document.get("dimension_names"),
        attributes=node.attributes,
        **_storage(node.zarr_format, chunks, "/" if nested else "."),
    )
    return header_of(draft.node)


def _storage(zarr_format: int, chunks: Index, separator: str) -> Json:
    keys = {"name": "default" if zarr_format == 3 else "v2", "separator": separator}
    return {
        "zarr_format": zarr_format,
        "chunks": chunks,
        "compressors": LZ4 if zarr_format == 3 else numcodecs.Blosc("lz4", 5, blosc.SHUFFLE),
        "chunk_key_encoding": keys,
    }


def encode_chunks(header: Header, corner: Index, values: Pixels) -> Iterator[tuple[str, bytes]]:
    """(key, bytes) for values that start at a chunk's corner and have all the array's axes."""
    steps = header.chunks
    grid = (covering(range(size), step) for size, step in zip(values.shape, steps, strict=True))
    for index in product(*grid):
        cells = list(zip(index, steps, corner, strict=True))
        part = values[tuple(slice(at * step, (at + 1) * step) for at, step, _ in cells)]
        if part.shape != steps:
            whole = np.zeros(steps, header.dtype)
            whole[tuple(map(slice, part.shape))] = part
            part = whole
        plain = np.ascontiguousarray(part, header.dtype)
        key = header.key([start // step + at for at, step, start in cells])
        yield key, blosc.compress(plain, b"lz4", 5, blosc.SHUFFLE, 0)


def write_chunks(store: Store, path: str, header: Header, corner: Index, values: Pixels) -> int:
    """Returns the stored bytes. Blank chunks are stored too, so a missing one shows a gap."""
    stored = 0
    for key, data in encode_chunks(header, corner, values):
        try:
            store.write(join(path, key), data)
        except KeyRefusedError as error:
            raise ImageError(str(error)) from error
        stored += len(data)
    return stored
