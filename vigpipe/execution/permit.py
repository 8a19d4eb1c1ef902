"""A permit is a file in OUT that a cluster's worker must find before and during each batch.

Workers outlive a client that is killed, and its lock with it. Without the permit they could go on
writing under the next run, or write to a disk of their own that only shares OUT's path.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import vigpipe
from vigpipe.errors import StorageError, VigpipeError
from vigpipe.runtime.cancellation import Stopped, check_for_stop, stopping_when
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store

_FOLDER = "permits"
LOOK_EVERY_SECONDS = 1.0


@dataclass(frozen=True)
class Permit:
    source: Store
    workspace: Workspace
    key: str
    version: str

    def call(self, function: Callable[[Any], Any], batch: Any) -> Any:
        """On a worker."""
        if self.version != vigpipe.__version__:
            raise VigpipeError(
                f"a Dask worker has vigpipe {vigpipe.__version__}; install {self.version} there"
            )
        if not self.workspace.records.stat(self.key):
            raise _unseen(self.workspace.out)
        _check_source(self)
        try:
            with stopping_when(self._revocation_watch()):
                result = function(batch)
                check_for_stop()  # the batch may have ended early, to keep what it had done
        except Stopped:
            raise VigpipeError(
                f"another run has taken over {self.workspace.out.location}"
            ) from None
        return result

    def _revocation_watch(self) -> Callable[[], bool]:
        """Whether the permit has gone. It looks only now and then, as a look may be a request."""
        looked, is_revoked = time.monotonic(), False

        def look() -> bool:
            nonlocal looked, is_revoked
            if not is_revoked and time.monotonic() - looked >= LOOK_EVERY_SECONDS:
                looked, is_revoked = time.monotonic(), not self.workspace.records.stat(self.key)
            return is_revoked

        return look


@contextmanager
def issue_permit(source: Store, workspace: Workspace) -> Iterator[Permit]:
    permit = Permit(source, workspace, f"{_FOLDER}/{os.urandom(12).hex()}", vigpipe.__version__)
    workspace.write(permit.key, {})
    try:
        yield permit
    finally:
        with suppress(StorageError):  # the next run revokes it, and this must hide no other error
            workspace.records.delete(permit.key)


def revoke_permits(workspace: Workspace) -> None:
    workspace.keep_only(_FOLDER, set())


@lru_cache(maxsize=16)
def _check_source(permit: Permit) -> None:
    """Otherwise each image would fail for good, as one that was removed during the run."""
    folder, name = permit.source.split()
    if not ((name and folder.stat(name)) or permit.source.exists()):
        raise _unseen(permit.source)


def _unseen(store: Store) -> VigpipeError:
    return VigpipeError(
        f"a Dask worker does not see this run's {store.location}; "
        "use an object store, or a disk that every worker mounts at the same path"
    )
