"""A shard: its chunks, then each one's offset and length, then a CRC-32C of that index.

From the `sharding_indexed` codec of Zarr format 3.
"""

import io
from collections.abc import Iterable, Iterator
from math import prod
from typing import BinaryIO

import google_crc32c
import numpy as np

from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.header import Header

_ABSENT = 2**64 - 1


class ShardWriter:
    def __init__(self, stream: BinaryIO, header: Header) -> None:
        self._stream, self._size = stream, 0
        self._index = np.full((*_counts(header), 2), _ABSENT, "<u8")

    def add(self, chunk: Index, data: bytes) -> None:
        """`chunk` is its position in the whole array's grid."""
        self._index[_inside(chunk, self._index.shape)] = self._size, len(data)
        self._stream.write(data)
        self._size += len(data)

    def finish(self) -> int:
        """Returns the shard's size."""
        index = self._index.tobytes()
        self._stream.write(index + _checksum(index))
        return self._stream.tell()


def read_chunks(
    stream: BinaryIO, header: Header, chunks: Iterable[Index]
) -> Iterator[tuple[Index, bytes | None]]:
    """In the order of storing, so that reading ahead pays. None for one that was never written."""
    counts = _counts(header)
    start = stream.seek(0, io.SEEK_END) - 16 * prod(counts) - 4
    stream.seek(max(start, 0))
    tail = stream.read()
    if start < 0 or _checksum(tail[:-4]) != tail[-4:]:
        raise ValueError("its shard is cut off, or the shard's index is wrong")
    index = np.frombuffer(tail[:-4], "<u8").reshape(*counts, 2)
    for (first, length), chunk in sorted((index[_inside(c, counts)].tolist(), c) for c in chunks):
        if first == _ABSENT:
            yield chunk, None
        else:
            stream.seek(first)
            yield chunk, stream.read(min(length, start))


def _counts(header: Header) -> Index:
    return tuple(outer // inner for outer, inner in zip(header.objects, header.chunks, strict=True))


def _inside(chunk: Index, counts: Index) -> Index:
    return tuple(at % count for at, count in zip(chunk, counts, strict=False))


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
