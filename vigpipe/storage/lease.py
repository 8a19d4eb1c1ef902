"""A lock for object stores: a record that its holder keeps renewing with conditional puts."""

import json
import math
import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import psutil
from obstore.exceptions import AlreadyExistsError, PreconditionError

from vigpipe.errors import StorageError
from vigpipe.runtime.cancellation import Stopped, stopping_when
from vigpipe.storage.base import LockedError
from vigpipe.storage.remote import ObjectStore
from vigpipe.storage.retries import retried

FORMAT = 1
LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 6
_RELEASE_SECONDS = 10.0
"""Retries for so long, since a lease that is not released runs out by itself."""

_tokens_held: set[str] = set()
"""By this process, which may live on after a run that could not release its lease."""


@dataclass(frozen=True)
class _Record:
    holder: dict[str, Any]
    """Empty once released."""
    version: dict[str, str]
    age_seconds: float


class Lease:
    def __init__(self, store: ObjectStore, key: str) -> None:
        self._store, self._path = store, store.path(key)
        self._token, self._retry_seconds = os.urandom(16).hex(), math.inf
        self._holder = {
            "token": self._token,
            "host": socket.gethostname(),
            "process_table": _process_table(),
            "pid": os.getpid(),
            "seconds": LEASE_SECONDS,
        }
        self._renewing = threading.Lock()
        self._stopping = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, name="vigpipe-lease", daemon=True)

    def __enter__(self) -> Self:
        found = self._read()
        if found and found.holder:
            left = found.holder["seconds"] - found.age_seconds
            if left > 0 and not _has_died(found.holder):
                raise LockedError(
                    f"another run (process {found.holder['pid']} on {found.holder['host']}) is "
                    f"writing to {self._store.location}; if it died, its lock ends in {left:.0f} s"
                )
        _tokens_held.add(self._token)
        try:
            if not self._put(self._holder, over=found):
                raise LockedError(f"another run has just begun writing to {self._store.location}")
        except BaseException:
            _tokens_held.discard(self._token)
            raise
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._heartbeat.join()
        self._retry_seconds = _RELEASE_SECONDS
        with suppress(StorageError, Stopped):
            if found := self._read_if_ours():
                self._put({}, over=found)  # deleting cannot be made conditional
        _tokens_held.discard(self._token)

    def check(self) -> None:
        if not self._renew(if_older_than=LEASE_SECONDS / 2):
            raise StorageError(f"this run lost its lock on {self._store.location} to another")

    def _beat(self) -> None:
        while not self._stopping.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            # An outage may pass before the lease ends. If it does not, `check` reports it.
            with suppress(StorageError, Stopped), stopping_when(self._stopping.is_set):
                if not self._renew():
                    return

    def _renew(self, if_older_than: float | None = None) -> bool:
        with self._renewing:
            found = self._read_if_ours()
            if found is None:
                return False
            is_fresh = if_older_than is not None and found.age_seconds < if_older_than
            return is_fresh or self._put(self._holder, over=found)

    def _read_if_ours(self) -> _Record | None:
        found = self._read()
        return found if found and found.holder.get("token") == self._token else None

    def _read(self) -> _Record | None:
        def get() -> tuple[Any, bytes]:
            answer = self._store.client.get(self._path)
            return answer.meta, bytes(answer.bytes())

        try:
            meta, text = retried("lock", self._store.location, get, self._retry_seconds)
        except FileNotFoundError:
            return None
        try:
            record = json.loads(text)
            holder = {FORMAT: record["holder"]}[record["format"]]
        except (ValueError, KeyError, TypeError):
            raise StorageError(
                f"the lock in {self._store.location} is damaged, or from a newer vigpipe"
            ) from None
        version = {name: meta[name] for name in ("e_tag", "version") if meta[name]}
        return _Record(holder, version, time.time() - meta["last_modified"].timestamp())

    def _put(self, holder: dict[str, Any], *, over: _Record | None) -> bool:
        # An ETag is a hash of the content, so each renewal must differ from the last.
        renewal = {"renewed": time.time()} if holder else {}
        text = json.dumps({"format": FORMAT, "holder": holder, **renewal}).encode()

        def put() -> bool:
            with suppress(AlreadyExistsError, PreconditionError):
                self._store.client.put(
                    self._path,
                    text,
                    attributes={"Content-Type": "application/json"},
                    mode=over.version if over else "create",
                )
                return True
            return False

        # A put whose answer was lost is retried, and then collides with itself.
        is_put = retried("lock", self._store.location, put, self._retry_seconds)
        return is_put or self._read_if_ours() is not None


def _process_table() -> str:
    """Equal only where a pid means the same process: containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _has_died(holder: dict[str, Any]) -> bool:
    if holder["process_table"] != _process_table():
        return False
    if holder["pid"] == os.getpid():
        return holder["token"] not in _tokens_held
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
