"""A `Store` that only reads, over anything that can name and fetch a Zarr store's objects."""

import io
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from hashlib import blake2b
from typing import Any, BinaryIO, ClassVar, NoReturn, Self, TypeVar

from vigpipe.errors import StorageError
from vigpipe.storage.base import Names, SkipRule, Store, Stored, checked, checked_prefix, join

T = TypeVar("T")


@dataclass(frozen=True, repr=False, eq=False)
class ReadOnlyStore(Store):
    """The keys that its private methods take and give count from the top, not from `prefix`."""

    requests_at_once: ClassVar[int] = 8

    name: str
    _: KW_ONLY
    prefix: str = ""
    cache: dict[object, Any] = field(default_factory=dict)
    """Shared with its children, and left behind when it is pickled."""

    @abstractmethod
    def _all_keys(self) -> Iterable[str]: ...

    @abstractmethod
    def _read(self, key: str) -> bytes: ...

    def _stat(self, key: str) -> Stored | None:
        """With no time or tag to tell a change by, the content has to."""
        try:
            data = self._read(key)
        except FileNotFoundError:
            return None
        return Stored(key, len(data), blake2b(data, digest_size=12).hexdigest())

    def _keys(self, folder: str) -> Sequence[str]:
        keys = self.once("keys", lambda: sorted(set(self._all_keys())))
        if not folder:
            return keys
        # "0" is the character after "/".
        return keys[bisect_left(keys, f"{folder}/") : bisect_left(keys, f"{folder}0")]

    def _candidates(self, folder: str) -> Iterable[str]:
        """The keys that `list` asks for."""
        return self._keys(folder)

    def _whole(self, key: str) -> str:
        return join(self.prefix, checked(key))

    def once(self, name: object, make: Callable[[], T]) -> T:
        if name not in self.cache:
            self.cache[name] = make()
        return self.cache[name]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}

    @property
    def location(self) -> str:
        return join(self.name, self.prefix)

    def child(self, prefix: str) -> Self:
        return replace(self, prefix=join(self.prefix, checked_prefix(prefix)))

    def split(self) -> tuple[Store, str]:
        return self, ""

    def exists(self) -> bool:
        return bool(self._keys(self.prefix))

    def list(self, prefix: str = "") -> Iterator[Stored]:
        folder = self.child(prefix).prefix
        stats = self.map(self._stat, self._candidates(folder), self.requests_at_once)
        for found in self.once(("list", folder), lambda: [*filter(None, stats)]):
            yield replace(found, key=found.key.removeprefix(self.prefix).lstrip("/"))

    def names(self, prefix: str = "") -> Names:
        folder = self.child(prefix).prefix
        below = (key.removeprefix(folder).lstrip("/") for key in self._keys(folder))
        return sorted({key.partition("/")[0] for key in below})

    def stat(self, key: str) -> Stored | None:
        # Asked for a folder, Icechunk raises and a web server may send a page of its own.
        found = None if self._keys(self._whole(key)) else self._stat(self._whole(key))
        return found and replace(found, key=key)

    def read(self, key: str) -> bytes:
        return self._read(self._whole(key))

    def open(self, key: str) -> BinaryIO:
        return io.BytesIO(self.read(key))

    def open_listed(self, listed: Stored) -> BinaryIO:
        return self.open(listed.key)

    def contains(self, other: Store) -> bool:
        return False

    def folds_case(self) -> bool:
        return False

    def walk(self, skip_rule: SkipRule, avoid: Store | None) -> NoReturn:
        raise StorageError(f"{self.location} has no Zarr metadata")

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise StorageError(f"{self.location} can only be read")

    write = create = delete = delete_tree = clear_temporary = sync = _refuse
