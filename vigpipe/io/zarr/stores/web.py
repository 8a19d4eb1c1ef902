"""A Zarr store on a web server. Such a server lists nothing, so the metadata has to say it all."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from posixpath import basename, dirname
from typing import Any, BinaryIO
from urllib.parse import unquote, urlsplit

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr import ome
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import DEEPEST, Node, consolidated_paths, from_root, read_node
from vigpipe.io.zarr.stores.base import ReadOnlyStore
from vigpipe.storage.base import Store, Stored, checked, join
from vigpipe.storage.clients import web_client
from vigpipe.storage.overlap import REQUESTS_AT_ONCE
from vigpipe.storage.ranged import RangedReader
from vigpipe.storage.retries import retried

_MEMBERS = {
    "anndata": ("X", "obs", "var", "layers", "obsm", "varm", "obsp", "varp", "uns"),
    "categorical": ("codes", "categories"),
    "nullable": ("values", "mask"),
}
"""Of a group in an AnnData table, by the first word of its `encoding-type`."""


def open_web(url: str) -> Store:
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment:
        # The message does not repeat the URL, which may hold a secret.
        raise VigpipeError(
            "the URL holds a user name, password or token; give vigpipe.run a Zarr store object "
            "that holds them instead"
        )
    server, path = f"{parts.scheme}://{parts.netloc}", unquote(parts.path).strip("/")
    store = _WebStore(join(server, path), server, path, {})
    root = read_node(store, "")
    if root is None:
        raise VigpipeError(f"{store.name} is no Zarr store, and only those are read from the web")
    try:
        nodes = _discover(store, root)
    except (KeyError, TypeError, AttributeError) as error:
        raise VigpipeError(f"cannot use the metadata of {store.name}: {error!r}") from error
    if not root.is_array and len(nodes) == 1:
        raise VigpipeError(
            f"{store.name} does not say which arrays it holds, and a web server cannot list "
            "them; consolidate its metadata, or give the URL of the array itself"
        )
    return replace(store, nodes=nodes, cache={})


@dataclass(frozen=True, repr=False, eq=False)
class _WebStore(ReadOnlyStore):
    requests_at_once = REQUESTS_AT_ONCE

    server: str
    path: str
    nodes: dict[str, Node]

    @property
    def is_remote(self) -> bool:
        return True

    def _all_keys(self) -> Iterator[str]:
        """The metadata, and the plain files that may lie beside it."""
        files = []
        for path, node in self.nodes.items():
            yield from (join(path, name) for name in node.files())
            if ome.kind_of(node) == "series":
                files.append(join(path, "OME/METADATA.ome.xml"))
            elif basename(dirname(path)) == "tables":
                files += [join(path, "table.csv"), join(path, "table.parquet")]
        yield from (found.key for found in self.map(self._stat, files) if found)

    def _candidates(self, folder: str) -> Iterator[str]:
        """Also each chunk that the metadata allows."""
        keys = self._keys(folder)
        yield from keys
        for path in dict.fromkeys(map(dirname, keys)):
            if path in self.nodes and self.nodes[path].is_array:
                array = Array(self, path, self.nodes[path])
                yield from map(array.key, array.indices())

    def _stat(self, key: str) -> Stored | None:
        with suppress(FileNotFoundError):
            found = self._ask(key, lambda client, path: client.head(path))
            if not found["e_tag"] and not found["last_modified"].timestamp():
                return super()._stat(key)
            version = f"{found['e_tag'] or found['last_modified']} {found['size']}"
            return Stored(key, found["size"], version)
        return None

    def _read(self, key: str, **options: Any) -> bytes:
        return bytes(self._ask(key, lambda client, path: client.get(path, options=options).bytes()))

    def open(self, key: str) -> BinaryIO:
        def part(start: int, stop: int) -> memoryview:
            with suppress(VigpipeError):  # not every server can send a part
                return memoryview(self._read(self._whole(key), range=(start, stop)))
            return memoryview(self.read(key))[start:]

        found = self._stat(self._whole(key))
        return io.BufferedReader(RangedReader(part, found.size)) if found else super().open(key)

    def _ask(self, key: str, request: Callable[[Any, str], Any]) -> Any:
        client, path = web_client(self.server), join(self.path, key)
        return retried("read", join(self.name, key), lambda: request(client, path))


def _discover(store: Store, root: Node) -> dict[str, Node]:
    """All that the consolidated metadata names, and all that the nodes found so far name."""
    nodes, found = {"": root}, {"": root}
    tried, named = {""}, set(consolidated_paths(store, "", root.zarr_format)) - {""}
    while found:
        for path, node in found.items():
            named.update(join(path, checked(name)) for name in _named_by(node))
            parent = dirname(path)
            if path and parent in nodes and ome.kind_of(nodes[parent]) == "series":
                following = [str(int(name) + 1)] if (name := basename(path)).isdecimal() else []
                listed = ome.metadata_of(node).get("series", following)
                named.update(join(parent, checked(name)) for name in listed)
        paths = sorted({p for each in named for p in from_root(each)[: DEEPEST + 2]} - tried)
        read = store.map(lambda path: read_node(store, path, root.zarr_format), paths)
        found = {path: node for path, node in zip(paths, read, strict=True) if node}
        nodes, tried, named = nodes | found, tried.union(paths), set()
    return nodes


def _named_by(node: Node) -> list[str]:
    """What a group's attributes say that it may hold, in OME-Zarr and in its tables."""
    attributes = node.attributes
    if node.is_array:
        return []
    if members := _MEMBERS.get(str(attributes.get("encoding-type")).partition("-")[0]):
        return list(members)
    if "_index" in attributes:
        return [attributes["_index"], *attributes.get("column-order", ())]
    if "json" in str(attributes.get("backend")):
        return ["table"]
    return [*ome.listed_paths(node), *attributes.get("tables", ())]
