"""Keep a Zarr store from opening while its content is in flux.

Missing chunks read as zeros and an overwrite leaves old and new mixed, all without an error.
So the metadata is taken away before such a change, and comes back last.
"""

from collections.abc import Iterable, Mapping

from vigpipe.arrays.documents import NAMES
from vigpipe.storage.base import Store, join


class Publisher:
    def __init__(self, store: Store, arrays: Iterable[str]) -> None:
        self._store = store
        self.nodes = {node for path in arrays for node in _from_root(path)}
        """The image arrays, and the groups through which a reader reaches them."""
        self._withdrawn = False

    def withdraw(self) -> None:
        if self._withdrawn:
            return
        was_published = any(map(self._store.stat, NAMES))
        for node in sorted(self.nodes, key=_depth):
            for name in reversed(NAMES):
                self._store.delete(join(node, name))
        if was_published:
            self._store.sync()
        self._withdrawn = True

    def put(self, key: str, data: bytes) -> None:
        """Store a part that readers depend on, unless it is there already."""
        if self._store.read_if_present(key) != data:
            self.withdraw()
            self._store.write(key, data)

    def publish(self, documents: Mapping[str, bytes]) -> None:
        """Store the metadata of `nodes`, by key, unless it is all there already."""
        if not self._withdrawn and all(
            self._store.read_if_present(key) == data for key, data in documents.items()
        ):
            return
        self.withdraw()
        self._store.sync()  # no metadata may reach the disk before its chunks
        for key in sorted(documents, key=lambda key: (-_depth(key), _rank(key))):
            self._store.write(key, documents[key])
        self._store.sync()


def _from_root(path: str) -> list[str]:
    parts = path.split("/")
    return ["/".join(parts[:count]) for count in range(len(parts) + 1)]


def _depth(path: str) -> int:
    return path.count("/") + bool(path)


def _rank(key: str) -> int:
    return NAMES.index(key.rpartition("/")[2])
