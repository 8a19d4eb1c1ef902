"""A prefix in S3, Google Cloud Storage or Azure Blob Storage."""

import io
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, cast

from vigpipe.errors import StorageError
from vigpipe.storage.base import (
    OWN_FOLDER,
    Excuse,
    KeyRefusedError,
    Names,
    Obstacle,
    Store,
    Stored,
    checked,
    checked_prefix,
    join,
)
from vigpipe.storage.clients import client_for, explained
from vigpipe.storage.ranged import RangedReader

_PAGE_KEYS = 1000
_SINGLE_REQUEST_BYTES = 64 * 1024 * 1024
_PART_BYTES = 16 * 1024 * 1024
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")


@dataclass(frozen=True, repr=False)
class ObjectStore(Store):
    scheme: str
    bucket: str
    prefix: str = ""
    is_remote = True

    def __reduce__(self) -> tuple[Any, ...]:
        # The client holds credentials, so it stays behind.
        return ObjectStore, (self.scheme, self.bucket, self.prefix)

    @cached_property
    def client(self) -> Any:
        return client_for(self.scheme, self.bucket)

    @property
    def location(self) -> str:
        return join(f"{self.scheme}://{self.bucket}", self.prefix)

    def child(self, prefix: str) -> "ObjectStore":
        return ObjectStore(self.scheme, self.bucket, join(self.prefix, checked_prefix(prefix)))

    def split(self) -> tuple[Store, str]:
        folder, _, name = self.prefix.rpartition("/")
        return ObjectStore(self.scheme, self.bucket, folder), name

    def contains(self, other: Store) -> bool:
        return f"{other.location}/".startswith(f"{self.location}/")

    def exists(self) -> bool:
        return next(self.list(), None) is not None

    def list(self, prefix: str = "") -> Iterator[Stored]:
        folder = self.child(prefix).prefix
        start = len(self.prefix) + 1 if self.prefix else 0
        with self._explained("list", prefix):
            for page in self.client.list(folder or None, chunk_size=_PAGE_KEYS):
                for found in page:
                    if found["path"] != folder:  # the marker that a console makes for a folder
                        yield _stored(found["path"][start:], found)

    def walk(self, excuse: Excuse, avoid: Store | None) -> Iterator[Stored | Obstacle]:
        # Keys come sorted, so only the folders above the latest one need remembering.
        trail: list[tuple[str, bool]] = []
        for found in self.list():
            parts = found.key.split("/")
            for depth, name in enumerate(parts[:-1]):
                if depth >= len(trail) or trail[depth][0] != name:
                    folder, rest = "/".join(parts[: depth + 1]), "/".join(parts[depth + 1 :])
                    is_output = self.child(folder) == avoid or self._is_output(folder, rest)
                    reason = "" if is_output else excuse(name)
                    if reason:
                        yield Obstacle(folder, reason)
                    trail[depth:] = [(name, is_output or bool(reason))]
                if trail[depth][1]:
                    break
            else:
                # A folder's marker is listed like an empty file, but cannot be found as one.
                if found.size or self.stat(found.key):
                    yield found

    def _is_output(self, folder: str, first_key: str) -> bool:
        marker = f"{OWN_FOLDER}/"
        if folder == OWN_FOLDER or first_key.startswith(marker):
            return True
        return first_key < marker and bool(self.names(join(folder, OWN_FOLDER)))

    def names(self, prefix: str = "") -> Names:
        folder = self.child(prefix).prefix
        with self._explained("list", prefix):
            level = self.client.list_with_delimiter(folder or None)
        paths = {*level["common_prefixes"], *(found["path"] for found in level["objects"])}
        return sorted(path.rpartition("/")[2] for path in paths - {folder})

    def stat(self, key: str) -> Stored | None:
        with suppress(FileNotFoundError), self._explained("read", key):
            return _stored(key, self.client.head(self.path(key)))
        return None

    def read(self, key: str) -> bytes:
        with self._explained("read", key):
            return bytes(self.client.get(self.path(key)).bytes())

    def open(self, key: str) -> BinaryIO:
        listed = self.stat(key)
        if listed is None:
            raise FileNotFoundError(f"{join(self.location, key)} does not exist")
        return io.BufferedReader(self._reader(listed))

    @contextmanager
    def open_listed(self, listed: Stored) -> Iterator[BinaryIO]:
        reader = self._reader(listed)
        try:
            with io.BufferedReader(reader) as stream:
                yield stream
        finally:
            if reader.failure:
                raise reader.failure

    def _reader(self, listed: Stored) -> RangedReader:
        path = self.path(listed.key)

        def fetch(start: int, stop: int) -> memoryview:
            options = {"range": (start, stop), "if_match": f'"{listed.version}"'}
            with self._explained("read", listed.key):
                return memoryview(self.client.get(path, options=options).bytes())

        return RangedReader(fetch, listed.size)

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        self._put(key, data, len(data))

    @contextmanager
    def create(self, key: str, *, durable: bool = False) -> Iterator[BinaryIO]:
        self.path(key)
        try:
            with SpooledTemporaryFile(_SINGLE_REQUEST_BYTES) as spool:
                yield cast(BinaryIO, spool)
                size = spool.seek(0, io.SEEK_END)
                spool.seek(0)
                parts = iter(lambda: spool.read(_PART_BYTES), b"")
                self._put(key, parts if size > _SINGLE_REQUEST_BYTES else spool.read(), size)
        except OSError as error:
            cause = error.strerror or type(error).__name__
            raise StorageError(f"cannot stage {key!r} in the temporary folder: {cause}") from error

    def _put(self, key: str, data: bytes | Iterator[bytes], size: int) -> None:
        with self._explained("write", key):
            self.client.put(
                self.path(key),
                data,
                use_multipart=size > _SINGLE_REQUEST_BYTES,
                chunk_size=_PART_BYTES,
                max_concurrency=4,
            )

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError), self._explained("delete", key):
            self.client.delete(self.path(key))

    def delete_tree(self, prefix: str) -> None:
        checked(prefix.removesuffix("/"))
        paths = (self.path(found.key) for found in self.list(prefix))
        while page := [*islice(paths, _PAGE_KEYS)]:
            with self._explained("delete", prefix):
                self.client.delete(page)

    def clear_temporary(self) -> None:
        """An interrupted upload leaves no object."""

    def sync(self) -> None:
        """An upload is durable once it is acknowledged."""

    def folds_case(self) -> bool:
        return False

    def path(self, key: str) -> str:
        """The key as the client knows it, from the top of the bucket."""
        if _CONTROL_CHARACTER.search(key):
            raise KeyRefusedError(f"{key!r} has a control character, which object stores refuse")
        return join(self.prefix, checked(key))

    def _explained(self, verb: str, key: str) -> AbstractContextManager[None]:
        return explained(verb, join(self.location, key))


def _stored(key: str, found: dict[str, Any]) -> Stored:
    # Azure quotes an ETag in headers but not in listings.
    return Stored(key, found["size"], found["e_tag"].strip('"'))
