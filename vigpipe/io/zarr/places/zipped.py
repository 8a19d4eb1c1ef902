"""A Zarr store in a zip file, on a disk or in a bucket."""

import threading
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import BinaryIO, cast

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr.documents import read_node
from vigpipe.io.zarr.places.view import Objects, View, names_among
from vigpipe.storage.base import KeyRefusedError, Store, Stored, join

_opening = threading.Lock()


def open_zip(folder: Store, name: str, path: str | None = None) -> Store:
    """With no `path`, the store is at the top of the zip, or in its only folder."""
    file = folder.stat(name)
    if file is None:
        raise VigpipeError(f"{join(folder.location, name)} does not exist")
    top = View(_Zipped(folder, file))
    if path is not None:
        return top.child(path)
    inner = [each for each in top.names() if each != "__MACOSX" and not each.startswith(".")]
    for store in [top, top.child(inner[0])] if len(inner) == 1 else [top]:
        if read_node(store, ""):
            return store
    raise VigpipeError(f"{top.location} holds no Zarr store; unpack it if it holds image files")


class _Zipped(Objects):
    def __init__(self, folder: Store, file: Stored) -> None:
        self._folder, self._file = folder, file
        self.location = join(folder.location, file.key)

    def fetch(self, key: str) -> bytes | None:
        if self.stat(key) is None:
            return None
        with self._explained(key):
            return self._archive()[0].read(key)

    def open(self, key: str) -> BinaryIO | None:
        if self.stat(key) is None:
            return None
        with self._explained(key):
            return cast(BinaryIO, self._archive()[0].open(key))

    def stat(self, key: str) -> Stored | None:
        try:
            member = self._archive()[0].getinfo(key)
        except KeyError:
            return None
        return Stored(key, member.file_size, f"{member.file_size} {member.CRC:08x}")

    def under(self, folder: str) -> Iterable[Stored]:
        return filter(None, map(self.stat, self._keys(folder)))

    def names(self, folder: str) -> Iterable[str]:
        return names_among(self._keys(folder), folder)

    def _keys(self, folder: str) -> list[str]:
        keys = self._archive()[1]
        # "0" is the character after "/".
        return (
            keys[bisect_left(keys, f"{folder}/") : bisect_left(keys, f"{folder}0")]
            if folder
            else keys
        )

    def _archive(self) -> tuple[zipfile.ZipFile, list[str]]:
        try:
            with _opening:
                return _opened(self._folder, self._file)
        except zipfile.BadZipFile as error:
            raise VigpipeError(f"{self.location} is damaged, or is no zip file") from error

    @contextmanager
    def _explained(self, key: str) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise KeyRefusedError(f"cannot read {key} in {self.location}: {error}") from error


@lru_cache(maxsize=4)
def _opened(folder: Store, file: Stored) -> tuple[zipfile.ZipFile, list[str]]:
    """Once in each process, since the directory of a large store takes seconds to read."""
    archive = zipfile.ZipFile(folder.open(file.key))
    return archive, sorted({name for name in archive.namelist() if not name.endswith("/")})
