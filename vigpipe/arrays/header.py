"""What an array's metadata says, in one form for both Zarr formats."""

import json
import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import asdict
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from vigpipe.arrays.documents import Node
from vigpipe.storage import Store

if TYPE_CHECKING:
    import zarr

Index: TypeAlias = tuple[int, ...]


class Layout(NamedTuple):
    """What zarr would find in an array's metadata. Knowing it spares zarr's slow import."""

    shape: Index
    chunks: Index
    dtype: np.dtype[Any]
    fill_value: Any
    shards: Index | None = None


class Header:
    """Get one from `header_of`. Equal arrays share it, which keeps a plate small when pickled."""

    def __init__(self, text: str, known: Layout | None = None) -> None:
        self._text = text
        self.node = Node(**json.loads(text))
        document = self.node.document
        if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(document)):
            raise ValueError("its pickle codec could run any code")
        array = known or self.open_with_zarr(None)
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
        self._key_start, self._separator = _key_style(self.node)

    def __reduce__(self) -> tuple[Any, ...]:
        return _parse, (self._text,)

    def key(self, index: Sequence[int]) -> str:
        """Where a chunk or shard is stored, from its position in the grid."""
        return self._separator.join([*self._key_start, *map(str, index)]) or "0"

    def index(self, key: str) -> Index | None:
        """The inverse of `key`. None for metadata, and for what lies beyond the array's edge."""
        parts = key.split(self._separator)[len(self._key_start) :]
        if len(parts) != len(self.shape) or not all(map(str.isdecimal, parts)):
            return None
        index = tuple(map(int, parts))
        edges = zip(index, self.objects, self.shape, strict=True)
        return index if all(at * step < size for at, step, size in edges) else None

    def open_with_zarr(self, store: Store | None) -> "zarr.Array[Any]":
        import zarr
        from zarr.storage import MemoryStore, StorePath

        from vigpipe.arrays.adapter import ReadOnlyAdapter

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


def header_of(node: Node, known: Layout | None = None) -> Header:
    text = json.dumps(asdict(node))
    return Header(text, known) if known else _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Header:
    return Header(text)


def _key_style(node: Node) -> tuple[tuple[str, ...], str]:
    if node.zarr_format == 2:
        return (), node.document.get("dimension_separator") or "."
    encoding = node.document["chunk_key_encoding"]
    start, usual = {"default": (("c",), "/"), "v2": ((), ".")}[encoding["name"]]
    return start, encoding.get("configuration", {}).get("separator", usual)
