"""Keep a Zarr store from opening while its content is in flux.

Missing chunks read as zeros and an overwrite leaves old and new mixed, all without an error.
So the metadata is taken away before such a change, and comes back last.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby
from posixpath import basename, dirname

from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import NAMES, from_root, read_node, read_record, write_record
from vigpipe.io.zarr.layout import signature
from vigpipe.storage.base import OWN_FOLDER, Store, join

_LAYOUTS = "zarr-layouts"
"""The metadata is withdrawn while an array is written, so this record has to tell its layout."""


class Publisher:
    def __init__(self, store: Store, out: Store, arrays: Iterable[Array]) -> None:
        """`arrays` are the image arrays as they are to be, and `out` keeps the working files."""
        self._store, self._out = store, out
        self._layouts = {array.path: signature(array) for array in arrays}
        self.nodes = {node for path in self._layouts for node in from_root(path)}
        """The image arrays, and the groups through which a reader reaches them."""
        self._withdrawn = False

    def outdated(self) -> set[str]:
        """The arrays whose stored objects have another layout."""

        def published(path: str) -> list[object] | None:
            node = read_node(self._store, path)
            return signature(Array(self._store, path, node)) if node and node.is_array else None

        stored = read_record(self._out, _LAYOUTS).get("layouts", {})
        unknown = [path for path in self._layouts if path not in stored]
        if unknown and self._store.exists():
            stored.update(zip(unknown, self._store.map(published, unknown), strict=True))
        return {path for path, now in self._layouts.items() if stored.get(path) not in (None, now)}

    def empty_outdated(self) -> None:
        for path in sorted(self.outdated()):
            self.withdraw()
            array = self._store.child(path)  # which for a bare array may be OUT itself
            array.delete_many([f.key for f in array.list() if not f.key.startswith(OWN_FOLDER)])
        if read_record(self._out, _LAYOUTS) != {"layouts": self._layouts}:
            self._store.sync()
            write_record(self._out, _LAYOUTS, layouts=self._layouts)

    def withdraw(self) -> None:
        if self._withdrawn:
            return
        was_published = any(list(self._store.map(self._store.stat, NAMES)))
        keys = [join(node, name) for node in self.nodes for name in NAMES]
        for step in reversed(in_steps(keys)):
            self._store.delete_many(step)
        if was_published:
            self._store.sync()
        self._withdrawn = True

    def put(self, objects: Mapping[str, bytes]) -> None:
        """Store parts that readers depend on, by key, unless they are there already."""
        if changed := self._changed(objects):
            self.withdraw()
            self._store.write_many((key, objects[key]) for key in changed)

    def publish(self, documents: Mapping[str, bytes]) -> None:
        """Store the metadata of `nodes`, by key, unless it is all there already."""
        if not self._withdrawn and not self._changed(documents):
            return
        self.withdraw()
        self._store.sync()  # no metadata may reach the disk before its chunks
        for step in in_steps(documents):
            self._store.write_many((key, documents[key]) for key in step)
        self._store.sync()

    def own(self, documents: Mapping[str, bytes]) -> dict[str, bytes]:
        """Those of a hierarchy's documents that describe `nodes`."""
        return {key: data for key, data in documents.items() if dirname(key) in self.nodes}

    def _changed(self, objects: Mapping[str, bytes]) -> list[str]:
        stored = zip(objects, self._store.read_many(objects), strict=True)
        return [key for key, data in stored if data != objects[key]]


def in_steps(keys: Iterable[str]) -> list[list[str]]:
    """Metadata in the order of publishing: deepest first. Within a step, any order will do."""

    def turn(key: str) -> tuple[int, int]:
        return -key.count("/"), NAMES.index(basename(key))

    return [sorted(step) for _, step in groupby(sorted(keys, key=turn), turn)]
