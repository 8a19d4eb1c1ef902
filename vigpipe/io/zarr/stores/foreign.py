"""Any of zarr's store objects: Icechunk's, fsspec's, one in memory."""

from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from vigpipe.errors import StorageError
from vigpipe.io.zarr.stores.base import ReadOnlyStore

T = TypeVar("T")


@dataclass(frozen=True, repr=False, eq=False)
class ForeignStore(ReadOnlyStore):
    """Such a store tells no times or tags, so listing reads every object to know its version."""

    store: ZarrStore
    top: str = ""
    """The group beyond which nothing is listed."""

    @property
    def is_remote(self) -> bool:
        return True

    def _all_keys(self) -> list[str]:
        async def listed() -> list[str]:
            return [key async for key in self.store.list_prefix(self.top and f"{self.top}/")]

        return self._wait(listed())

    def _read(self, key: str) -> bytes:
        found = self._wait(self.store.get(key, default_buffer_prototype()))
        if found is None:
            raise FileNotFoundError(f"{self.name}/{key} does not exist")
        return found.to_bytes()

    def _wait(self, call: Coroutine[Any, Any, T]) -> T:
        try:
            return sync(call)
        except Exception as error:  # each library has its own, whose text may quote a token
            raise StorageError(f"cannot read {self.name}: {type(error).__name__}") from error
