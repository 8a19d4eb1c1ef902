"""Results in `OUT/.vigpipe`, each under a digest of all that went into it, so none is made twice.

A key is `folder/name`, and its ending says how the value is stored: `.json` and `.gz` for JSON
values, `.npz` for a mapping of arrays, and `.npy` for one array.
"""

import gzip
import io
import json
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from vigpipe.state.ledger import DAMAGE, damaged
from vigpipe.state.workspace import Workspace, to_json

SUMS = "sums"
"""The folder of what the stages have worked out from parts of the ledger."""


class Cache:
    """It notes which results a run asks for, and `sweep` deletes the others."""

    def __init__(self, workspace: Workspace, map_each: Callable[..., Iterable[Any]]) -> None:
        """`map_each` is the executor's."""
        self._workspace, self._map_each = workspace, map_each
        self._used: dict[str, set[str]] = defaultdict(set)

    def missing(self, folder: str, names: Iterable[str]) -> set[str]:
        """Those of these results that the caller has yet to `save`."""
        wanted = set(names)
        self._used[folder] |= wanted
        return wanted.difference(self._workspace.records.names(folder))

    def fill(
        self,
        folder: str,
        function: Callable[..., Any],
        tasks: Mapping[str, Any],
        shared: tuple[Any, ...] = (),
        title: Callable[[Any], str] | None = None,
        **options: Any,
    ) -> None:
        """Have workers store `function(*shared, task)` under each task's name, where it is missing.

        `title` and `options` are those of the executor's `map_each`.
        """
        missing = self.missing(folder, tasks)
        due = [(f"{folder}/{name}", task) for name, task in tasks.items() if name in missing]
        titled = title and (lambda keyed: title(keyed[1]))
        given = self._workspace, function, shared
        list(self._map_each(_make, due, given, total=len(due), title=titled, **options))

    def map(
        self,
        folder: str,
        function: Callable[..., Any],
        tasks: Mapping[str, Any],
        shared: tuple[Any, ...] = (),
        **options: Any,
    ) -> Iterator[Any]:
        """`fill`, and then each task's result in order."""
        self.fill(folder, function, tasks, shared, **options)

        def value(name: str) -> Any:
            key = f"{folder}/{name}"
            try:
                return _decoded(key, self._workspace.records.read(key))
            except (zipfile.BadZipFile, *DAMAGE):  # as a power cut can leave it
                _make(self._workspace, function, shared, (key, tasks[name]))
                return load(self._workspace, key)

        return self._workspace.records.map(value, tasks)

    def sweep(self) -> None:
        """Only for a run that has finished."""
        records, folders = self._workspace.records, sorted(self._used)
        records.delete_many(
            f"{folder}/{name}"
            for folder, names in zip(folders, records.map(records.names, folders), strict=True)
            for name in names
            if name not in self._used[folder]
        )


def save(workspace: Workspace, key: str, value: Any) -> None:
    """Equal values give equal bytes."""
    data = io.BytesIO()
    if key.endswith(".npy"):
        np.save(data, value, allow_pickle=False)
    elif key.endswith(".npz"):
        with zipfile.ZipFile(data, "w") as archive:  # np.savez would stamp the time on each member
            for member, array in sorted(value.items()):
                with archive.open(zipfile.ZipInfo(f"{member}.npy"), "w") as stream:
                    np.save(stream, array, allow_pickle=False)
    else:
        text = to_json(value).encode()
        data.write(gzip.compress(text, 1, mtime=0) if key.endswith(".gz") else text)
    workspace.records.write(key, data.getvalue())


def load(workspace: Workspace, key: str) -> Any:
    try:
        return _decoded(key, workspace.records.read(key))
    except (zipfile.BadZipFile, *DAMAGE):
        raise damaged(workspace.records, key) from None


def _decoded(key: str, data: bytes) -> Any:
    if key.endswith(".npy"):
        return np.load(io.BytesIO(data))
    if key.endswith(".npz"):
        with np.load(io.BytesIO(data)) as arrays:
            return dict(arrays)
    return json.loads(gzip.decompress(data) if key.endswith(".gz") else data)


def _make(
    workspace: Workspace,
    function: Callable[..., Any],
    shared: tuple[Any, ...],
    keyed: tuple[str, Any],
) -> None:
    """On a worker."""
    key, task = keyed
    save(workspace, key, function(*shared, task))
