"""Open a run: its source and sink, its lock on OUT, and what earlier runs left there."""

import posixpath
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory

from vigpipe.config import Config, Settings
from vigpipe.config.scope import Scope, read_paths
from vigpipe.errors import VigpipeError
from vigpipe.execution.executor import Executor, Progress
from vigpipe.execution.permit import issue_permit, revoke_permits
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.opening import OUTPUT_NAMES, open_sink, open_source, read_file
from vigpipe.io.protocols import Item, Kind, Sink, Source
from vigpipe.io.table import Table, read_table
from vigpipe.io.zarr.settings import OutputSettings
from vigpipe.io.zarr.stores import open_origin
from vigpipe.state.cache import Cache
from vigpipe.state.catalogue import NAME
from vigpipe.state.ledger import FOLDER, Ledger, stem
from vigpipe.state.migration import migrate
from vigpipe.state.overlay import OverlayStore
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store, open_store
from vigpipe.storage.base import OWN_FOLDER
from vigpipe.storage.local import LocalStore
from vigpipe.storage.lock import Held, hold
from vigpipe.text import decode

_ON_THREADS = {"scheduler": None, "cluster": None}
_PREVIEW = "preview"
"""In an older OUT's working files, the results of a run that writes no images."""


@dataclass(frozen=True, eq=False)
class Run:
    """What a run has opened. Stages change OUT through `sink`, `ledger` and `cache`."""

    config: Config
    origin: Store
    source: Source
    scope: Scope
    table: Table | None
    kind: str
    """What is written: `files`, `zarr` or `none`."""
    sink: Sink | None
    workspace: Workspace
    ledger: Ledger
    cache: Cache
    executor: Executor
    override: str = ""
    """The globs of the overrides that `config` has in force, if it is for some groups only."""

    @property
    def is_dry(self) -> bool:
        return self.executor.lock is None

    @property
    def has_bucket(self) -> bool:
        return self.origin.is_remote or self.workspace.out.is_remote

    @property
    def is_on_disk(self) -> bool:
        """Whether another process can open the source and OUT by their paths alone."""
        return isinstance(self.origin, LocalStore) and not self.has_bucket

    def items(self, near: Collection[str] | None = None) -> Iterator[Item]:
        """What the sink holds or should: all of it, or what shares a stem with some paths."""
        stems = set(map(stem, near or ()))
        for record in self.ledger.read(self.ledger.near(near)):
            is_wanted = near is None or stem(record.entry.path) in stems
            if is_wanted and (
                record.output(self.kind).size or (record.frames and not record.removed)
            ):
                yield record.item(self.kind)


@contextmanager
def open_run(
    source: str | Store,
    out: str,
    config: Config,
    progress: Progress | None = None,
    *,
    purpose: str = "run",
    dry: bool = False,
) -> Iterator[Run]:
    """Whatever can be refused is refused before anything is written."""
    origin, workspace = open_origin(source), Workspace(open_store(out))
    written = [workspace.out.child(name) for name in (*OUTPUT_NAMES.values(), NAME, OWN_FOLDER)]
    is_inside = workspace.out.contains(origin)
    if (is_inside and origin.contains(workspace.out)) or any(
        each.contains(origin) for each in written
    ):
        raise VigpipeError(
            f"writing to {workspace.out.location} would overwrite the source; name another OUT"
        )
    images = source_for(origin, workspace, config)
    scope = _scope(config, origin, images, source if isinstance(source, str) else "")
    if scope.paths is None and all(entry.skip_because for entry in images.entries()):
        is_netcdf = origin.location.lower().endswith((".nc", ".nc4", ".h5", ".hdf5"))
        advice = "; open it with xarray, and pass that to `vigpipe.run`" * is_netcdf
        raise VigpipeError(f"{origin.location} holds no images{advice}")
    kind = config.write or images.kind
    sink = None if kind == "none" else sink_for(images, workspace, config, kind, purpose)
    table = read_table(read_file(config.metadata), config.metadata) if config.metadata else None
    workspace.inspect(purpose)

    with closing(Executor(config, progress)) as executor, ExitStack() as stack:
        executor.connect()
        if dry:  # what it works out goes to a folder that only this machine has
            workspace = stack.enter_context(untouched(workspace))
            executor = Executor(config.model_copy(update=_ON_THREADS), progress)
        else:
            lock = stack.enter_context(hold(workspace.out))
            executor.lock = _SeldomChecked(lock) if workspace.out.is_remote else lock
        stack.callback(executor.close)  # first, so that no batch outlives the lock
        if workspace.out.is_remote and not (dry or executor.is_remote):
            workspace = _remembering(workspace)
        earlier = workspace.inspect(purpose)  # again, as another run may have ended meanwhile
        if not dry:
            revoke_permits(workspace)
            workspace.out.clear_temporary()  # first, since that may be what fills the disk
            workspace = _for_results(workspace, kind)
        ledger = open_ledger(workspace, purpose, earlier or origin.location)
        if executor.is_remote:
            executor.permit = stack.enter_context(issue_permit(origin, workspace))
        cache = Cache(workspace, executor.map_each)
        yield Run(
            config, origin, images, scope, table, kind, sink, workspace, ledger, cache, executor
        )


def open_ledger(workspace: Workspace, purpose: str, source: str) -> Ledger:
    """Converts working files of an earlier format."""
    workspace.claim(purpose, source)
    ledger = Ledger(workspace.records.child(FOLDER))
    migrate(workspace, ledger)
    return ledger


@contextmanager
def untouched(workspace: Workspace) -> Iterator[Workspace]:
    """The same workspace, in which changes to the working files last only as long as the block."""
    with TemporaryDirectory(prefix="vigpipe-") as folder:
        yield Workspace(workspace.out, OverlayStore(open_store(folder), workspace.records))


def _for_results(workspace: Workspace, kind: str) -> Workspace:
    """A preview leaves an earlier release's outputs for that release to go on with."""
    if not workspace.is_older:
        return workspace
    workspace.records.delete_tree(_PREVIEW)
    if kind != "none" or not set(OUTPUT_NAMES.values()) & set(workspace.out.names()):
        return workspace
    out = workspace.out.child(OWN_FOLDER).child(_PREVIEW)
    return Workspace(out, OverlayStore(out.child(OWN_FOLDER), workspace.records))


def source_for(location: str | Store, workspace: Workspace, settings: Settings) -> Source:
    return open_source(
        location,
        out=workspace.out,
        dims=settings.dims,
        variable=settings.variable,
        max_pixels=round(settings.max_megapixels * 1e6),
        output=_zarr_output(workspace, settings),
    )


def sink_for(
    source: Source, workspace: Workspace, settings: Settings, kind: Kind, purpose: str
) -> Sink:
    return open_sink(
        source,
        workspace.out,
        kind,
        name="" if purpose == "ingest" else None,
        writing=WriteOptions(settings.output.dtype == "float32", settings.subtract_black),
        output=_zarr_output(workspace, settings),
    )


def _zarr_output(workspace: Workspace, settings: Settings) -> OutputSettings:
    """Arrays that were begun with one frame to an object go on so, and none is written again."""
    return OutputSettings(**settings.output.model_dump(), plane_by_plane=workspace.born == 1)


@dataclass
class _SeldomChecked:
    """A bucket's lock, which lasts far longer than this after it was last seen to be ours."""

    lock: Held
    seconds: float = 10.0
    checked: float = field(default_factory=time.monotonic)

    def check(self) -> None:
        if (now := time.monotonic()) - self.checked > self.seconds:
            self.lock.check()
            self.checked = now


def _remembering(workspace: Workspace) -> Workspace:
    from vigpipe.state.remembered import RememberedStore

    records = RememberedStore.of(workspace.records)
    # Every run reads these small files, so they are fetched together.
    list(records.read_many(each.key for each in records.list() if _is_index(each.key)))
    return Workspace(workspace.out, records)


def _is_index(key: str) -> bool:
    return key.endswith(".json") and key.rpartition("/")[0] in ("", FOLDER)


def _scope(config: Config, origin: Store, source: Source, typed: str) -> Scope:
    if not config.paths:
        return Scope(config.include, config.exclude)
    if source.kind != "files":
        raise VigpipeError(f"--paths names files, and {origin.location} is no folder of them")
    text = decode(read_file(config.paths), config.paths)
    typed = posixpath.normpath(typed)
    if origin.is_remote or (typed[0] not in "./" and origin.child(typed).exists()):
        typed = ""  # a line that starts so may well be relative to SOURCE
    paths = read_paths(text, config.paths, origin.location, typed)
    return Scope(config.include, config.exclude, paths)
