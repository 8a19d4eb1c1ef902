"""A Zarr store in a zip file.

zarr's `ZipStore` opens no file in a bucket, and hides the checksums by which a rerun finds changes.
"""

import threading
import zipfile
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO, cast

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr.documents import read_node
from vigpipe.io.zarr.stores.base import ReadOnlyStore
from vigpipe.storage.base import KeyRefusedError, Store, Stored, join

_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)
_opening = threading.Lock()


def open_zip(folder: Store, name: str, path: str | None = None) -> Store:
    """With no `path`, the store is at the top of the zip, or in its only folder."""
    file = folder.stat(name)
    if file is None:
        raise VigpipeError(f"{join(folder.location, name)} does not exist")
    top = _ZipStore(join(folder.location, name), folder, file)
    if path is not None:
        return top.child(path)
    inner = [each for each in top.names() if each != "__MACOSX" and not each.startswith(".")]
    for store in [top, top.child(inner[0])] if len(inner) == 1 else [top]:
        if read_node(store, ""):
            return store
    raise VigpipeError(f"{top.location} holds no Zarr store; unpack it if it holds image files")


@dataclass(frozen=True, repr=False, eq=False)
class _ZipStore(ReadOnlyStore):
    folder: Store
    file: Stored

    def _all_keys(self) -> list[str]:
        return [name for name in self._archive().namelist() if not name.endswith("/")]

    def _stat(self, key: str) -> Stored | None:
        try:
            member = self._archive().getinfo(key)
        except KeyError:
            return None
        return Stored(key, member.file_size, f"{member.file_size} {member.CRC:08x}")

    def _read(self, key: str) -> bytes:
        try:
            return self._archive().read(key)
        except KeyError:
            raise FileNotFoundError(f"{self.name}/{key} does not exist") from None
        except _FAULTS as error:
            raise KeyRefusedError(f"cannot read {key} in {self.name}: {error}") from error

    def open(self, key: str) -> BinaryIO:
        try:
            return cast(BinaryIO, self._archive().open(self._whole(key)))
        except (KeyError, *_FAULTS):
            return super().open(key)  # which explains the fault

    def _archive(self) -> zipfile.ZipFile:
        try:
            with _opening:
                return _opened(self.folder, self.file)
        except zipfile.BadZipFile as error:
            raise VigpipeError(f"{self.name} is damaged, or is no zip file") from error


@lru_cache(maxsize=4)
def _opened(folder: Store, file: Stored) -> zipfile.ZipFile:
    """Once in each process, since the directory of a large store takes seconds to read."""
    return zipfile.ZipFile(folder.open(file.key))
