"""Metadata as zarr writes it. It is made in memory, so that we choose when each part is stored."""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import zarr
from zarr.core.buffer import Buffer, cpu
from zarr.storage import MemoryStore

from vigpipe.io.zarr import documents
from vigpipe.io.zarr.documents import Json, Node
from vigpipe.storage.base import join


class Draft:
    """One array that zarr writes in memory. `options` are those of `zarr.create_array`."""

    def __init__(self, **options: Any) -> None:
        self._objects: dict[str, Buffer] = {}
        # With blank chunks stored too, a missing one is always damage.
        config: Any = {"write_empty_chunks": True}
        self.array = zarr.create_array(MemoryStore(self._objects), config=config, **options)
        self.node = Node.of({name: json.loads(data) for name, data in self.take()})

    def take(self) -> list[tuple[str, bytes]]:
        """Remove and return what was written since the last time, by key."""
        return [(key, self._objects.pop(key).to_bytes()) for key in sorted(self._objects)]


def new_group(attributes: Json | None = None) -> Node:
    objects: dict[str, Buffer] = {}
    zarr.create_group(MemoryStore(objects), attributes=attributes, zarr_format=3)
    return Node.of({name: json.loads(data.to_bytes()) for name, data in objects.items()})


def documents_of(nodes: Mapping[str, Node], consolidated: Iterable[str]) -> dict[str, bytes]:
    """The metadata files of a hierarchy, by key. `consolidated` groups repeat their members'."""
    objects: dict[str, Buffer] = {
        join(path, name): cpu.Buffer.from_bytes(documents.encode(file))
        for path, node in nodes.items()
        for name, file in node.files().items()
    }
    with warnings.catch_warnings():
        # zarr warns that format 3 does not specify consolidation, which xarray looks for first.
        warnings.simplefilter("ignore")
        for group in sorted(consolidated, reverse=True):
            zarr.consolidate_metadata(MemoryStore(objects), group, nodes[group].zarr_format)
    return {key: data.to_bytes() for key, data in objects.items()}
