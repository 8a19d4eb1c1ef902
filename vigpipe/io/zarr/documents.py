"""The JSON documents that describe groups and arrays, in Zarr formats 2 and 3."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal, TypeAlias

from vigpipe.errors import OutageError, VigpipeError
from vigpipe.storage.base import OWN_FOLDER, Store, join

Json: TypeAlias = dict[str, Any]

NAMES = (".zattrs", ".zarray", ".zgroup", ".zmetadata", "zarr.json")
"""In the order of publishing: what makes a node open comes after what it needs."""
DEEPEST = 16
RECORD_FORMAT = 1
_OPENERS = {3: ["zarr.json"], 2: [".zarray", ".zgroup"], None: ["zarr.json", ".zarray", ".zgroup"]}


@dataclass(frozen=True)
class Node:
    """A group or an array."""

    zarr_format: Literal[2, 3]
    is_array: bool
    document: Json
    """Without the attributes, and without what a group repeats of its members."""
    attributes: Json

    @classmethod
    def of(cls, files: Mapping[str, Json]) -> "Node":
        """The inverse of `files`."""
        if "zarr.json" not in files:
            name = ".zarray" if ".zarray" in files else ".zgroup"
            return cls(2, name == ".zarray", files[name], files.get(".zattrs") or {})
        document = dict(files["zarr.json"])
        attributes = document.pop("attributes", None) or {}
        document.pop("consolidated_metadata", None)
        return cls(3, document.get("node_type") == "array", document, attributes)

    @property
    def dims(self) -> tuple[str, ...]:
        """Empty unless all of an array's dimensions have names."""
        names = self.document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(map(str, names)) if names and all(names) else ()

    def files(self) -> dict[str, Json]:
        if self.zarr_format == 3:
            return {"zarr.json": self.document | {"attributes": self.attributes}}
        return {
            ".zattrs": self.attributes,
            ".zarray" if self.is_array else ".zgroup": self.document,
        }


def read_node(store: Store, path: str, zarr_format: int | None = None) -> Node | None:
    """The node at a path, if there is one. Knowing the format saves requests."""
    for name in _OPENERS[zarr_format]:
        if (document := read_json(store, join(path, name))) is not None:
            attributes = None if name == "zarr.json" else read_json(store, join(path, ".zattrs"))
            return Node.of({name: document, ".zattrs": attributes or {}})
    return None


def read_listed_node(store: Store, path: str, zarr_format: int) -> Node | None:
    """For a node that need not exist. One that is only briefly missing must not pass for absent."""
    node = read_node(store, path, zarr_format)
    if node is None and {*store.names(path)} & {*_OPENERS[zarr_format]}:
        raise OutageError(f"the metadata of {join(store.location, path)} is listed but missing")
    return node


def read_hierarchy(store: Store, root: Node) -> dict[str, Node]:
    """Every group and array, by path."""

    def members(group: str) -> list[str]:
        names = store.names(group)
        return [join(group, name) for name in names if name not in (*NAMES, OWN_FOLDER)]

    nodes, groups = {"": root}, [] if root.is_array else [""]
    for _ in range(DEEPEST + 1):
        paths = list(chain.from_iterable(store.map(members, groups)))
        found = store.map(lambda path: read_listed_node(store, path, root.zarr_format), paths)
        level = {path: node for path, node in zip(paths, found, strict=True) if node}
        nodes |= level
        groups = [path for path, node in level.items() if not node.is_array]
        if not groups:
            return nodes
    raise VigpipeError(f"{store.location} has groups over {DEEPEST} deep; is there a link loop?")


def consolidated_paths(store: Store, group: str, zarr_format: int) -> list[str]:
    """Those that a group's consolidated metadata names. In format 2 that includes its own."""
    if zarr_format == 2:
        summary = read_json(store, join(group, ".zmetadata")) or {}
        return [key.rpartition("/")[0] for key in summary.get("metadata", ())]
    summary = (read_json(store, join(group, "zarr.json")) or {}).get("consolidated_metadata") or {}
    return list(summary.get("metadata", ()))


def from_root(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:count]) for count in range(len(parts) + 1)]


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


def read_record(out: Store, name: str) -> Json:
    """One of a sink's working files. Empty if there is none."""
    record = read_json(out, f"{OWN_FOLDER}/{name}.json") or {}
    return record if record.pop("format", None) == RECORD_FORMAT else {}


def write_record(out: Store, name: str, **values: Any) -> None:
    data = encode({"format": RECORD_FORMAT, **values})
    out.write(f"{OWN_FOLDER}/{name}.json", data, durable=True)
