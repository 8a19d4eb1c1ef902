"""Any of zarr's store objects: Icechunk's, fsspec's, one in memory."""

from collections.abc import AsyncIterator, Coroutine, Iterable
from typing import Any, TypeVar

from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from vigpipe.errors import StorageError
from vigpipe.io.zarr.places.view import Objects
from vigpipe.storage.base import Stored
from vigpipe.storage.overlap import overlapped

T = TypeVar("T")

_READS_AT_ONCE = 8


class Foreign(Objects):
    """Such a store tells no times or tags, so listing reads every object to know its version."""

    is_remote = True

    def __init__(self, store: ZarrStore) -> None:
        self._store = store
        self._listed: dict[str, list[Stored]] = {}
        # Its own description may hold a secret, or an address that differs in each process.
        self.location = f"<{type(store).__name__}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Foreign, (self._store,)

    def fetch(self, key: str) -> bytes | None:
        found = self._wait(self._store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def stat(self, key: str) -> Stored | None:
        # Icechunk raises if it is asked for an array's folder as if that were an object.
        return None if self.names(key) else super().stat(key)

    def under(self, folder: str) -> Iterable[Stored]:
        if folder not in self._listed:
            keys = self._wait(_gathered(self._store.list_prefix(f"{folder}/" if folder else "")))
            self._listed[folder] = [*filter(None, overlapped(super().stat, keys, _READS_AT_ONCE))]
        return self._listed[folder]

    def names(self, folder: str) -> Iterable[str]:
        return [name.strip("/") for name in self._wait(_gathered(self._store.list_dir(folder)))]

    def _wait(self, call: Coroutine[Any, Any, T]) -> T:
        try:
            return sync(call)
        except Exception as error:  # each library has its own, whose text may quote a token
            raise StorageError(f"cannot read {self.location}: {type(error).__name__}") from error


async def _gathered(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]
