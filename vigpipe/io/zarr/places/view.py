"""A `Store` that only reads, over anything that can list and fetch a Zarr store's objects."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, BinaryIO, NoReturn

from vigpipe.errors import StorageError
from vigpipe.storage.base import Excuse, Names, Store, Stored, checked, checked_prefix, join


class Objects(ABC):
    """Picklable. Keys and folders count from the top, and the top's own name is empty."""

    location: str
    is_remote = False

    @abstractmethod
    def fetch(self, key: str) -> bytes | None: ...

    @abstractmethod
    def under(self, folder: str) -> Iterable[Stored]: ...

    @abstractmethod
    def names(self, folder: str) -> Iterable[str]: ...

    def stat(self, key: str) -> Stored | None:
        data = self.fetch(key)
        return None if data is None else by_content(key, data)

    def open(self, key: str) -> BinaryIO | None:
        data = self.fetch(key)
        return None if data is None else io.BytesIO(data)


@dataclass(frozen=True, repr=False)
class View(Store):
    objects: Objects
    prefix: str = ""

    @property
    def is_remote(self) -> bool:
        return self.objects.is_remote

    @property
    def location(self) -> str:
        return join(self.objects.location, self.prefix)

    def child(self, prefix: str) -> "View":
        return View(self.objects, join(self.prefix, checked_prefix(prefix)))

    def split(self) -> tuple[Store, str]:
        return self, ""

    def contains(self, other: Store) -> bool:
        return False

    def exists(self) -> bool:
        return bool(self.names())

    def list(self, prefix: str = "") -> Iterator[Stored]:
        start = len(self.prefix) + 1 if self.prefix else 0
        for found in self.objects.under(self.child(prefix).prefix):
            yield Stored(found.key[start:], found.size, found.version)

    def walk(self, excuse: Excuse, avoid: Store | None) -> NoReturn:
        raise StorageError(f"{self.location} has no Zarr metadata")

    def names(self, prefix: str = "") -> Names:
        return sorted(set(self.objects.names(self.child(prefix).prefix)))

    def stat(self, key: str) -> Stored | None:
        found = self.objects.stat(join(self.prefix, checked(key)))
        return found and Stored(key, found.size, found.version)

    def read(self, key: str) -> bytes:
        data = self.objects.fetch(join(self.prefix, checked(key)))
        if data is None:
            raise FileNotFoundError(f"{join(self.location, key)} does not exist")
        return data

    def open(self, key: str) -> BinaryIO:
        stream = self.objects.open(join(self.prefix, checked(key)))
        if stream is None:
            raise FileNotFoundError(f"{join(self.location, key)} does not exist")
        return stream

    def open_listed(self, listed: Stored) -> AbstractContextManager[BinaryIO]:
        return self.open(listed.key)

    def folds_case(self) -> bool:
        return False

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise StorageError(f"{self.location} can only be read")

    write = create = delete = delete_tree = clear_temporary = sync = _refuse


def by_content(key: str, data: bytes) -> Stored:
    """For an object that has no time or tag to tell a change by."""
    return Stored(key, len(data), blake2b(data, digest_size=12).hexdigest())


def names_among(keys: Iterable[str], folder: str) -> set[str]:
    start = f"{folder}/" if folder else ""
    return {key[len(start) :].partition("/")[0] for key in keys if key.startswith(start)}
