"""What an array's metadata says, in one form for both Zarr formats."""

import json
import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from vigpipe.arrays.adapter import ReadOnlyAdapter
from vigpipe.arrays.documents import Node
from vigpipe.storage import Store

Index: TypeAlias = tuple[int, ...]


class Header:
    """Get one from `header_of`. Equal arrays share it, which keeps a plate small when pickled."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.node = Node(**json.loads(text))
        document = self.node.document
        if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(document)):
            raise ValueError("its pickle codec could run any code")
        array = self.open_with_zarr(None)
        self.shape: Index = array.shape
        self.chunks: Index = array.chunks
        """What is decoded in one piece."""
        if any(size and not step for size, step in zip(self.shape, self.chunks, strict=True)):
            raise ValueError("its chunks have no size")
        self.objects: Index = array.shards or array.chunks
        """What is stored under one key: a shard, or else a chunk."""
        self.stored_dtype: np.dtype[Any] = array.dtype
        is_swapped = array.dtype.byteorder == ">"
        self.dtype: np.dtype[Any] = array.dtype.newbyteorder("=") if is_swapped else array.dtype
        self.fill_value: Any = array.fill_value
        names = document.get("dimension_names") or self.node.attributes.get("_ARRAY_DIMENSIONS")
        self.dims: tuple[str, ...] = tuple(names) if names and all(names) else ()
        self.blank = self._blank()
        """The value that xarray shows as missing, if there is one."""
        self._metadata = array.metadata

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

    def open_with_zarr(self, store: Store | None) -> "zarr.Array[Any]":
        path = StorePath(MemoryStore() if store is None else ReadOnlyAdapter(store))
        return zarr.Array.from_dict(path, dict(self.node.document))

    def _blank(self) -> float | None:
        if self.dtype.kind not in "iuf" or not self.dims:
            return None
        if self.node.zarr_format == 2:
            return self.fill_value
        value = self.node.attributes.get("_FillValue")
        if isinstance(value, str):  # how xarray spells a float
            return float(np.frombuffer(b64decode(value), "<f8")[0])
        return value


def header_of(node: Node) -> Header:
    return _parse(json.dumps(asdict(node)))


@lru_cache(maxsize=256)
def _parse(text: str) -> Header:
    return Header(text)
