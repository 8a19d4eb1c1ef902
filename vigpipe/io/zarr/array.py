"""A Zarr array in a store: its metadata, its objects and its values.

An object is what lies under one key: a chunk, or a shard of chunks. zarr takes a missing object
for the fill value. Here only one that was not listed is, and any other is a fault.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from vigpipe.errors import ImageError, StorageError, UnavailableError, VigpipeError
from vigpipe.io.axes import unnamed
from vigpipe.io.zarr import chunks, grid
from vigpipe.io.zarr.adapter import ReadOnlyAdapter
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import KeyRefusedError, Store, Stored, join


class Array:
    unlisted: Collection[Index] | None = None
    """The objects that were never written. If that is not known, `read` asks the store."""

    def __init__(self, store: Store, path: str, node: Node) -> None:
        """`store` is the whole Zarr store."""
        self.store, self.path, self.node = store, path, node
        try:
            parsed = _parse(json.dumps(node.document))
            self.codec = chunks.plain_codec(node)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise VigpipeError(f"cannot read the array {self.location}: {_cause(error)}") from error
        self.shape: Index = parsed.shape
        self.chunks: Index = parsed.chunks
        self.shards: Index | None = parsed.shards
        self.objects: Index = parsed.shards or parsed.chunks
        self.dims = node.dims or unnamed(len(self.shape))
        self.stored_dtype: np.dtype[Any] = parsed.dtype
        is_swapped = parsed.dtype.byteorder == ">"
        self.dtype = parsed.dtype.newbyteorder("=") if is_swapped else parsed.dtype
        self.fill_value: Any = parsed.fill_value
        self._metadata = parsed.metadata

    @property
    def location(self) -> str:
        return join(self.store.location, self.path)

    def key(self, index: Sequence[int]) -> str:
        """Where the store keeps an object, from its position in the grid of objects."""
        return join(self.path, self._metadata.encode_chunk_key(tuple(index)) or "0")

    def index(self, key: str) -> Index | None:
        """The inverse of `key`. None for metadata, and for what lies beyond the array's edge."""
        parts = re.split("[./]", key.removeprefix(self.path)) if self.shape else []
        index = tuple(int(part) for part in parts if part.isdecimal())
        if len(index) != len(self.shape) or self.key(index) != key:
            return None
        edges = zip(index, self.objects, self.shape, strict=True)
        return index if all(at * step < size for at, step, size in edges) else None

    def indices(self, box: Box | None = None) -> Iterator[Index]:
        """The objects that a box touches, stored or not."""
        return grid.cells_under(box or grid.whole(self.shape), self.objects)

    def listing(self, box: Box | None = None) -> Iterator[tuple[Index, Stored]]:
        """The stored objects. With a box, those that it touches are asked for one by one."""
        if box is None:
            found = self.store.list(self.path)
        else:
            found = filter(None, self.store.map(self.store.stat, map(self.key, self.indices(box))))
        return ((index, each) for each in found if (index := self.index(each.key)) is not None)

    def without(self, unlisted: Collection[Index]) -> Self:
        other = copy(self)
        other.unlisted = unlisted
        return other

    def as_listed(self, box: Box | None = None) -> Self:
        """The same array, held to the objects that it has now."""
        return self.without(set(self.indices(box)) - {index for index, _ in self.listing(box)})

    def blank(self, shape: Index) -> np.ndarray:
        """What a reader sees where no object is stored."""
        values = np.zeros(shape, self.dtype)
        if self.fill_value:
            values[...] = self.fill_value
        return values

    def read(self, box: Box | None = None) -> Pixels:
        """A new array, in native byte order. A damaged chunk is an `ImageError`."""
        box = box or grid.whole(self.shape)
        if self.unlisted is None:
            return self.as_listed(box).read(box)
        name = f"a chunk of {self.path or 'the array'}"
        try:
            if self.codec:
                return chunks.read(self, box, self.unlisted)
            return np.require(self.to_zarr()[grid.slices(box)], self.dtype, "W")
        except FileNotFoundError as error:
            raise UnavailableError(
                f"{name} was listed but is missing; the next run will try it again"
            ) from error
        except (KeyRefusedError, OSError) as error:
            raise UnavailableError(f"{name} cannot be read: {error}") from error
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # each codec has its own errors
            raise ImageError(f"{name} is damaged: {_cause(error)}") from error

    def to_zarr(self) -> "zarr.Array[Any]":
        absent = None if self.unlisted is None else set(map(self.key, self.unlisted))
        place = StorePath(ReadOnlyAdapter(self.store, absent), self.path)
        return zarr.Array.from_dict(place, dict(self.node.document))


@lru_cache(maxsize=256)
def _parse(document: str) -> "zarr.Array[Any]":
    """Cached, since a plate has thousands of arrays of a few kinds."""
    if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', document):
        raise ValueError("its pickle codec could run any code")
    array = zarr.Array.from_dict(StorePath(MemoryStore()), json.loads(document))
    if any(size and not step for size, step in zip(array.shape, array.chunks, strict=True)):
        raise ValueError("its chunks have no size")
    return array


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
