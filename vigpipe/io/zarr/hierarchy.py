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


def new_array(objects: dict[str, Buffer], **options: Any) -> tuple["zarr.Array[Any]", Node]:
    """An array that writes its chunks into `objects`. `options` are `zarr.create_array`'s."""
    # With blank chunks stored too, a missing one is always damage.
    config: Any = {"write_empty_chunks": True}
    return zarr.create_array(MemoryStore(objects), config=config, **options), _taken(objects)


def new_group(attributes: Json | None = None) -> Node:
    objects: dict[str, Buffer] = {}
    zarr.create_group(MemoryStore(objects), attributes=attributes, zarr_format=3)
    return _taken(objects)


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


def _taken(objects: dict[str, Buffer]) -> Node:
    return Node.of({name: json.loads(objects.pop(name).to_bytes()) for name in sorted(objects)})
