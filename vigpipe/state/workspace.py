"""OUT, and the records in `OUT/.vigpipe` that let a later run go on where this one stopped."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from vigpipe.errors import VigpipeError
from vigpipe.storage.base import OWN_FOLDER, Store

FORMAT = 3
"""Of everything in `OUT/.vigpipe`."""
REPORT = "report.html"
KEPT_PROFILES = "kept-profiles.json"
"""The ids of the profiles that have ever made an output, which the catalogue keeps."""
_MARKER = "workspace.json"
_HARMLESS = {OWN_FOLDER, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


@dataclass(frozen=True)
class Workspace:
    out: Store
    stand_in: Store | None = field(default=None, compare=False, repr=False)
    """For `records`, in a run that need not ask a bucket twice, or must not change them."""

    @property
    def records(self) -> Store:
        return self.stand_in or self.out.child(OWN_FOLDER)

    @property
    def born(self) -> int:
        """1 for an OUT that the first release began, and 2 for a later or a new one."""
        marker = self.read(_MARKER)
        return 2 if marker is None else marker.get("born", 1)

    @property
    def source(self) -> str | None:
        """Where the last run found its images. None if OUT is new."""
        return (self.read(_MARKER) or {}).get("source")

    @property
    def purpose(self) -> str:
        """The command that OUT was made by."""
        return str((self.read(_MARKER) or {}).get("purpose", "run"))

    @property
    def is_older(self) -> bool:
        """Whether a run would convert it, after which the release that wrote it refuses it."""
        return bool((self.read(_MARKER) or {}).get("format", FORMAT) < FORMAT)

    def follow(self, source: str) -> None:
        """Note that the archive has moved."""
        self.claim(self.purpose, source)

    def inspect(self, purpose: str) -> str | None:
        """The source that OUT was made from, or None if it is new. Raises if it is not ours."""
        parent, name = self.out.split()
        if name and not self.stand_in and parent.stat(name):
            raise VigpipeError(f"{self.out.location} is a file; name a new or empty folder")
        marker = self.read(_MARKER)
        if marker is None:
            others = sorted(set(self.out.names()) - _HARMLESS)
            if others and "ledger" not in self.records.names():  # else only the marker is lost
                raise VigpipeError(
                    f"{self.out.location} holds files that vigpipe did not write, such as "
                    f"{others[0]!r}; name a new or empty folder"
                )
            return None
        if marker["format"] > FORMAT:
            raise VigpipeError(f"{self.out.location} was written by a newer vigpipe")
        if marker["purpose"] != purpose:
            raise VigpipeError(
                f"{self.out.location} was made by `vigpipe {marker['purpose']}`; "
                "name another folder"
            )
        return str(marker["source"])

    def claim(self, purpose: str, source: str) -> None:
        marker = {"format": FORMAT, "purpose": purpose, "source": source, "born": self.born}
        if self.read(_MARKER) != marker:
            self.write(_MARKER, marker, durable=True)

    def read(self, key: str) -> Any:
        """None if it is missing."""
        data = self.records.read_if_present(key)
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            raise self.damaged(key) from None

    def write(self, key: str, value: Any, *, durable: bool = False) -> None:
        self.records.write(key, to_json(value).encode(), durable=durable)

    def keep_only(self, folder: str, names: set[str]) -> None:
        for name in set(self.records.names(folder)) - names:
            self.records.delete(f"{folder}/{name}")

    def damaged(self, key: str) -> VigpipeError:
        return VigpipeError(f"{self.records.location}/{key} is damaged; delete it and run again")


to_json = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode


def digest(*values: Any) -> str:
    """A short name for some JSON values, which changes whenever they do."""
    return hashlib.blake2b(to_json(values).encode(), digest_size=10).hexdigest()
