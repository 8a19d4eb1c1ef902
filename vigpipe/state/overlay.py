"""Working files that can be read as they are and changed in a copy, so that OUT stays untouched."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import BinaryIO

from vigpipe.storage.base import Names, Obstacle, SkipRule, Store, Stored


@dataclass(frozen=True, repr=False)
class OverlayStore(Store):
    """Reads find `upper`'s objects, and else `lower`'s. Only `upper` is written or deleted from."""

    upper: Store
    lower: Store

    @property
    def is_remote(self) -> bool:
        return self.lower.is_remote

    @property
    def location(self) -> str:
        return self.lower.location

    def child(self, prefix: str) -> Store:
        return OverlayStore(self.upper.child(prefix), self.lower.child(prefix))

    def split(self) -> tuple[Store, str]:
        return self, ""

    def contains(self, other: Store) -> bool:
        return self.lower.contains(other)

    def exists(self) -> bool:
        return self.upper.exists() or self.lower.exists()

    def list(self, prefix: str = "") -> Iterator[Stored]:
        found = (each for store in (self.lower, self.upper) for each in store.list(prefix))
        return iter({each.key: each for each in found}.values())

    def walk(self, skip_rule: SkipRule, avoid: Store | None) -> Iterator[Stored | Obstacle]:
        return self.list()

    def names(self, prefix: str = "") -> Names:
        return sorted({*self.upper.names(prefix), *self.lower.names(prefix)})

    def stat(self, key: str) -> Stored | None:
        return self._holder(key).stat(key)

    def read(self, key: str) -> bytes:
        return self._holder(key).read(key)

    def open(self, key: str) -> BinaryIO:
        return self._holder(key).open(key)

    def open_listed(self, listed: Stored) -> AbstractContextManager[BinaryIO]:
        return self._holder(listed.key).open_listed(listed)

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        self.upper.write(key, data)

    def create(self, key: str, *, durable: bool = False) -> AbstractContextManager[BinaryIO]:
        return self.upper.create(key)

    def delete(self, key: str) -> None:
        self.upper.delete(key)

    def delete_tree(self, prefix: str) -> None:
        self.upper.delete_tree(prefix)

    def clear_temporary(self) -> None:
        self.upper.clear_temporary()

    def sync(self) -> None:
        """Nothing here has to outlast the run."""

    def folds_case(self) -> bool:
        return self.upper.folds_case()

    def _holder(self, key: str) -> Store:
        return self.upper if self.upper.stat(key) else self.lower
