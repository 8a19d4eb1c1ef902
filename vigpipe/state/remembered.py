"""Spare a run the requests for what it knows already of its own working files in a bucket."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from threading import Lock
from typing import BinaryIO

from vigpipe.storage.base import Names, Store, Stored, checked_prefix, join
from vigpipe.storage.remote import ObjectStore

MOST_BYTES = 64 * 2**20


@dataclass
class _Memory:
    sizes: dict[str, int] = field(default_factory=dict)
    """Of every object, by its whole path."""
    contents: OrderedDict[str, bytes] = field(default_factory=OrderedDict)
    held_bytes: int = 0
    turn: Lock = field(default_factory=Lock)

    def keep(self, path: str, data: bytes) -> None:
        with self.turn:
            self.held_bytes += len(data) - len(self.contents.pop(path, b""))
            self.contents[path], self.sizes[path] = data, len(data)
            while self.held_bytes > MOST_BYTES:
                self.held_bytes -= len(self.contents.popitem(last=False)[1])

    def forget(self, path: str) -> None:
        with self.turn:
            self.held_bytes -= len(self.contents.pop(path, b""))
            self.sizes.pop(path, None)


@dataclass(frozen=True, repr=False)
class RememberedStore(ObjectStore):
    """It is listed once, so it is right only while the lock is held and no cluster writes.

    What it lists has no version.
    """

    memory: _Memory = field(default_factory=_Memory, compare=False)

    @classmethod
    def of(cls, store: Store) -> Store:
        if not isinstance(store, ObjectStore):
            return store
        sizes = {store.path(found.key): found.size for found in store.list()}
        return cls(store.scheme, store.bucket, store.prefix, _Memory(sizes))

    def child(self, prefix: str) -> "RememberedStore":
        return replace(self, prefix=join(self.prefix, checked_prefix(prefix)))

    def list(self, prefix: str = "") -> Iterator[Stored]:
        folder, start = self.child(prefix).prefix + "/", len(self.prefix) + 1
        with self.memory.turn:
            sizes = [pair for pair in self.memory.sizes.items() if pair[0].startswith(folder)]
        return (Stored(path[start:], size, "") for path, size in sizes)

    def names(self, prefix: str = "") -> Names:
        return sorted({found.key.partition("/")[0] for found in self.child(prefix).list()})

    def stat(self, key: str) -> Stored | None:
        return super().stat(key) if self.path(key) in self.memory.sizes else None

    def read(self, key: str) -> bytes:
        path = self.path(key)
        if path not in self.memory.sizes:
            raise FileNotFoundError(f"{join(self.location, key)} does not exist")
        data = self.memory.contents.get(path)
        if data is None:
            self.memory.keep(path, data := super().read(key))
        return data

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        super().write(key, data, durable=durable)
        self.memory.keep(self.path(key), data)

    @contextmanager
    def create(self, key: str, *, durable: bool = False) -> Iterator[BinaryIO]:
        with super().create(key, durable=durable) as stream:
            yield stream
            size = stream.seek(0, 2)
        self.memory.forget(self.path(key))
        self.memory.sizes[self.path(key)] = size

    def delete(self, key: str) -> None:
        if self.path(key) in self.memory.sizes:
            super().delete(key)
            self.memory.forget(self.path(key))

    def delete_tree(self, prefix: str) -> None:
        self.delete_many(found.key for found in self.list(prefix))
