"""Read and write plain chunks, which hold values in C order through at most one compressor.

zarr reads all other chunks, and writes all metadata. It passes each chunk through its event loop,
which costs more than compressing a small frame: `benchmarks/chunks.py` times a job both ways.

A shard is its chunks, then the offset and length of each, then a CRC-32C of that index, as the
`sharding_indexed` codec of Zarr format 3 specifies.
"""

import gzip
import io
import struct
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from math import prod
from operator import floordiv, mod
from typing import TYPE_CHECKING, Any, BinaryIO

import google_crc32c
import numcodecs
import numpy as np
from numcodecs import blosc
from xxhash import xxh3_64
from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

from vigpipe.io.zarr import grid
from vigpipe.io.zarr.documents import Json, Node
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.overlap import REQUESTS_AT_ONCE

if TYPE_CHECKING:
    from vigpipe.io.zarr.array import Array

# Dask supplies the threads, and with its own Blosc would order blocks differently each time.
blosc.use_threads = False

COMPRESSORS: dict[str, dict[int, Any]] = {
    "lz4": {
        2: numcodecs.Blosc("lz4", 5, blosc.SHUFFLE),
        3: BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
    },
    "zstd": {2: numcodecs.Zstd(1), 3: ZstdCodec(level=1)},
    "gzip": {2: numcodecs.GZip(1), 3: GzipCodec(level=1)},
    "none": {2: None, 3: None},
}
"""What `output.codec` can name, in each Zarr format."""

_BLOSC_SIZES = struct.Struct("<4xI4xI")
_ABSENT = 2**64 - 1
_BYTES_UNDER_WAY = 128 * 2**20


def plain_codec(node: Node) -> str | None:
    """The compressor's id in numcodecs, or `none`. None if the chunks are not plain."""

    def names(codecs: list[Json]) -> list[str]:
        """A codec that swaps bytes goes by the name `big`."""
        endians = (each.get("configuration", {}).get("endian") for each in codecs)
        return [e if e == "big" else each["name"] for e, each in zip(endians, codecs, strict=True)]

    document = node.document
    if node.zarr_format == 2:
        name = (document.get("compressor") or {"id": "none"})["id"]
        is_plain = document["order"] == "C" and not document.get("filters")
        return name if is_plain and name in ("none", "blosc", "zstd", "gzip", "zlib") else None
    codecs = document["codecs"]
    if names(codecs) == ["sharding_indexed"]:
        sharding = codecs[0]["configuration"]
        index = [*names(sharding["index_codecs"]), sharding.get("index_location", "end")]
        codecs = sharding["codecs"] if index == ["bytes", "crc32c", "end"] else codecs
    match names(codecs):
        case ["bytes"]:
            return "none"
        case ["bytes", "blosc" | "zstd" | "gzip" as name]:
            return name
    return None


def read(array: "Array", box: Box, unlisted: Collection[Index]) -> Pixels:
    def decoded(index: Index) -> Iterator[tuple[Box, Pixels]]:
        """Those of one object's chunks that the box touches."""
        part = grid.overlap(grid.cell_box(index, array.objects), box)
        if index in unlisted:
            yield part, array.blank(tuple(map(len, part)))
        elif array.shards:
            with array.store.open(array.key(index)) as stream:
                for at, data in _from_shard(array, stream, part):
                    yield grid.cell_box(at, array.chunks), _decode(array, data)
        else:
            data = array.store.read(array.key(index))
            yield grid.cell_box(index, array.chunks), _decode(array, data)

    def fill(index: Index) -> None:
        for cell, chunk in decoded(index):
            part = grid.overlap(cell, box)
            values[grid.slices(part, box)] = chunk[grid.slices(part, cell)]

    indices = list(array.indices(box))
    if len(indices) == 1 and not array.shards:  # the usual case, which needs no copy
        [(cell, chunk)] = decoded(indices[0])
        return np.asarray(chunk[grid.slices(box, cell)])
    values = np.empty([len(span) for span in box], array.dtype)
    fitting = _BYTES_UNDER_WAY // (prod(array.chunks) * array.dtype.itemsize)
    list(array.store.map(fill, indices, min(max(fitting, 1), REQUESTS_AT_ONCE)))
    return values


def encode(array: "Array", chunk: Pixels) -> bytes:
    """With the settings in `COMPRESSORS`. The same values always give the same bytes."""
    values = np.ascontiguousarray(chunk, array.dtype)
    if array.codec == "none":
        return values.tobytes()
    if array.codec == "gzip":
        return gzip.compress(values.tobytes(), 1, mtime=0)
    return COMPRESSORS["lz4" if array.codec == "blosc" else "zstd"][2].encode(values)


class ShardWriter(ExitStack):
    """A shard can be larger than memory, so it is streamed. It appears with its last chunk."""

    def __init__(self, array: "Array", index: Index) -> None:
        super().__init__()
        self._stream, self._sum = (
            self.enter_context(array.store.create(array.key(index))),
            xxh3_64(),
        )
        self._counts, self._size = in_shard(array), 0
        self._table = np.full((*self._counts, 2), _ABSENT, "<u8")
        box = grid.overlap(grid.cell_box(index, array.objects), grid.whole(array.shape))
        self._chunks_due = prod(map(len, map(grid.covering, box, array.chunks)))

    def add(self, chunk: Index, data: bytes) -> tuple[int, str] | None:
        """`chunk` counts in the whole array. The last one returns the shard's size and checksum."""
        self._table[tuple(map(mod, chunk, self._counts))] = self._size, len(data)
        self._write(data)
        self._chunks_due -= 1
        if self._chunks_due:
            return None
        self._write(self._table.tobytes() + _crc(self._table.tobytes()))
        self.close()
        return self._size, self._sum.hexdigest()

    def _write(self, data: bytes) -> None:
        self._size += self._stream.write(data)
        self._sum.update(data)


def in_shard(array: "Array") -> Index:
    """The chunks in a shard, along each axis."""
    return tuple(map(floordiv, array.objects, array.chunks))


def _from_shard(array: "Array", stream: BinaryIO, box: Box) -> Iterator[tuple[Index, bytes | None]]:
    """In the order of storing, so that reading ahead pays. None for a chunk never written."""
    counts = in_shard(array)
    start = stream.seek(0, io.SEEK_END) - 16 * prod(counts) - 4
    stream.seek(max(start, 0))
    tail = stream.read()
    if start < 0 or _crc(tail[:-4]) != tail[-4:]:
        raise ValueError("its shard is cut off, or the shard's index is wrong")
    table, chunks = np.frombuffer(tail[:-4], "<u8").reshape(*counts, 2), array.chunks
    places = (
        (table[(*map(mod, at, counts),)].tolist(), at) for at in grid.cells_under(box, chunks)
    )
    for (first, length), at in sorted(places):
        if first != _ABSENT:
            stream.seek(first)
        yield at, None if first == _ABSENT else stream.read(min(length, start))


def _decode(array: "Array", data: Any) -> Pixels:
    if data is None:
        return array.blank(array.chunks)
    if array.codec == "blosc":
        # Blosc trusts its header, and would read past the end of a cut-off chunk.
        if len(data) < _BLOSC_SIZES.size or _BLOSC_SIZES.unpack_from(data)[1] != len(data):
            raise ValueError("it is cut off, or is not Blosc data")
        data = blosc.decompress(data, np.empty(_BLOSC_SIZES.unpack_from(data)[0], np.uint8))
    elif array.codec != "none":
        data = numcodecs.get_codec({"id": array.codec}).decode(data)
    values = np.frombuffer(data, array.stored_dtype).reshape(array.chunks)
    return np.require(values, array.dtype, "W")


def _crc(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
