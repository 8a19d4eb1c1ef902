"""Read part of a Zarr array. Plain chunks skip zarr's event loop and its copies."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from vigpipe.errors import ImageError, StorageError, VigpipeError
from vigpipe.io.zarr import grid, shards
from vigpipe.io.zarr.codecs import decompress
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.grid import Box, Index, slices
from vigpipe.io.zarr.header import Header, header_of
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, Store, join
from vigpipe.storage.overlap import REQUESTS_AT_ONCE

_BYTES_UNDER_WAY = 128 * 1024 * 1024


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

    @property
    def location(self) -> str:
        return join(self.store.location, self.path)

    def read(self, box: Box | None = None) -> Pixels:
        """A new array, in native byte order. A damaged chunk is an `ImageError`."""
        box = grid.whole(self.header.shape) if box is None else box
        try:
            if self.header.codec:
                return self._assemble(box)
            array = self.header.open_with_zarr(self.store.child(self.path))
            return np.require(array[slices(box)], self.header.dtype, "W")
        except KeyRefusedError as error:
            raise ImageError(str(error)) from error
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # each codec has its own errors
            cause = _first_line(error)
            raise ImageError(
                f"a chunk of {self.path or 'the array'} is damaged: {cause}"
            ) from error

    def objects(self) -> Iterator[tuple[Index, int, str]]:
        """The position in the grid, the size and the version of each stored chunk or shard."""
        for found in self.store.child(self.path).list():
            if (index := self.header.index(found.key)) is not None:
                yield index, found.size, f"{found.key} {found.version}"

    def _assemble(self, box: Box) -> Pixels:
        header = self.header
        objects = list(grid.cells_under(box, header.objects))
        if len(objects) == 1 and not header.shards:  # the usual case, which needs no copy
            ((cell, chunk),) = self._chunks(objects[0], box)
            return np.asarray(chunk[slices(box, cell)])
        values = np.empty([len(span) for span in box], header.dtype)

        def fill(index: Index) -> None:
            for cell, chunk in self._chunks(index, box):
                part = grid.overlap(cell, box)
                values[slices(part, box)] = chunk[slices(part, cell)]

        fitting = _BYTES_UNDER_WAY // (prod(header.chunks) * header.dtype.itemsize)
        list(self.store.map(fill, objects, min(max(fitting, 1), REQUESTS_AT_ONCE)))
        return values

    def _chunks(self, index: Index, box: Box) -> Iterator[tuple[Box, Pixels]]:
        """Those of one object that a box touches."""
        header = self.header
        for at, data in self._stored(index, box):
            if data is None:
                chunk = header.blank(header.chunks)
            else:
                plain = np.frombuffer(decompress(str(header.codec), data), header.stored_dtype)
                chunk = np.require(plain.reshape(header.chunks), header.dtype, "W")
            yield grid.cell_box(at, header.chunks), chunk

    def _stored(self, index: Index, box: Box) -> Iterator[tuple[Index, bytes | None]]:
        header, key = self.header, join(self.path, self.header.key(index))
        if not header.shards:
            yield index, self.store.read_if_present(key)
            return
        part = grid.overlap(grid.cell_box(index, header.shards), box)
        chunks = grid.cells_under(part, header.chunks)
        try:
            stream = self.store.open(key)
        except FileNotFoundError:
            yield from ((chunk, None) for chunk in chunks)
            return
        with stream:
            yield from shards.read_chunks(stream, header, chunks)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
