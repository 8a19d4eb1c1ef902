"""A lock for object stores: a record that its holder keeps renewing with conditional puts."""

import json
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

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.storage.clients import explained
from vigpipe.storage.remote import ObjectStore

FORMAT = 1
LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 6


@dataclass(frozen=True)
class _Seen:
    holder: dict[str, Any]
    """Empty once released."""
    version: dict[str, str]
    age_seconds: float


class Lease:
    def __init__(self, store: ObjectStore, key: str) -> None:
        self._store, self._path = store, store.path(key)
        self._holder = {
            "token": os.urandom(16).hex(),
            "host": socket.gethostname(),
            "process_table": _process_table(),
            "pid": os.getpid(),
            "seconds": LEASE_SECONDS,
        }
        self._turn = threading.Lock()
        self._stopping = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, name="vigpipe-lease", daemon=True)

    def __enter__(self) -> Self:
        seen = self._look()
        if seen and seen.holder:
            left = seen.holder["seconds"] - seen.age_seconds
            if left > 0 and not _has_died(seen.holder):
                raise VigpipeError(
                    f"another run (process {seen.holder['pid']} on {seen.holder['host']}) is "
                    f"writing to {self._store.location}; if it died, its lock ends in {left:.0f} s"
                )
        if not self._put(self._holder, over=seen):
            raise VigpipeError(f"another run has just begun writing to {self._store.location}")
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._heartbeat.join()
        # Deleting cannot be made conditional. If this fails too, the lease runs out by itself.
        with suppress(StorageError):
            if seen := self._look_if_ours():
                self._put({}, over=seen)

    def check(self) -> None:
        if not self._renew(if_older_than=LEASE_SECONDS / 2):
            raise StorageError(f"this run lost its lock on {self._store.location} to another")

    def _beat(self) -> None:
        while not self._stopping.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            # An outage may pass before the lease ends. If it does not, `check` reports it.
            with suppress(StorageError):
                if not self._renew():
                    return

    def _renew(self, if_older_than: float | None = None) -> bool:
        with self._turn:
            seen = self._look_if_ours()
            if seen is None:
                return False
            is_fresh = if_older_than is not None and seen.age_seconds < if_older_than
            return is_fresh or self._put(self._holder, over=seen)

    def _look_if_ours(self) -> _Seen | None:
        seen = self._look()
        return seen if seen and seen.holder.get("token") == self._holder["token"] else None

    def _look(self) -> _Seen | None:
        try:
            with explained("lock", self._store.location):
                answer = self._store.client.get(self._path)
                found, text = answer.meta, bytes(answer.bytes())
        except FileNotFoundError:
            return None
        try:
            record = json.loads(text)
            holder = {FORMAT: record["holder"]}[record["format"]]
        except (ValueError, KeyError, TypeError):
            raise StorageError(
                f"the lock in {self._store.location} is damaged, or from a newer vigpipe"
            ) from None
        version = {name: found[name] for name in ("e_tag", "version") if found[name]}
        return _Seen(holder, version, time.time() - found["last_modified"].timestamp())

    def _put(self, holder: dict[str, Any], *, over: _Seen | None) -> bool:
        # An ETag is a hash of the content, so each renewal must differ from the last.
        renewal = {"renewed": time.time()} if holder else {}
        text = json.dumps({"format": FORMAT, "holder": holder, **renewal}).encode()
        with explained("lock", self._store.location):
            try:
                self._store.client.put(self._path, text, mode=over.version if over else "create")
            except (AlreadyExistsError, PreconditionError):
                # A put whose answer was lost is retried, and then collides with itself.
                return self._look_if_ours() is not None
        return True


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
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
