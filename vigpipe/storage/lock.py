"""One run at a time on an output, with nothing to clean up after a run that died."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from vigpipe.errors import StorageError
from vigpipe.storage.base import OWN_FOLDER, LockedError, Store
from vigpipe.storage.local import LocalStore
from vigpipe.storage.remote import ObjectStore

LOCK_KEY = f"{OWN_FOLDER}/lock"


class Held(Protocol):
    def check(self) -> None:
        """Raise `StorageError` if another run may have taken over."""


def hold(store: Store) -> AbstractContextManager[Held]:
    """Hold the store's lock, or raise `LockedError` at once if a live run has it."""
    if isinstance(store, LocalStore):
        return _hold_file(store)
    from vigpipe.storage.lease import Lease

    assert isinstance(store, ObjectStore)
    return Lease(store, LOCK_KEY)


@dataclass(frozen=True)
class _HeldFile:
    store: LocalStore
    path: Path
    inode: int

    def check(self) -> None:
        # The system keeps the lock, but anyone can lock a new file of the same name.
        if not self.path.exists() or self.path.stat().st_ino != self.inode:
            raise StorageError(f"the lock on {self.store.location} was removed during the run")


@contextmanager
def _hold_file(store: LocalStore) -> Iterator[Held]:
    from filelock import FileLock, Timeout

    path = Path(store.writable_path(LOCK_KEY))
    lock = FileLock(path, blocking=False, thread_local=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise LockedError(
            f"another run is writing to {store.location}; wait for it to end"
        ) from None
    except (OSError, NotImplementedError) as error:
        cause = getattr(error, "strerror", None) or "its file system has no locks"
        raise StorageError(f"cannot write to {store.location}: {cause}") from error
    try:
        yield _HeldFile(store, path, path.stat().st_ino)
    finally:
        lock.release()
