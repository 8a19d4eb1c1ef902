"""Zarr stores that are not a folder or a bucket, each shown as a `Store` that can be read."""

import os
import re
from typing import Any

from vigpipe.errors import VigpipeError
from vigpipe.storage import Store, open_store

_WEB = re.compile("https?://", re.IGNORECASE)


def open_origin(source: Any) -> Store:
    """The store for a run's SOURCE: a path, a URL, an xarray object or a Zarr store object."""
    if isinstance(source, Store):
        return source
    if not isinstance(source, str | os.PathLike):
        return _of_object(source)
    location = os.fspath(source)
    if _WEB.match(location):
        from vigpipe.io.zarr.places.web import open_web

        return open_web(location)
    store = open_store(location)
    folder, name = store.split()
    if not (name.lower().endswith(".zip") and folder.stat(name)):
        return store

    from vigpipe.io.zarr.places.zipped import open_zip

    return open_zip(folder, name)


def _of_object(source: Any) -> Store:
    import xarray
    import zarr
    from zarr.abc.store import Store as ZarrStore
    from zarr.storage import LocalStore, StorePath, ZipStore

    from vigpipe.io.zarr.places.foreign import Foreign
    from vigpipe.io.zarr.places.in_memory import InMemory
    from vigpipe.io.zarr.places.view import View

    if isinstance(source, xarray.DataArray | xarray.Dataset | xarray.DataTree):
        return View(InMemory(source))
    if isinstance(source, zarr.Group | zarr.Array):
        source = source.store_path
    store, path = (source.store, source.path) if isinstance(source, StorePath) else (source, "")
    if isinstance(store, LocalStore):
        return open_store(os.fspath(store.root)).child(path)
    if isinstance(store, ZipStore):
        from vigpipe.io.zarr.places.zipped import open_zip

        return open_zip(*open_store(os.fspath(store.path)).split(), path or None)
    if isinstance(store, ZarrStore):
        return View(Foreign(store), path)
    raise VigpipeError(
        "the source must be a path, a URL, an xarray object or a Zarr store, "
        f"not {type(source).__name__}"
    )
