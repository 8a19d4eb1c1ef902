"""An xarray object, lazy or not, as the Zarr store that xarray would write.

xarray writes the metadata and the small variables into memory. A chunk of a large variable is
computed when it is asked for.
"""

import json
import re
import warnings
from collections.abc import Iterable
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import xarray
from zarr.storage import MemoryStore

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.documents import Node
from vigpipe.io.zarr.grid import Index
from vigpipe.io.zarr.header import Header, header_of
from vigpipe.io.zarr.places.view import Objects, by_content, names_among
from vigpipe.storage.base import Stored, join
from vigpipe.storage.overlap import overlapped

_CHUNK_BYTES = 8 * 2**20
_MOST_A_CHUNK = 256
_CHUNKS_AT_ONCE = 4
_TOKEN = re.compile(r"-[0-9a-f]{32}$")
_MEANING = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_MEANING |= {"units", "calendar", "coordinates", "grid_mapping"}
"""The keys of an encoding that say what values mean. The rest describe some earlier file."""


class InMemory(Objects):
    """Only its values can tell a change, so listing computes every chunk for its version."""

    def __init__(self, source: xarray.DataArray | xarray.Dataset | xarray.DataTree) -> None:
        self.location = f"<xarray.{type(source).__name__}>"
        self._lazy: dict[str, tuple[Header, xarray.Variable]] = {}
        self._listed: dict[str, list[Stored]] = {}
        if isinstance(source, xarray.DataArray):
            # xarray takes Dask's token for a name, and that changes as the array grows.
            is_nameless = source.name is None or _TOKEN.search(str(source.name))
            source = source.to_dataset(name="images" if is_nameless else str(source.name))
        try:
            tree = source if isinstance(source, xarray.DataTree) else xarray.DataTree(source)
            groups = {
                node.relative_to(tree) if node is not tree else "": _prepared(
                    node.to_dataset(inherit=node is tree)
                )
                for node in tree.subtree
            }
            self._written = _written(groups)
        except (ValueError, TypeError) as error:
            raise VigpipeError(f"{self.location} cannot be stored as Zarr: {error}") from error
        for group, dataset in groups.items():
            for name, variable in dataset.variables.items():
                if variable.chunks is not None:
                    path = join(group, str(name))
                    node = Node.of({"zarr.json": json.loads(self._written[f"{path}/zarr.json"])})
                    self._lazy[path] = header_of(node), variable

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_listed": {}}

    def fetch(self, key: str) -> bytes | None:
        path, _, name = key.rpartition("/c/")
        if key in self._written or path not in self._lazy:
            return self._written.get(key)
        index = self._lazy[path][0].index(f"c/{name}")
        return None if index is None else self._chunk(path, index)

    def under(self, folder: str) -> Iterable[Stored]:
        start = f"{folder}/" if folder else ""
        small = [by_content(k, data) for k, data in self._written.items() if k.startswith(start)]
        paths = [path for path in self._lazy if f"{path}/".startswith(start)]
        return chain(small, *map(self._chunks, paths))

    def names(self, folder: str) -> Iterable[str]:
        return names_among(self._written, folder)

    def _chunks(self, path: str) -> list[Stored]:
        header = self._lazy[path][0]

        def described(index: Index) -> Stored:
            return by_content(join(path, header.key(index)), self._chunk(path, index))

        if path not in self._listed:
            indices = grid.cells_under(grid.whole(header.shape), header.chunks)
            self._listed[path] = list(overlapped(described, indices, _CHUNKS_AT_ONCE))
        return self._listed[path]

    def _chunk(self, path: str, index: Index) -> bytes:
        header, variable = self._lazy[path]
        part = variable[grid.slices(grid.cell_box(index, header.chunks))]
        try:
            # The caller is a Dask task already, and must not wait for others.
            part = part.compute(scheduler="synchronous")
        except Exception as error:  # the user's own code, or another library's
            raise StorageError(f"cannot compute {path} of {self.location}: {error!r}") from error
        chunk = header.blank(header.chunks)
        chunk[grid.slices(grid.whole(part.shape))] = xarray.conventions.encode_cf_variable(
            part
        ).data
        return chunk.tobytes()


def _prepared(dataset: xarray.Dataset) -> xarray.Dataset:
    """Arrays of numbers are lazy, in even chunks with no codec. All else is in memory."""
    stacked = [
        dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1
    ]
    dataset = dataset.reset_index(stacked).copy()  # Zarr holds a MultiIndex only as its levels
    for name, variable in list(dataset.variables.items()):
        encoding = {key: value for key, value in variable.encoding.items() if key in _MEANING}
        if "dtype" in encoding and np.dtype(encoding["dtype"]).kind not in "iuf":
            del encoding["dtype"]
        if variable.ndim >= 2 and variable.dtype.kind in "iuf" and variable.size:
            chunks = _even_chunks(variable)
            variable = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
            dataset[name] = variable
            encoding |= {"chunks": chunks, "compressors": None}
        elif variable.chunks is not None:
            dataset[name] = variable.compute()
        dataset.variables[name].encoding = encoding
    return dataset


def _even_chunks(variable: xarray.Variable) -> Index:
    """Its own if it has any. Else whole along the last axes, and the same however it grows."""
    if variable.chunks is not None:
        return tuple(map(max, variable.chunks))
    chunks = list(variable.shape)
    planes = 3 if variable.ndim > 2 and chunks[-1] <= 4 else 2
    for axis in range(variable.ndim - planes):
        fitting = _CHUNK_BYTES // (prod(chunks[axis + 1 :]) * variable.dtype.itemsize)
        if fitting or axis == variable.ndim - planes - 1:
            chunks[axis] = min(max(fitting, 1), _MOST_A_CHUNK)
            break
        chunks[axis] = 1
    return tuple(chunks)


def _written(groups: dict[str, xarray.Dataset]) -> dict[str, bytes]:
    objects: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a store that the user never asked for
        for group, dataset in groups.items():
            options: Any = {"group": group or None, "mode": "a", "zarr_format": 3}
            dataset.to_zarr(MemoryStore(objects), compute=False, consolidated=True, **options)
    return {key: data.to_bytes() for key, data in objects.items()}
