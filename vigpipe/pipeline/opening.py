"""Choose the source for a location, and the sink for a source.

Zarr and NumPy are imported only when needed: they take longer than a rerun on a folder may.
"""

from collections.abc import Mapping

from vigpipe.arrays.documents import read_node
from vigpipe.errors import VigpipeError
from vigpipe.images.folder import FilesSink, FolderSource
from vigpipe.images.protocols import Kind, Sink, Source
from vigpipe.storage import Store, open_store

OUTPUT_NAMES: Mapping[Kind, str] = {"files": "files", "zarr": "corrected.zarr"}


def open_source(
    location: str,
    *,
    out: Store | None,
    dims: Mapping[str, str],
    variable: str | None,
    max_pixels: int,
) -> Source:
    """A folder tree, one image, or a Zarr or OME-Zarr store. Nothing is written.

    `dims` maps image, y, x and channel to a Zarr store's own names for them.
    """
    store = open_store(location)
    parent, name = store.split()
    if name and parent.stat(name):
        return FolderSource(parent, max_pixels, only=name)
    if not store.exists():
        raise VigpipeError(f"{store.location} does not exist")
    if root := read_node(store, ""):
        from vigpipe.arrays.source import ZarrSource

        if out and store.contains(out):
            raise VigpipeError(f"{out.location} is inside the Zarr store; choose a place beside it")
        return ZarrSource.open(store, root, dims=dims, variable=variable, max_pixels=max_pixels)
    if name.lower().endswith(".zarr"):
        raise VigpipeError(f"{store.location} has no Zarr metadata; was it written to the end?")
    return FolderSource(store, max_pixels, avoid=out)


def open_sink(source: Source, out: Store, kind: Kind, *, name: str | None = None) -> Sink:
    """The sink that writes under `out/name`. Nothing is written yet.

    An empty name means `out` itself, and a Zarr store there is not marked as corrected.
    """
    store = out.child(OUTPUT_NAMES[kind] if name is None else name)
    if isinstance(source, FolderSource):
        _keep_apart(source.store.child(source.only), store)
        if kind == "files":
            return FilesSink(source, store)
        from vigpipe.arrays.gather import GatherSink

        return GatherSink(source, store, out, mark_corrected=name != "")

    from vigpipe.arrays.mirror import MirrorSink
    from vigpipe.arrays.source import ZarrSource
    from vigpipe.arrays.tiffs import TiffSink

    assert isinstance(source, ZarrSource)
    _keep_apart(source.store, store)
    if kind == "files":
        return TiffSink(source, store)
    return MirrorSink(source, store, out, mark_corrected=name != "")


def _keep_apart(source: Store, target: Store) -> None:
    if target.contains(source):
        raise VigpipeError(f"writing to {target.location} would overwrite the source")
