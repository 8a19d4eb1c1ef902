"""A Zarr store on a web server. Such a server lists nothing, so the metadata has to say it all."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, BinaryIO
from urllib.parse import unquote, urlsplit

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr import grid, ome
from vigpipe.io.zarr.decoding import Array
from vigpipe.io.zarr.documents import DEEPEST, NAMES, Node, read_json, read_node
from vigpipe.io.zarr.places.view import Objects, View, names_among
from vigpipe.storage.base import Store, Stored, checked, join
from vigpipe.storage.clients import web_client
from vigpipe.storage.overlap import overlapped
from vigpipe.storage.ranged import RangedReader
from vigpipe.storage.retries import retried

_ANNDATA = ("X", "obs", "var", "layers", "obsm", "varm", "obsp", "varp", "uns")
_PLAIN_FILES = ("METADATA.ome.xml", "table.csv", "table.parquet")


def open_web(url: str) -> Store:
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment:
        # The message does not repeat the URL, which may hold a secret.
        raise VigpipeError(
            "the URL holds a user name, password or token; give vigpipe.run a Zarr store object "
            "that holds them instead"
        )
    top = View(_Web(f"{parts.scheme}://{parts.netloc}", unquote(parts.path).strip("/")))
    root = read_node(top, "")
    if root is None:
        raise VigpipeError(f"{top.location} is no Zarr store, and only those are read from the web")
    if not root.is_array and set(top.names()) <= set(NAMES):
        raise VigpipeError(
            f"{top.location} does not say which arrays it holds, and a web server cannot list "
            "them; consolidate its metadata, or give the URL of the array itself"
        )
    return top


class _Web(Objects):
    is_remote = True

    def __init__(self, server: str, root: str) -> None:
        self._server, self._root, self.location = server, root, join(server, root)
        self._nodes: dict[str, Node | None] = {}
        self._names: dict[str, list[str]] = {}
        self._listed: dict[str, list[Stored]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Web, (self._server, self._root)

    def fetch(self, key: str) -> bytes | None:
        client, path = web_client(self._server), join(self._root, key)
        with suppress(FileNotFoundError):
            return bytes(
                retried("read", join(self.location, key), lambda: client.get(path).bytes())
            )
        return None

    def open(self, key: str) -> BinaryIO | None:
        def part(start: int, stop: int) -> memoryview:
            client, path = web_client(self._server), join(self._root, key)
            # Not every server can send a part.
            options = {"range": (start, stop)}
            with suppress(VigpipeError):
                return memoryview(
                    retried("read", key, lambda: client.get(path, options=options).bytes())
                )
            return memoryview(self.fetch(key) or b"")[start:]

        found = self.stat(key)
        return io.BufferedReader(RangedReader(part, found.size)) if found else None

    def stat(self, key: str) -> Stored | None:
        folder, _, name = key.rpartition("/")
        if name in self._names.get(folder, ()) and self._nodes.get(key):
            return None  # a server may answer for a folder with a page of its own
        client, path = web_client(self._server), join(self._root, key)
        with suppress(FileNotFoundError):
            found = retried("read", join(self.location, key), lambda: client.head(path))
            if not found["e_tag"] and not found["last_modified"].timestamp():
                return super().stat(key)
            return Stored(
                key, found["size"], f"{found['e_tag'] or found['last_modified']} {found['size']}"
            )
        return None

    def names(self, folder: str) -> Iterable[str]:
        if folder not in self._names:
            self._names[folder] = self._members(folder)
        return self._names[folder]

    def under(self, folder: str) -> Iterable[Stored]:
        """Each chunk that the metadata allows is asked for."""
        if folder not in self._listed:
            self._listed[folder] = [*filter(None, overlapped(self.stat, self._keys(folder)))]
        return self._listed[folder]

    def _keys(self, path: str) -> Iterator[str]:
        node = self._node(path)
        for name in self.names(path):
            key = join(path, name)
            yield from [key] if name in (*NAMES, *_PLAIN_FILES) else self._keys(key)
        if node and node.is_array:
            header = Array.of(View(self), path, node).header
            indices = grid.cells_under(grid.whole(header.shape), header.objects)
            yield from (join(path, header.key(index)) for index in indices)

    def _members(self, path: str) -> list[str]:
        node = self._node(path)
        files = [name for name in _PLAIN_FILES if self._holds_file(path, name)]
        if node is None or path.count("/") > DEEPEST:
            return files
        own = [*node.files(), *files]
        if node.is_array:
            return own
        listed = (checked(each).partition("/")[0] for each in _listed_in(node))
        above = (names_among(self._listed_below(parent), path) for parent in _parents(path))
        names = sorted({*listed, *chain.from_iterable(above), *names_among(self._summary, path)})
        is_there = overlapped(lambda name: name == "OME" or self._node(join(path, name)), names)
        found = [name for name, there in zip(names, is_there, strict=True) if there]
        while ome.kind_of(node) == "series" and self._node(join(path, str(_count(found)))):
            found.append(str(_count(found)))
        return own + found

    def _holds_file(self, path: str, name: str) -> bool:
        folder = "OME" if name.endswith(".xml") else "tables"
        return folder in path.split("/")[-2:] and self.stat(join(path, name)) is not None

    def _listed_below(self, path: str) -> list[str]:
        node = self._node(path)
        return [join(path, each) for each in _listed_in(node)] if node else []

    def _node(self, path: str) -> Node | None:
        if path not in self._nodes:
            root = self._node("") if path else None
            self._nodes[path] = read_node(View(self), path, root.zarr_format if root else None)
        return self._nodes[path]

    @cached_property
    def _summary(self) -> list[str]:
        """The paths in the consolidated metadata."""
        root = self._node("")
        if root and root.zarr_format == 2:
            summary = read_json(View(self), ".zmetadata") or {}
            return [key.rpartition("/")[0] for key in summary.get("metadata", ()) if "/" in key]
        summary = json.loads(self.fetch("zarr.json") or "{}").get("consolidated_metadata") or {}
        return list(summary.get("metadata", ()))


def _listed_in(node: Node) -> list[str]:
    """What a group's attributes say that it may hold, in OME-Zarr and in AnnData's tables."""
    attributes = node.attributes
    if attributes.get("encoding-type") == "anndata":
        return list(_ANNDATA)
    if attributes.get("encoding-type") == "categorical":
        return ["codes", "categories"]
    if "_index" in attributes:
        return [attributes["_index"], *attributes.get("column-order", ())]
    return [*ome.listed_paths(node), *attributes.get("tables", ())]


def _parents(path: str) -> list[str]:
    parts = path.split("/") if path else []
    return ["/".join(parts[:count]) for count in range(len(parts))]


def _count(names: list[str]) -> int:
    return sum(name.isdecimal() for name in names)
