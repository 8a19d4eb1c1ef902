"""Keep a Zarr store from opening while its content is in flux.

Missing chunks read as zeros and an overwrite leaves old and new mixed, all without an error.
So the metadata is taken away before such a change, and comes back last.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby
from posixpath import basename, dirname

from vigpipe.io.zarr.documents import NAMES
from vigpipe.storage.base import Store, join


class Publisher:
    def __init__(self, store: Store, arrays: Iterable[str]) -> None:
        self._store = store
        self.nodes = {node for path in arrays for node in from_root(path)}
        """The image arrays, and the groups through which a reader reaches them."""
        self._withdrawn = False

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


def from_root(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:count]) for count in range(len(parts) + 1)]
