"""What every stage is given: an open run, and its ways to work on the ledger's parts."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

from vigpipe.config import Config
from vigpipe.config.scope import Scope
from vigpipe.execution.executor import Executor
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Entry, Item, Sink, Source
from vigpipe.io.table import Table
from vigpipe.pipeline.outputs import Keeper
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.ledger import Ledger, LedgerFiles, Part, Records, fold, stem
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace, to_json
from vigpipe.storage import Store

T = TypeVar("T")
R = TypeVar("R")

FEW_PARTS = 2
"""So few are worked on here, since starting workers would take longer."""


@dataclass(eq=False)
class Run:
    config: Config
    purpose: str
    origin: Store
    earlier_source: str | None
    """Where the source was in the last run on this OUT."""
    source: Source
    scope: Scope
    kind: str
    """What is written: `files`, `zarr` or `none`."""
    sink: Sink | None
    workspace: Workspace
    ledger: Ledger
    table: Table | None
    executor: Executor
    in_use: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """The working files that this run's results rest on, by folder. The others go at its end."""
    override: str = ""
    """The globs of the overrides that `config` has in force, if it is for some groups only."""

    @property
    def is_dry(self) -> bool:
        return self.executor.lock is None

    @property
    def has_moved(self) -> bool:
        return self.earlier_source not in (None, self.origin.location)

    @property
    def has_bucket(self) -> bool:
        return self.origin.is_remote or self.workspace.out.is_remote

    @property
    def keeper(self) -> Keeper:
        return Keeper(self.sink, self.kind, self.workspace.out, self.is_dry)

    def check_lock(self) -> None:
        if self.executor.lock:
            self.executor.lock.check()

    def items(self, stems: set[str] | None = None) -> Iterator[Item]:
        """What the sink holds or should: all of it, or those of some stems."""
        parts = self.ledger.parts if stems is None else self.ledger.of_stems(stems)
        for part, stubs in zip(parts, self.ledger.stubs(parts), strict=True):
            check_for_stop()
            records = _Unread(self.ledger.files, part)
            for stub in stubs:
                if stems is not None and stem(stub.path) not in stems:
                    continue
                output = stub.output(self.kind)
                if output.size or (stub.frames and stub.state != "removed"):
                    frames = _Frames(records, stub.path, stub.frames)
                    yield output.item(Entry(*stub[:5]), frames)

    def records_to_read(self, paths: Iterable[str]) -> list[Record]:
        """Those of these entries that this run looks at, by path."""
        found = self.ledger.find(list(filter(self.scope.holds, paths)))
        return sorted((each for each in found if not each.absent), key=lambda each: each.entry.path)

    def map_each(
        self, stage: str, function: Callable[[T], R], tasks: Iterable[T], count: int
    ) -> Iterator[R]:
        """`Executor.map` for tasks of about a part each."""
        if count <= FEW_PARTS:
            return map(function, tasks)
        return self.executor.map(stage, partial(_on_one, function), ([t] for t in tasks), count)

    def sums(
        self, stage: str, function: Callable[[T], Any], tasks: Mapping[str, T]
    ) -> Iterator[Any]:
        """Each task's result in order, as JSON values. It is stored under the task's key, which
        must be a digest of all that goes into it, and is worked out only if it is not there."""
        files, keys = self.ledger.files, {f"sums/{key}.gz": task for key, task in tasks.items()}
        missing = [pair for pair in keys.items() if pair[0] not in self.ledger.keys]
        store = partial(_store_sum, files, function)
        self.ledger.keys.update(self.map_each(stage, store, missing, len(missing)))
        self.in_use["sums"].update(keys)
        for pair, found in zip(keys.items(), files.store.map(files.sum, keys), strict=True):
            yield files.sum(store(pair)) if found is None else found

    def has_sum(self, key: str) -> bool:
        return f"sums/{key}.gz" in self.ledger.keys

    def fold_journal(self) -> None:
        """Bring what batches have written into the parts."""
        journals, function = self.ledger.journals(), partial(fold, self.ledger.files)
        if journals:
            self.ledger.commit(dict(self.map_each("ledger", function, journals, len(journals))))
        self.ledger.tidy("journal")

    def tidy(self) -> None:
        """Delete the working files that no longer serve. Only for a run that has finished."""
        self.ledger.tidy("parts", "sums", keep=self.in_use.pop("sums", ()))
        records, folders = self.workspace.records, sorted(self.in_use)
        records.delete_many(
            f"{folder}/{name}"
            for folder, names in zip(folders, records.map(records.names, folders), strict=True)
            for name in names
            if name not in self.in_use[folder]
        )


@dataclass
class _Unread:
    files: LedgerFiles
    part: Part

    @cached_property
    def records(self) -> Records:
        return self.files.records(self.part)


class _Frames(Sequence[Frame]):
    """An entry's frames, which most sinks only count."""

    def __init__(self, part: _Unread, path: str, count: int) -> None:
        self._part, self._path, self._count = part, path, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._frames[index]

    @cached_property
    def _frames(self) -> tuple[Frame, ...]:
        return self._part.records[self._path].frames


def _on_one(function: Callable[[T], R], batch: list[T]) -> R:
    return function(batch[0])


def _store_sum(files: LedgerFiles, function: Callable[[T], Any], keyed: tuple[str, T]) -> str:
    key, task = keyed
    files.write(key, to_json(function(task)).encode())
    return key
