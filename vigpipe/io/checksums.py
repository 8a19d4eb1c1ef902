"""Checksums that tell one content from another by accident, at the speed of memory."""

from typing import BinaryIO

from xxhash import xxh3_64, xxh3_64_hexdigest

_BLOCK_BYTES = 256 * 1024
"""It stays in the processor's cache between reading and hashing."""


def checksum(data: bytes | memoryview) -> str:
    return xxh3_64_hexdigest(data)


def file_checksum(stream: BinaryIO) -> str:
    """Of the whole file, wherever the stream stands."""
    stream.seek(0)
    state = xxh3_64()
    while block := stream.read(_BLOCK_BYTES):
        state.update(block)
    return state.hexdigest()
