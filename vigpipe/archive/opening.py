"""Choose the source for a location, and the sink for a source."""

from collections.abc import Mapping

from vigpipe.archive.folder import FilesSink, FolderSource
from vigpipe.archive.protocols import Kind, Sink, Source
from vigpipe.archive.stores import Store, open_store
from vigpipe.errors import VigpipeError


def open_source(
    location: str,
    *,
    out: Store | None,
    dims: Mapping[str, str],
    variable: str | None,
    max_pixels: int,
) -> Source:
    store = open_store(location)
    parent, name = store.split()
    if name and parent.stat(name):
        return FolderSource(parent, max_pixels, only=name)
    if not store.exists():
        raise VigpipeError(f"{store.location} does not exist")
    return FolderSource(store, max_pixels, avoid=out)


def open_sink(source: Source, out: Store, kind: Kind, *, name: str | None = None) -> Sink:
    assert isinstance(source, FolderSource)
    return FilesSink(source, out.child("files" if name is None else name))
