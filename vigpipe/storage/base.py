"""What every store offers. Keys are relative, with `/` between their parts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import BinaryIO, TypeAlias, TypeVar

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.storage.overlap import REQUESTS_AT_ONCE, in_background, overlapped

T = TypeVar("T")
R = TypeVar("R")

OWN_FOLDER = ".vigpipe"
"""Where a run keeps its working files. It also marks a folder as an output."""

_UPLOADS_AT_ONCE = 8
"""Each holds a chunk in memory."""

Names: TypeAlias = list[str]
SkipRule: TypeAlias = Callable[[str], str]
"""From a folder's name to the reason for not entering it, or to empty text."""


class LockedError(VigpipeError):
    """Another run holds the lock."""


class KeyRefusedError(StorageError):
    """One key cannot be used, though the store is sound."""


class ChangedError(KeyRefusedError):
    def __init__(self) -> None:
        super().__init__("it changed after it was listed; the next run will take it")


@dataclass(frozen=True, slots=True)
class Stored:
    key: str
    size: int
    version: str
    """Size and modification time on a disk, the ETag in an object store."""


@dataclass(frozen=True, slots=True)
class Obstacle:
    """Something that a walk met and did not enter."""

    key: str
    reason: str
    is_fault: bool = False
    """Whether images may have been missed because of it."""


class Store(ABC):
    """Picklable, and free of credentials. Failures are `StorageError`s of one line."""

    @property
    def is_remote(self) -> bool:
        """Whether each call waits for a server, so that it pays to overlap them."""
        return False

    @property
    @abstractmethod
    def location(self) -> str:
        """An absolute path or a URL, safe to print."""

    @abstractmethod
    def child(self, prefix: str) -> "Store": ...

    @abstractmethod
    def split(self) -> tuple["Store", str]:
        """The store one level up and this one's key in it, which is empty at the top."""

    @abstractmethod
    def contains(self, other: "Store") -> bool:
        """Whether `other` is the same place or lies inside, once links are resolved."""

    @abstractmethod
    def exists(self) -> bool:
        """Whether the folder is there. In an object store, whether it holds anything."""

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[Stored]:
        """Everything under a folder, in any order. Keys include the prefix."""

    @abstractmethod
    def walk(self, skip_rule: SkipRule, avoid: "Store | None") -> Iterator[Stored | Obstacle]:
        """Like `list` for someone's archive: leaves out `avoid` and earlier outputs, and
        reports what it cannot or should not enter instead of raising."""

    @abstractmethod
    def names(self, prefix: str = "") -> Names:
        """The sorted names of the files and folders in one folder. Empty if it is missing."""

    @abstractmethod
    def stat(self, key: str) -> Stored | None:
        """None if the key is missing or a folder."""

    @abstractmethod
    def read(self, key: str) -> bytes:
        """Raises FileNotFoundError if the key is missing."""

    @abstractmethod
    def open(self, key: str) -> BinaryIO:
        """A seekable stream. Raises FileNotFoundError if the key is missing."""

    @abstractmethod
    def open_listed(self, listed: Stored) -> AbstractContextManager[BinaryIO]:
        """Like `open`, but raises `ChangedError`, on leaving at the latest, if the bytes read
        may not be those of the listed version."""

    @abstractmethod
    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        """Atomic. With `durable` it survives a power cut at once, without a `sync`."""

    @abstractmethod
    def create(self, key: str, *, durable: bool = False) -> AbstractContextManager[BinaryIO]:
        """A seekable stream, whose bytes appear under the key only if the block ends well."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """A missing key is no error."""

    @abstractmethod
    def delete_tree(self, prefix: str) -> None:
        """Delete a folder, never the store itself. Links in it are not followed."""

    @abstractmethod
    def clear_temporary(self) -> None:
        """Remove what interrupted writes left behind. Call it only while holding the lock."""

    @abstractmethod
    def sync(self) -> None:
        """Make every finished write survive a power cut."""

    @abstractmethod
    def folds_case(self) -> bool:
        """Whether `a.jpg` and `A.JPG` are one key here."""

    def is_file(self) -> bool:
        """Whether the location names a file. An empty object with others under it is a folder."""
        folder, name = self.split()
        found = folder.stat(name) if name else None
        return found is not None and bool(found.size or not self.exists())

    def write_once(self, key: str, data: bytes) -> bool:
        """A durable `write`, unless the key is taken. On a disk, call it only under the lock."""
        if self.stat(key):
            return False
        self.write(key, data, durable=True)
        return True

    def read_if_present(self, key: str) -> bytes | None:
        try:
            return self.read(key)
        except FileNotFoundError:
            return None

    def map(
        self, function: Callable[[T], R], items: Iterable[T], at_once: int = REQUESTS_AT_ONCE
    ) -> Iterator[R]:
        """`map` for a function that calls this store. The calls overlap if it is remote."""
        return overlapped(function, items, at_once) if self.is_remote else map(function, items)

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        """In order, with None for a missing key."""
        return self.map(self.read_if_present, keys)

    def write_many(self, objects: Iterable[tuple[str, bytes]]) -> None:
        """In any order. Each is atomic, but not all together."""
        for _ in self.map(lambda pair: self.write(*pair), objects):
            pass

    @contextmanager
    def uploads(self) -> Iterator[Callable[[str, bytes], None]]:
        """A `write` that need not wait. All is written, or has raised, when the block ends."""
        if not self.is_remote:
            yield self.write
            return
        with in_background(self.write, _UPLOADS_AT_ONCE) as put:
            yield put

    def delete_many(self, keys: Iterable[str]) -> None:
        for _ in self.map(self.delete, keys):
            pass

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.location!r})"


def join(*parts: str) -> str:
    """
    >>> join("", "a", "b/c")
    'a/b/c'
    """
    return "/".join(filter(None, parts))


def checked(key: str) -> str:
    """The key itself, if it cannot name anything outside its store."""
    if "\0" in key or not {"", ".", ".."}.isdisjoint(key.split("/")):
        raise KeyRefusedError(f"{key!r} is not a plain path inside the store")
    return key


def checked_prefix(prefix: str) -> str:
    return checked(prefix.removesuffix("/")) if prefix else ""


def one_line(text: str) -> str:
    return " ".join(text.splitlines())
