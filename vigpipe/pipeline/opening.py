"""Open a run: choose its source and sink, check them, and lock OUT.

Zarr and NumPy are imported only when needed: they take longer than a rerun on a folder may.
"""

import posixpath
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory

from vigpipe.config import Config, Settings
from vigpipe.config.scope import Scope, read_paths
from vigpipe.errors import VigpipeError
from vigpipe.execution.executor import Executor, Progress
from vigpipe.execution.permit import issue_permit, revoke_permits
from vigpipe.io import opening
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.files.formats.writing import Writing
from vigpipe.io.opening import OUTPUT_NAMES, file_name, open_sink, open_source, read_file  # noqa: F401
from vigpipe.io.protocols import Entry, Source
from vigpipe.io.table import read_table
from vigpipe.io.zarr.places import open_origin
from vigpipe.io.zarr.wanted import Wanted
from vigpipe.pipeline.context import Run
from vigpipe.state.catalogue import NAME
from vigpipe.state.ledger import FOLDER, Ledger, LedgerFiles
from vigpipe.state.migration import migrate
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store, open_store
from vigpipe.storage.base import OWN_FOLDER
from vigpipe.storage.lock import Held, hold
from vigpipe.text import decode

REPORT = "report.html"
_ON_THREADS = {"scheduler": None, "cluster": None}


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
    max_pixels = round(config.max_megapixels * 1e6)
    # Arrays that were begun with one frame to an object go on so, and nothing is written again.
    wanted = Wanted.of(config.output.model_dump(), plane_by_plane=workspace.born == 1)
    images = open_source(
        origin,
        out=workspace.out,
        dims=config.dims,
        variable=config.variable,
        max_pixels=max_pixels,
        wanted=wanted,
    )
    scope = _scope(config, origin, images, source if isinstance(source, str) else "")
    if scope.paths is None and all(entry.skip_because for entry in images.entries()):
        is_netcdf = origin.location.lower().endswith((".nc", ".nc4", ".h5", ".hdf5"))
        advice = "; open it with xarray, and pass that to `vigpipe.run`" * is_netcdf
        raise VigpipeError(f"{origin.location} holds no images{advice}")
    kind = config.write or images.kind
    sink = (
        None
        if kind == "none"
        else open_sink(
            images,
            workspace.out,
            kind,
            name="" if purpose == "ingest" else None,
            writing=writing_of(config),
            wanted=wanted,
        )
    )
    table = read_table(read_file(config.metadata), config.metadata) if config.metadata else None
    workspace.inspect(purpose)

    with closing(Executor(config, progress)) as executor, ExitStack() as stack:
        executor.connect()
        scratch = None
        if dry:
            # What a dry run works out goes to a folder that only this machine has.
            scratch = open_store(stack.enter_context(TemporaryDirectory(prefix="vigpipe-")))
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
            workspace.claim(purpose, earlier or origin.location)
            if executor.is_remote:
                executor.permit = stack.enter_context(issue_permit(origin, workspace))
        ledger = Ledger(LedgerFiles(workspace.records.child(FOLDER), scratch))
        migrate(workspace, ledger)
        yield Run(
            config,
            purpose,
            origin,
            earlier,
            images,
            scope,
            kind,
            sink,
            workspace,
            ledger,
            table,
            executor,
        )


def writing_of(settings: Settings) -> Writing:
    return Writing(settings.output.dtype == "float32", settings.subtract_black)


def open_images(location: str, settings: Settings) -> tuple[FolderSource, list[Entry]]:
    return opening.open_images(location, settings.max_megapixels)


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
    if not isinstance(source, FolderSource):
        raise VigpipeError(f"--paths names files, and {origin.location} is no folder of them")
    text = decode(read_file(config.paths), config.paths)
    typed = posixpath.normpath(typed)
    if origin.is_remote or (typed[0] not in "./" and origin.child(typed).exists()):
        typed = ""  # a line that starts so may well be relative to SOURCE
    paths = read_paths(text, config.paths, origin.location, typed)
    return Scope(config.include, config.exclude, paths)
