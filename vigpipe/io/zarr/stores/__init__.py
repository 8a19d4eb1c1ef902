"""Sources that are not a folder or a bucket, each shown as a `Store` that can be read."""

import os
import re
from typing import Any

from vigpipe.errors import VigpipeError
from vigpipe.storage import Store, open_store

_WEB = re.compile("https?://", re.IGNORECASE)


def open_origin(source: Any) -> Store:
    """The store for a run's SOURCE: a path, a URL, an array, an xarray object or a Zarr store."""
    if isinstance(source, Store):
        return source
    if not isinstance(source, str | os.PathLike):
        return _of_object(source)
    location = os.fspath(source)
    if _WEB.match(location):
        from vigpipe.io.zarr.stores.web import open_web

        return open_web(location)
    store = open_store(location)
    folder, name = store.split()
    if not (name.lower().endswith(".zip") and folder.stat(name)):
        return store

    from vigpipe.io.zarr.stores.zipped import open_zip

    return open_zip(folder, name)


def _of_object(source: Any) -> Store:
    import xarray
    import zarr
    from zarr.abc.store import Store as ZarrStore
    from zarr.storage import LocalStore, StorePath, ZipStore

    from vigpipe.io.zarr.stores.foreign import ForeignStore
    from vigpipe.io.zarr.stores.labelled import open_xarray
    from vigpipe.io.zarr.stores.zipped import open_zip

    if isinstance(source, xarray.DataArray | xarray.Dataset | xarray.DataTree):
        return open_xarray(source)
    if isinstance(source, zarr.Group | zarr.Array):
        source = source.store_path
    store, path = (source.store, source.path) if isinstance(source, StorePath) else (source, "")
    if isinstance(store, LocalStore):
        return open_store(os.fspath(store.root)).child(path)
    if isinstance(store, ZipStore):
        return open_zip(*open_store(os.fspath(store.path)).split(), path or None)
    if isinstance(store, ZarrStore):
        # Its own description may hold a secret, or an address that differs in each process.
        return ForeignStore(f"<{type(store).__name__}>", store, path, prefix=path)
    if hasattr(source, "shape") and hasattr(source, "dtype"):
        return open_xarray(xarray.DataArray(source))
    raise VigpipeError(
        "the source must be a path, a URL, an array, an xarray object or a Zarr store, "
        f"not {type(source).__name__}"
    )
