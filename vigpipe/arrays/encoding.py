"""The arrays that we write: lz4 chunks, none of which holds more than one frame."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import Any

import numcodecs
import numpy as np
from numcodecs import blosc

from vigpipe.arrays.decoding import covering
from vigpipe.arrays.documents import Json, Node
from vigpipe.arrays.header import Header, Index, Layout, header_of
from vigpipe.errors import ImageError
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, Store, join

LARGEST_CHUNK_BYTES = 256 * 1024 * 1024
_TILE_PX = 4096
_LZ4 = {"cname": "lz4", "clevel": 5, "blocksize": 0}


def frame_chunks(shape: Index, dtype: np.dtype[Any]) -> Index:
    """The chunk for a (y, x) or (y, x, channel) frame: all of it, unless it is huge."""
    if prod(shape) * dtype.itemsize <= LARGEST_CHUNK_BYTES:
        return shape
    return (min(shape[0], _TILE_PX), min(shape[1], _TILE_PX), *shape[2:])


def new_header(
    shape: Index, chunks: Index, dtype: np.dtype[Any], dims: Sequence[str], attributes: Json
) -> Header:
    """An array in Zarr format 3."""
    is_text = dtype.kind == "T"
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "string" if is_text else dtype.name,
        "fill_value": "" if is_text else dtype.type(0).item(),
        "dimension_names": dims,
    }
    node = Node(3, True, document | _format_3(chunks, dtype, "."), attributes)
    return header_of(node, Layout(shape, chunks, dtype, document["fill_value"]))


def rechunked_header(source: Header, chunks: Index, *, nested: bool) -> Header:
    """The same array in our chunks and codec. Flat keys spare a disk two folders a frame."""
    separator, node = "/" if nested else ".", source.node
    if node.zarr_format == 3:
        storage = _format_3(chunks, source.dtype, separator)
    else:
        storage = {
            "chunks": chunks,
            "dtype": source.dtype.str,
            "compressor": {"id": "blosc", **_LZ4, "shuffle": blosc.SHUFFLE},
            "filters": None,
            "order": "C",
            "dimension_separator": separator,
        }
    return header_of(Node(node.zarr_format, True, node.document | storage, node.attributes))


def _format_3(chunks: Index, dtype: np.dtype[Any], separator: str) -> Json:
    is_text = dtype.kind == "T"
    layout = {"name": "bytes", "configuration": {"endian": "little"}}
    compression = _LZ4 | {"shuffle": "shuffle", "typesize": 1 if is_text else dtype.itemsize}
    return {
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "codecs": [
            {"name": "vlen-utf8", "configuration": {}} if is_text else layout,
            {"name": "blosc", "configuration": compression},
        ],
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
        plain: Any = np.ascontiguousarray(part, header.dtype)
        if header.dtype.kind == "T":
            plain = numcodecs.VLenUTF8().encode(plain.astype(object))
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
