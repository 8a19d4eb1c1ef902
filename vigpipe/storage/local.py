"""A folder on a disk. Reads follow links anywhere; writes never leave the root folder."""

# Paths are plain strings here: pathlib costs more than the system calls on small files.
# ruff: noqa: PTH100, PTH103, PTH105, PTH108, PTH110, PTH111, PTH112, PTH114, PTH116
# ruff: noqa: PTH118, PTH120, PTH121, PTH123, PTH206, PTH208

import errno
import os
import shutil
import stat
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import BinaryIO

from vigpipe.errors import StorageError
from vigpipe.storage.base import (
    OWN_FOLDER,
    ChangedError,
    KeyRefusedError,
    Names,
    Obstacle,
    SkipRule,
    Store,
    Stored,
    checked,
    checked_prefix,
    join,
    one_line,
)
from vigpipe.storage.filenames import to_filename, to_key
from vigpipe.storage.tree import is_within, stored_file, walk_tree

_FAULTS_OF_A_NAME = {
    errno.ENAMETOOLONG,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.EEXIST,
    errno.ELOOP,
    errno.EILSEQ,
    errno.EINVAL,
}
_FAULTS_OF_A_FILE = {errno.EACCES, errno.EPERM, errno.EIO}
_LARGE_FILE_BYTES = 512 * 1024

_CACHED_OUTPUTS = 64
"""By judgement: a disk has written a file by the time that this many more have been made."""
_recent: deque[str] = deque()
"""The large files that this process wrote last."""


@dataclass(frozen=True, repr=False)
class LocalStore(Store):
    root: str
    """The folder that was opened. Children share its temporary files."""
    prefix: str = ""

    @classmethod
    def at(cls, path: str) -> "LocalStore":
        path = os.path.expanduser(path)
        # `link/..` is the parent of the link's target, which only the file system knows.
        return cls(os.path.realpath(path) if ".." in path.split(os.sep) else os.path.abspath(path))

    @property
    def location(self) -> str:
        return one_line(to_key(self._path("")))

    def child(self, prefix: str) -> "LocalStore":
        return LocalStore(self.root, join(self.prefix, checked_prefix(prefix)))

    def split(self) -> tuple[Store, str]:
        folder, name = os.path.split(self._path(""))
        return LocalStore(folder), to_key(name)

    def contains(self, other: Store) -> bool:
        if not isinstance(other, LocalStore):
            return False
        outer, inner = os.path.realpath(self._path("")), os.path.realpath(other._path(""))
        # Comparing inodes also catches bind mounts and names that differ only in case.
        return is_within(inner, outer) or any(_same(outer, path) for path in _upwards(inner))

    def exists(self) -> bool:
        return os.path.isdir(self._path(""))

    def list(self, prefix: str = "") -> Iterator[Stored]:
        prefix = checked_prefix(prefix)
        for found in walk_tree(self._path(prefix), prefix):
            if isinstance(found, Stored):
                yield found
            elif found.is_fault:
                raise self._error("list", found.key, found.reason)

    def walk(self, skip_rule: SkipRule, avoid: Store | None) -> Iterator[Stored | Obstacle]:
        avoided = os.path.realpath(avoid._path("")) if isinstance(avoid, LocalStore) else None
        for found in walk_tree(self._path(""), "", skip_rule=skip_rule, avoid=avoided):
            if isinstance(found, Obstacle) and not found.key:
                raise self._error("list", "", found.reason)
            yield found

    def names(self, prefix: str = "") -> Names:
        with suppress(FileNotFoundError), self._reading(prefix):
            return sorted(map(to_key, os.listdir(self._path(checked_prefix(prefix)))))
        return []

    def stat(self, key: str) -> Stored | None:
        with suppress(FileNotFoundError), self._reading(key):
            status = os.stat(self._path(checked(key)))
            if stat.S_ISREG(status.st_mode):
                return stored_file(key, status)
        return None

    def read(self, key: str) -> bytes:
        with self._reading(key), open(self._path(checked(key)), "rb", buffering=0) as stream:
            return stream.readall()

    def open(self, key: str) -> BinaryIO:
        with self._reading(key):
            return open(self._path(checked(key)), "rb")

    @contextmanager
    def open_listed(self, listed: Stored) -> Iterator[BinaryIO]:
        def check() -> None:
            if self.stat(listed.key) != listed:
                raise ChangedError

        with self.open(listed.key) as stream:
            check()
            yield stream
            check()

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        with self._replacing(key, durable=durable) as stream:
            stream.write(data)

    @contextmanager
    def create(self, key: str, *, durable: bool = False) -> Iterator[BinaryIO]:
        with self._replacing(key, durable=durable) as stream:
            yield stream

    def delete(self, key: str) -> None:
        with self._writing(key), suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(self.writable_path(key))

    def delete_tree(self, prefix: str) -> None:
        path = self.writable_path(prefix.removesuffix("/"))
        with self._writing(prefix), suppress(FileNotFoundError):
            if stat.S_ISDIR(os.lstat(path).st_mode):
                shutil.rmtree(path)
            else:
                os.unlink(path)

    def clear_temporary(self) -> None:
        LocalStore(self.root).delete_tree(f"{OWN_FOLDER}/tmp")

    def sync(self) -> None:
        with self._writing(""), suppress(FileNotFoundError):
            _sync_file_system(self.root)

    def folds_case(self) -> bool:
        for path in _upwards(os.path.join(os.path.realpath(self.root), OWN_FOLDER)):
            folder, name = os.path.split(path)
            if name != name.swapcase() and os.path.exists(path):
                return _same(path, os.path.join(folder, name.swapcase()))
        return False

    def writable_path(self, key: str) -> str:
        """The key's path, unless a linked folder on the way leads out of the root."""
        *folders, name = to_filename(join(self.prefix, checked(key))).split("/")
        path = self.root
        for folder in folders:
            path = f"{path}{os.sep}{folder}"
            if os.path.islink(path) and not LocalStore(self.root).contains(LocalStore(path)):
                raise self._error("write", key, "a link leads out of the folder", KeyRefusedError)
        return f"{path}{os.sep}{name}"

    def _path(self, key: str) -> str:
        whole = join(self.prefix, key)
        return os.path.join(self.root, to_filename(whole)) if whole else self.root

    @contextmanager
    def _replacing(self, key: str, *, durable: bool) -> Iterator[BinaryIO]:
        path = self.writable_path(key)
        temporary = LocalStore(self.root).writable_path(f"{OWN_FOLDER}/tmp/{os.urandom(12).hex()}")
        with self._writing(key):
            try:
                with _new_file(temporary) as stream:
                    yield stream
                    if durable:
                        stream.flush()
                        os.fsync(stream.fileno())
                    elif stream.tell() >= _LARGE_FILE_BYTES:
                        _start_flushing(stream)
                        _release_older(path)
                try:
                    os.replace(temporary, path)
                except FileNotFoundError:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    os.replace(temporary, path)
            except BaseException:
                with suppress(OSError):
                    os.unlink(temporary)
                raise
            if durable:
                for folder in _upwards(os.path.dirname(path)):
                    if is_within(folder, self.root):
                        with _descriptor(folder) as descriptor:
                            os.fsync(descriptor)

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError) as error:
            raise FileNotFoundError(errno.ENOENT, "No such file", error.filename) from None
        except OSError as error:
            alone = error.errno in _FAULTS_OF_A_NAME | _FAULTS_OF_A_FILE
            kind = KeyRefusedError if alone else StorageError
            raise self._error("read", key, error.strerror or str(error), kind) from error

    @contextmanager
    def _writing(self, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = KeyRefusedError if error.errno in _FAULTS_OF_A_NAME else StorageError
            cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
            raise self._error("write", key, cause or str(error), kind) from error

    def _error(
        self, verb: str, key: str, cause: str, kind: type[StorageError] = StorageError
    ) -> StorageError:
        return kind(one_line(f"cannot {verb} {join(self.location, key)}: {cause}"))


def _new_file(path: str) -> BinaryIO:
    try:
        return open(path, "w+b")
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return open(path, "w+b")


def _start_flushing(stream: BinaryIO) -> None:
    """Have the disk work while the cores do, so that `sync` has little left to wait for."""
    if sys.platform == "linux":
        stream.flush()
        with suppress(OSError):
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _release_older(path: str) -> None:
    """Drop an earlier output from the page cache, now that it has had time to reach the disk.

    Its memory then serves the next outputs, which would otherwise push out all else that is cached.
    """
    _recent.append(path)
    if sys.platform == "linux" and len(_recent) > _CACHED_OUTPUTS:
        with suppress(OSError, IndexError), open(_recent.popleft(), "rb", buffering=0) as older:
            os.posix_fadvise(older.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _upwards(path: str) -> Iterator[str]:
    yield path
    while path != (path := os.path.dirname(path)):
        yield path


def _same(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False


@contextmanager
def _descriptor(folder: str) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync_file_system(folder: str) -> None:
    """One call for all files costs far less than an fsync for each."""
    if sys.platform != "linux":
        os.sync()
        return
    import ctypes

    with _descriptor(folder) as descriptor:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
