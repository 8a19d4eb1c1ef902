"""One run's source, output, ledger and workers: checked, locked and opened together."""

import posixpath
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from vigpipe.config import Config
from vigpipe.errors import VigpipeError
from vigpipe.execution.work import Work
from vigpipe.execution.workers import Workers
from vigpipe.images.protocols import Item, Sink, Source
from vigpipe.images.table import Table, read_table
from vigpipe.pipeline.opening import OUTPUT_NAMES, open_sink, open_source
from vigpipe.pipeline.permit import Permit, issue_permit, revoke_permits
from vigpipe.state.catalogue import NAME
from vigpipe.state.ledger import Ledger, open_ledger
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store, open_store
from vigpipe.storage.base import OWN_FOLDER
from vigpipe.storage.lock import Held, hold

Progress: TypeAlias = Callable[[str, int, int], None]
"""Told a stage's name, how much of it is done, and how much there is."""


@dataclass(eq=False)
class Job:
    config: Config
    source: Source
    kind: str
    """What is written: `files`, `zarr` or `none`."""
    sink: Sink | None
    workspace: Workspace
    ledger: Ledger
    table: Table | None
    workers: Workers
    lock: Held | None
    """None in a dry run."""
    permit: Permit | None
    """None unless a cluster writes to OUT."""
    progress: Progress

    def do(self, work: Work, part: int = 0, parts: int = 1) -> None:
        """Do what is left of one share of a stage."""

        def finish(number: int, result: object) -> None:
            self.check_lock()
            work.finish(number, result)
            self.progress(work.name, work.done, work.total)

        if work.batches:
            self.progress(work.name, work.done, work.total)
            function = partial(self.permit.call, work.function) if self.permit else work.function
            self.workers.each(function, work.waiting(part, parts), finish)

    def items(self) -> Iterator[Item]:
        """What the sink holds, or should."""
        for record in self.ledger:
            if record.output(self.kind).size or (record.frames and not record.removed):
                yield record.item(self.kind)

    def check_lock(self) -> None:
        if self.lock:
            self.lock.check()


@contextmanager
def open_job(
    source: str,
    out: str,
    config: Config,
    progress: Progress | None = None,
    *,
    purpose: str = "run",
    dry: bool = False,
) -> Iterator[Job]:
    """Whatever can be refused is refused before anything is written."""
    origin, workspace = open_store(source), Workspace(open_store(out))
    written = [workspace.out.child(name) for name in (*OUTPUT_NAMES.values(), NAME, OWN_FOLDER)]
    is_inside = workspace.out.contains(origin)
    if (is_inside and origin.contains(workspace.out)) or any(
        each.contains(origin) for each in written
    ):
        raise VigpipeError(
            f"writing to {workspace.out.location} would overwrite the source; name another OUT"
        )
    max_pixels = round(config.max_megapixels * 1e6)
    images = open_source(
        source, out=workspace.out, dims=config.dims, variable=config.variable, max_pixels=max_pixels
    )
    if all(entry.skip_because for entry in images.entries()):
        raise VigpipeError(f"{origin.location} holds no images")
    kind = config.write or images.kind
    sink = (
        None
        if kind == "none"
        else open_sink(images, workspace.out, kind, name="" if purpose == "ingest" else None)
    )
    table = read_table(read_file(config.metadata), config.metadata) if config.metadata else None
    workspace.inspect(purpose)

    with closing(Workers(config)) as workers, ExitStack() as stack:
        workers.connect()
        lock = None if dry else stack.enter_context(hold(workspace.out))
        earlier = workspace.inspect(purpose)  # again, as another run may have ended meanwhile
        ledger = stack.enter_context(open_ledger(workspace, read_only=dry))
        stack.callback(workers.close)  # first, so that no batch outlives the lock
        if earlier not in (None, origin.location):
            _check_same_archive(images, ledger, workspace.out, str(earlier))
        permit = None
        if not dry:
            revoke_permits(workspace)
            workspace.out.clear_temporary()  # first, since that may be what fills the disk
            workspace.claim(purpose, origin.location)
            if workers.are_remote:
                permit = stack.enter_context(issue_permit(origin, workspace))
        progress = progress or _quiet
        yield Job(
            config, images, kind, sink, workspace, ledger, table, workers, lock, permit, progress
        )


def read_file(location: str) -> bytes:
    """A whole file, from a path or a URL."""
    store = open_store(location)
    folder, name = store.split()
    if not name or not folder.stat(name):
        raise VigpipeError(
            f"{store.location} is not a file"
            if store.exists()
            else f"{store.location} does not exist"
        )
    return folder.read(name)


def file_name(location: str) -> str:
    return posixpath.basename(location.rstrip("/"))


def _check_same_archive(source: Source, ledger: Ledger, out: Store, earlier: str) -> None:
    """An archive may move, but another one's outputs must not replace these."""
    alike = unlike = 0
    for entry in source.entries():
        if not entry.skip_because and (record := ledger.get(entry.path)):
            alike += record.entry.size == entry.size
            unlike += record.entry.size != entry.size
    if alike <= unlike and any(True for _ in ledger):
        raise VigpipeError(
            f"{out.location} holds the results of another archive, {earlier}; name another OUT"
        )


def _quiet(stage: str, done: int, total: int) -> None:
    pass
