"""What an array's metadata says, in one form for both Zarr formats."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from vigpipe.io.axes import unnamed
from vigpipe.io.zarr.adapter import ReadOnlyAdapter
from vigpipe.io.zarr.codecs import plain_codec
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.grid import Index
from vigpipe.storage import Store


class Header:
    """Get one from `header_of`. Equal arrays share it, which keeps a plate small when pickled."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.node = Node(**json.loads(text))
        if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(self.node.document)):
            raise ValueError("its pickle codec could run any code")
        array = self.open_with_zarr(None)
        self._metadata = array.metadata
        self.shape: Index = array.shape
        self.chunks: Index = array.chunks
        """What is decoded in one piece."""
        if any(size and not step for size, step in zip(self.shape, self.chunks, strict=True)):
            raise ValueError("its chunks have no size")
        self.shards: Index | None = array.shards
        self.objects: Index = array.shards or array.chunks
        """What is stored under one key."""
        self.stored_dtype: np.dtype[Any] = array.dtype
        is_swapped = array.dtype.byteorder == ">"
        self.dtype: np.dtype[Any] = array.dtype.newbyteorder("=") if is_swapped else array.dtype
        self.fill_value: Any = array.fill_value
        self.codec = plain_codec(self.node)
        """None if only zarr can decode its chunks."""
        self.dims = self.node.dims or unnamed(len(self.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return _parse, (self._text,)

    def key(self, index: Sequence[int]) -> str:
        """Where a chunk or shard is stored, from its position in the grid."""
        return self._metadata.encode_chunk_key(tuple(index)) or "0"

    def index(self, key: str) -> Index | None:
        """The inverse of `key`. None for metadata, and for what lies beyond the array's edge."""
        index = tuple(int(part) for part in re.split("[./]", key) if part.isdecimal())
        if len(index) != len(self.shape) or self.key(index) != key:
            return None
        edges = zip(index, self.objects, self.shape, strict=True)
        return index if all(at * step < size for at, step, size in edges) else None

    def blank(self, shape: Index) -> np.ndarray:
        """What a reader sees where no chunk is stored."""
        values = np.zeros(shape, self.dtype)
        if self.fill_value:
            values[...] = self.fill_value
        return values

    def open_with_zarr(self, store: Store | None) -> "zarr.Array[Any]":
        path = StorePath(MemoryStore() if store is None else ReadOnlyAdapter(store))
        return zarr.Array.from_dict(path, dict(self.node.document))


def header_of(node: Node) -> Header:
    return _parse(json.dumps(asdict(node)))


@lru_cache(maxsize=256)
def _parse(text: str) -> Header:
    return Header(text)
