"""The JSON documents that describe groups and arrays, in Zarr formats 2 and 3."""

import json
from dataclasses import dataclass
from typing import Any, TypeAlias

from vigpipe.errors import VigpipeError
from vigpipe.storage.base import Store, join

Json: TypeAlias = dict[str, Any]

NAMES = (".zattrs", ".zarray", ".zgroup", ".zmetadata", "zarr.json")
"""In the order of publishing: what makes a node open comes after what it needs."""


@dataclass(frozen=True)
class Node:
    """A group or an array."""

    zarr_format: int
    is_array: bool
    document: Json
    """Without the attributes, which format 2 keeps in a file of their own."""
    attributes: Json

    def files(self) -> dict[str, Json]:
        if self.zarr_format == 3:
            return {"zarr.json": self.document | {"attributes": self.attributes}}
        return {
            ".zattrs": self.attributes,
            ".zarray" if self.is_array else ".zgroup": self.document,
        }


def read_node(store: Store, path: str, zarr_format: int | None = None) -> Node | None:
    """The node at a path, if there is one. Knowing the format saves requests."""
    if zarr_format != 2 and (document := read_json(store, join(path, "zarr.json"))) is not None:
        attributes = document.pop("attributes", None) or {}
        return Node(3, document.get("node_type") == "array", document, attributes)
    for name in (".zarray", ".zgroup") if zarr_format != 3 else ():
        if (document := read_json(store, join(path, name))) is not None:
            attributes = read_json(store, join(path, ".zattrs")) or {}
            return Node(2, name == ".zarray", document, attributes)
    return None


def read_json(store: Store, key: str) -> Json | None:
    data = store.read_if_present(key)
    if data is None:
        return None
    try:
        document = json.loads(data)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise VigpipeError(f"{join(store.location, key)} is damaged: it is not a JSON object")
    return document


def encode(document: Json) -> bytes:
    return json.dumps(document, indent=2).encode()
