"""Read part of a Zarr array. Plain chunks skip zarr's event loop and its copies."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any, TypeAlias

import numcodecs
import numpy as np
from numcodecs import blosc
from numcodecs.abc import Codec

from vigpipe.arrays.documents import Node
from vigpipe.arrays.header import Header, Index, header_of
from vigpipe.errors import ImageError, StorageError, VigpipeError
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, Store, join

# Dask supplies the threads, and with its own Blosc would order blocks differently each time.
blosc.use_threads = False

Box: TypeAlias = tuple[range, ...]
"""A part of an array: a range along each axis."""

_BLOSC_SIZES = struct.Struct("<4xI4xI")


@dataclass(frozen=True, slots=True)
class Array:
    store: Store
    """The whole Zarr store."""
    path: str
    header: Header

    @classmethod
    def of(cls, store: Store, path: str, node: Node) -> "Array":
        try:
            return cls(store, path, header_of(node))
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise VigpipeError(
                f"cannot read the array {join(store.location, path)}: {_first_line(error)}"
            ) from error

    def read(self, box: Box) -> Pixels:
        """A new array, in native byte order. A damaged chunk is an `ImageError`."""
        plain = _plain_codecs(self.header)
        try:
            if plain is None:
                whole = self.header.open_with_zarr(self.store.child(self.path))
                values = np.asarray(whole[tuple(slice(span.start, span.stop) for span in box)])
                return np.require(values, self.header.dtype, "W")
            return self._assemble(box, plain)
        except KeyRefusedError as error:
            raise ImageError(str(error)) from error
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # each codec has its own errors
            cause = _first_line(error)
            raise ImageError(
                f"a chunk of {self.path or 'the array'} is damaged: {cause}"
            ) from error

    def _assemble(self, box: Box, plain: "_Plain") -> Pixels:
        steps = self.header.chunks
        grid = [covering(span, step) for span, step in zip(box, steps, strict=True)]
        if all(len(along) == 1 for along in grid):
            index = tuple(along[0] for along in grid)
            return np.asarray(self._chunk(index, plain)[_overlap(box, index, steps)[0]])
        values = np.empty([len(span) for span in box], self.header.dtype)
        for index in product(*grid):
            in_chunk, in_box = _overlap(box, index, steps)
            values[in_box] = self._chunk(index, plain)[in_chunk]
        return values

    def _chunk(self, index: Index, plain: "_Plain") -> Pixels:
        header = self.header
        data: Any = self.store.read_if_present(join(self.path, header.key(index)))
        if data is None:
            chunk = np.zeros(header.chunks, header.dtype)
            if header.fill_value is not None:
                chunk[...] = header.fill_value
            return chunk
        if isinstance(plain.compressor, numcodecs.Blosc):
            # Blosc trusts its header, and would read past the end of a cut-off chunk.
            if len(data) < _BLOSC_SIZES.size or _BLOSC_SIZES.unpack_from(data)[1] != len(data):
                raise ValueError("it is cut off, or is not Blosc data")
            data = blosc.decompress(data, np.empty(_BLOSC_SIZES.unpack_from(data)[0], np.uint8))
        elif plain.compressor:
            data = plain.compressor.decode(data)
        chunk = np.frombuffer(data, header.stored_dtype).reshape(header.chunks)
        return np.require(chunk, header.dtype, "W")


def covering(span: range, step: int) -> range:
    """The positions in a grid of the cells that a range touches.

    >>> covering(range(5, 9), 4)
    range(1, 3)
    """
    return range(span.start // step, -(-span.stop // step))


def _overlap(box: Box, index: Index, steps: Index) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    in_chunk, in_box = [], []
    for span, at, step in zip(box, index, steps, strict=True):
        start, stop = max(span.start, at * step), min(span.stop, (at + 1) * step)
        in_chunk.append(slice(start - at * step, stop - at * step))
        in_box.append(slice(start - span.start, stop - span.start))
    return tuple(in_chunk), tuple(in_box)


@dataclass(frozen=True)
class _Plain:
    compressor: Codec | None


@lru_cache(maxsize=256)
def _plain_codecs(header: Header) -> _Plain | None:
    """None unless a chunk is just its values in C order, through at most one compressor."""
    document = header.node.document
    if header.node.zarr_format == 2:
        if document["order"] != "C" or document.get("filters"):
            return None
        compressor = document.get("compressor")
        return _Plain(numcodecs.get_codec(compressor) if compressor else None)
    first, *rest = document["codecs"]
    compressors = [codec["name"] for codec in rest]
    if (
        first["name"] != "bytes"
        or first.get("configuration", {}).get("endian") == "big"
        or compressors not in ([], ["blosc"], ["zstd"], ["gzip"])
    ):
        return None
    compressor = numcodecs.get_codec({"id": compressors[0]}) if compressors else None
    return _Plain(compressor)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
