"""Choose the source or the sink that suits a location. Nothing is written.

Zarr and NumPy are imported only when needed: they take longer than a rerun on a folder may.
"""

import posixpath
from collections.abc import Mapping
from typing import Any

from vigpipe.errors import VigpipeError
from vigpipe.io.files.folder import FilesSink, FolderSource
from vigpipe.io.files.formats.options import DEFAULT_OPTIONS, WriteOptions
from vigpipe.io.protocols import Kind, Sink, Source
from vigpipe.io.zarr.documents import read_node
from vigpipe.io.zarr.settings import DEFAULT_OUTPUT, OutputSettings
from vigpipe.io.zarr.stores import open_origin
from vigpipe.storage import Store, open_store

OUTPUT_NAMES: Mapping[str, str] = {"files": "files", "zarr": "corrected.zarr"}


def open_source(
    location: str | Store,
    *,
    out: Store | None,
    dims: Mapping[str, Any],
    variable: str | None,
    max_pixels: int,
    output: OutputSettings = DEFAULT_OUTPUT,
) -> Source:
    """A folder tree, one image, or a Zarr or OME-Zarr store. Nothing is written.

    `dims` maps image, y, x, channel and band to a Zarr store's own names for them.
    """
    store = open_origin(location)
    parent, name = store.split()
    if store.is_file():
        return FolderSource(parent, max_pixels, only=name)
    if not store.exists():
        raise VigpipeError(f"{store.location} does not exist")
    if root := read_node(store, ""):
        from vigpipe.io.zarr.source import ZarrSource

        if out and store.contains(out):
            raise VigpipeError(f"{out.location} is inside the Zarr store; choose a place beside it")
        return ZarrSource.open(
            store, root, dims=dims, variable=variable, max_pixels=max_pixels, output=output
        )
    if name.lower().endswith(".zarr"):
        raise VigpipeError(f"{store.location} has no Zarr metadata; was it written to the end?")
    return FolderSource(store, max_pixels, avoid=out)


def open_sink(
    source: Source,
    out: Store,
    kind: Kind,
    *,
    name: str | None = None,
    writing: WriteOptions = DEFAULT_OPTIONS,
    output: OutputSettings = DEFAULT_OUTPUT,
) -> Sink:
    """The sink that writes under `out/name`. Nothing is written yet.

    An empty name means `out` itself, and a Zarr store there is not marked as corrected.
    """
    store = out.child(OUTPUT_NAMES[kind] if name is None else name)
    if isinstance(source, FolderSource):
        _keep_apart(source.store.child(source.only), store)
        if kind == "files":
            return FilesSink(source, store, writing)
        from vigpipe.io.zarr.ingest import IngestSink

        return IngestSink(source, store, out, mark_corrected=name != "", output=output)

    from vigpipe.io.zarr.mirror import MirrorSink
    from vigpipe.io.zarr.source import ZarrSource
    from vigpipe.io.zarr.tiffs import TiffSink

    assert isinstance(source, ZarrSource)
    _keep_apart(source.store, store)
    if kind == "files":
        return TiffSink(source, store)
    return MirrorSink(source, store, out, mark_corrected=name != "")


def sink_behind(corrected: Source, out: Store) -> Sink:
    """The sink that wrote a corrected Zarr store, as far as that store tells. Only to read back."""
    from vigpipe.io.zarr.mirror import MirrorSink
    from vigpipe.io.zarr.source import ZarrSource

    assert isinstance(corrected, ZarrSource)
    return MirrorSink(corrected, corrected.store, out, mark_corrected=True)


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


def _keep_apart(source: Store, target: Store) -> None:
    if target.contains(source):
        raise VigpipeError(f"writing to {target.location} would overwrite the source")
