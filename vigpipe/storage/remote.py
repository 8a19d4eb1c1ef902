"""A prefix in S3, Google Cloud Storage or Azure Blob Storage."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, islice
from posixpath import basename, dirname
from tempfile import SpooledTemporaryFile
from typing import Any, BinaryIO, TypeVar, cast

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
)
from vigpipe.storage.clients import client_for
from vigpipe.storage.listing import BucketListing
from vigpipe.storage.media_types import media_type
from vigpipe.storage.overlap import read_ahead
from vigpipe.storage.ranged import RangedReader
from vigpipe.storage.read_cache import READ_CACHE
from vigpipe.storage.retries import retried

R = TypeVar("R")

_PAGE_KEYS = 1000
_SINGLE_REQUEST_BYTES = 64 * 1024 * 1024
_PART_BYTES = 16 * 1024 * 1024
_UPLOAD_SECONDS = {2**20: 0, 2**23: 120.0, _SINGLE_REQUEST_BYTES: 600.0}
"""How long an upload of up to so many bytes may take, where 0 is as long as any other request.
The client cannot see an upload advance, so one that runs out of time gets the next limit."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")


@dataclass(frozen=True, repr=False)
class ObjectStore(Store):
    scheme: str
    bucket: str
    prefix: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        # The client holds credentials, so it stays behind.
        return ObjectStore, (self.scheme, self.bucket, self.prefix)

    @cached_property
    def client(self) -> Any:
        return client_for(self.scheme, self.bucket)

    @property
    def is_remote(self) -> bool:
        return True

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
        return next(filter(None, self._pages("")), None) is not None

    def list(self, prefix: str = "") -> Iterator[Stored]:
        for page in read_ahead(self._pages(prefix)):
            yield from self._without_markers(page)

    def walk(self, skip_rule: SkipRule, avoid: Store | None) -> Iterator[Stored | Obstacle]:
        left_out: dict[str, bool] = {}
        is_sorted, last = True, ""
        for page in read_ahead(self._pages("")):
            keys = [last, *(found.key for found in page)]
            is_sorted, last = is_sorted and keys == sorted(keys), keys[-1]
            folders = dict.fromkeys(folder for key in keys for folder in _folders_above(key))
            if is_sorted:  # then no key of an earlier folder is still to come
                left_out = {folder: left_out[folder] for folder in folders if folder in left_out}
            new = [folder for folder in folders if folder not in left_out]
            is_last = len(page) < _PAGE_KEYS
            # A folder's mark would be in this page, unless it can still come in a later one.
            unsure = [f for f in new if not is_sorted or f"{f}/{OWN_FOLDER}/" > last]
            marked = {dirname(folder) for folder in folders if basename(folder) == OWN_FOLDER}
            if not (is_last and is_sorted):
                marked.update(compress(unsure, self.map(self._is_output, unsure)))
            for folder in new:
                is_output = folder == OWN_FOLDER or folder in marked or self._is(folder, avoid)
                is_out = is_output or left_out.get(dirname(folder), False)
                if reason := "" if is_out else skip_rule(basename(folder)):
                    yield Obstacle(folder, reason)
                left_out[folder] = is_out or bool(reason)
            yield from self._without_markers([f for f in page if not left_out.get(dirname(f.key))])

    def _is(self, folder: str, other: Store | None) -> bool:
        return other is not None and other.location == join(self.location, folder)

    def _is_output(self, folder: str) -> bool:
        return self.child(join(folder, OWN_FOLDER)).exists()

    def _pages(self, prefix: str) -> Iterator[Sequence[Stored]]:
        folder = self.child(prefix).prefix
        start = len(self.prefix) + 1 if self.prefix else 0
        listing = BucketListing(self.client, folder, _PAGE_KEYS, can_seek=self.scheme != "az")
        while page := self._retried("list", prefix, listing.next_page):
            yield [_stored(each["path"][start:], each) for each in page if each["path"] != folder]

    def _without_markers(self, page: Sequence[Stored]) -> Iterator[Stored]:
        """Consoles and mounts mark a folder with an empty object, which is listed like a file.

        It has others under it, or has lost the `/` that it ends in and cannot be found.
        """
        empty = [found.key for found in page if not found.size]
        folders = (
            {folder for found in page for folder in _folders_above(found.key)} if empty else set()
        )
        unsure = [key for key in empty if key not in folders and not key.endswith("_$folder$")]
        files = set(compress(unsure, self.map(self.stat, unsure)))
        return (found for found in page if found.size or found.key in files)

    def names(self, prefix: str = "") -> Names:
        folder = self.child(prefix).prefix
        request = partial(self.client.list_with_delimiter, folder or None)
        level = self._retried("list", prefix, request)
        paths = {*level["common_prefixes"], *(found["path"] for found in level["objects"])}
        return sorted(path.rpartition("/")[2] for path in paths - {folder})

    def stat(self, key: str) -> Stored | None:
        def head() -> Any:
            try:
                return self.client.head(self.path(key))
            except Exception as error:
                if "status code: 400" not in str(error):
                    raise
                # Only the body tells a timeout from an expired token, and a HEAD's answer has none.
                return self.client.get(self.path(key)).meta

        with suppress(FileNotFoundError):
            return _stored(key, self._retried("read", key, head))
        return None

    def read(self, key: str) -> bytes:
        return bytes(self._retried("read", key, lambda: self.client.get(self.path(key)).bytes()))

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

        def get(start: int, stop: int) -> memoryview:
            options = {"range": (start, stop), "if_match": f'"{listed.version}"'}
            answer = self.client.get(path, options=options)
            if (answer.meta["e_tag"] or listed.version).strip('"') != listed.version:
                raise ChangedError  # some servers ignore the condition
            return memoryview(answer.bytes())

        def fetch(start: int, stop: int) -> memoryview:
            return self._retried("read", listed.key, partial(get, start, stop))

        name = (self.scheme, self.bucket, path, listed.version)
        return RangedReader(partial(READ_CACHE.through, name, fetch), listed.size)

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        self._put(key, lambda: data, len(data))

    def write_once(self, key: str, data: bytes) -> bool:
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        def put() -> bool:
            with suppress(AlreadyExistsError, PreconditionError):
                media = {"Content-Type": media_type(key)}
                self.client.put(self.path(key), data, attributes=media, mode="create")
                return True
            return False

        # A put whose answer was lost is tried again, and then collides with itself.
        return self._retried("write", key, put) or self.read(key) == data

    @contextmanager
    def create(self, key: str, *, durable: bool = False) -> Iterator[BinaryIO]:
        self.path(key)
        try:
            with SpooledTemporaryFile(_SINGLE_REQUEST_BYTES) as spool:
                yield cast(BinaryIO, spool)
                size = spool.seek(0, io.SEEK_END)

                def content() -> bytes | Iterator[bytes]:
                    spool.seek(0)
                    parts = iter(lambda: spool.read(_PART_BYTES), b"")
                    return parts if size > _SINGLE_REQUEST_BYTES else spool.read()

                self._put(key, content, size)
        except OSError as error:
            cause = error.strerror or type(error).__name__
            raise StorageError(f"cannot stage {key!r} in the temporary folder: {cause}") from error

    def _put(self, key: str, content: Callable[[], bytes | Iterator[bytes]], size: int) -> None:
        """`content` gives it afresh for each try."""
        path, request_bytes = self.path(key), min(size, _SINGLE_REQUEST_BYTES)
        limits = [seconds for most, seconds in _UPLOAD_SECONDS.items() if request_bytes <= most]

        def put() -> None:
            client = client_for(self.scheme, self.bucket, limits[0]) if limits[0] else self.client
            try:
                client.put(
                    path,
                    content(),
                    attributes={"Content-Type": media_type(key)},
                    use_multipart=size > _SINGLE_REQUEST_BYTES,
                    chunk_size=_PART_BYTES,
                    max_concurrency=4,
                )
            except Exception as error:
                if "TimedOut" in str(error) and len(limits) > 1:
                    del limits[0]
                raise

        self._retried("write", key, put)

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._retried("delete", key, partial(self.client.delete, self.path(key)))

    def delete_tree(self, prefix: str) -> None:
        checked(prefix.removesuffix("/"))
        paths = (self.path(found.key) for found in self.list(prefix))

        def delete(page: Sequence[str]) -> None:
            try:
                self._retried("delete", prefix, partial(self.client.delete, page))
            except FileNotFoundError:  # Google and Azure say so of what an earlier try deleted
                self.delete_many(path.removeprefix(f"{self.prefix}/") for path in page)

        for _ in self.map(delete, iter(lambda: [*islice(paths, _PAGE_KEYS)], []), 4):
            pass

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

    def _retried(self, verb: str, key: str, request: Callable[[], R]) -> R:
        return retried(verb, join(self.location, key), request)


def _folders_above(key: str) -> Iterator[str]:
    """From the top down."""
    return (key[: slash.start()] for slash in re.finditer("/", key))


def _stored(key: str, found: dict[str, Any]) -> Stored:
    # Azure quotes an ETag in headers but not in listings.
    return Stored(key, found["size"], found["e_tag"].strip('"'))
