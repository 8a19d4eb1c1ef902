"""An xarray object, lazy or not. Its large variables are sliced where they are.

xarray writes the metadata and the small variables into memory, for the output to be made from.
"""

import json
import logging
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from zarr.storage import MemoryStore

from vigpipe.errors import StorageError, VigpipeError
from vigpipe.io.checksums import checksum
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Json, Node
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.io.zarr.stores.foreign import ForeignStore
from vigpipe.optics.arrays import Pixels
from vigpipe.storage.base import Store, Stored, join
from vigpipe.storage.overlap import overlapped

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, DataTree, Variable

_CHUNK_BYTES = 8 * 2**20
_MOST_A_CHUNK = 256
_CHUNKS_AT_ONCE = 4
_TOKEN = re.compile(r"-[0-9a-f]{32}$")
_MEANING = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_MEANING |= {"units", "calendar", "coordinates", "grid_mapping"}
"""The keys of an encoding that say what values mean. The rest describe some earlier file."""


@dataclass(frozen=True, repr=False, eq=False)
class _XarrayStore(ForeignStore):
    variables: Mapping[str, "Variable"] = field(default_factory=dict)
    """The large ones by path, of which the store has only the metadata."""

    @property
    def is_remote(self) -> bool:
        return False


class _Variable(Array):
    """Only its values can tell a change, so listing computes every chunk for its version."""

    store: _XarrayStore

    def read(self, box: Box | None = None) -> Pixels:
        # A copy, since a correction overwrites its input.
        return np.array(self._stored(box or grid.whole(self.shape)), self.dtype)

    def listing(self, box: Box | None = None) -> Iterator[tuple[Index, Stored]]:
        def described(index: Index) -> tuple[Index, Stored]:
            values = np.ascontiguousarray(self._stored(grid.cell_box(index, self.chunks)))
            return index, Stored(self.key(index), values.nbytes, checksum(values.data))

        found = overlapped(described, self.indices(box), _CHUNKS_AT_ONCE)
        return found if box else iter(self.store.once(self.path, lambda: list(found)))

    def _stored(self, box: Box) -> np.ndarray:
        from xarray.conventions import encode_cf_variable

        try:
            # The caller is a Dask task already, and must not wait for others.
            part = self.store.variables[self.path][grid.slices(box)].compute(scheduler="sync")
        except Exception as error:  # the user's own code, or another library's
            raise StorageError(f"cannot compute {self.location}: {error!r}") from error
        return encode_cf_variable(part).values


def variables_of(store: Store) -> Mapping[str, "Variable"]:
    """By path, the arrays that have values but no stored chunks."""
    return store.variables if isinstance(store, _XarrayStore) else {}


def open_array(store: Store, path: str, node: Node) -> Array:
    return (_Variable if path in variables_of(store) else Array)(store, path, node)


def open_xarray(source: "DataArray | Dataset | DataTree") -> Store:
    import xarray

    name, memory = f"<xarray.{type(source).__name__}>", MemoryStore()
    variables: dict[str, Variable] = {}
    if isinstance(source, xarray.DataArray):
        # xarray takes Dask's token for a name, and that changes as the array grows.
        is_nameless = source.name is None or _TOKEN.search(str(source.name))
        source = source.to_dataset(name="images" if is_nameless else str(source.name))
    try:
        tree = source if isinstance(source, xarray.DataTree) else xarray.DataTree(source)
        for node in tree.subtree:
            group = "" if node is tree else node.relative_to(tree)
            dataset, large = _split(node.to_dataset(inherit=node is tree))
            variables |= {join(group, each): variable for each, variable in large.items()}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of a store that the user never asked for
                options: Any = {"group": group or None, "mode": "a", "zarr_format": 3}
                dataset.to_zarr(memory, compute=False, consolidated=True, **options)
    except (ValueError, TypeError) as error:
        raise VigpipeError(f"{name} cannot be stored as Zarr: {error}") from error
    return _XarrayStore(name, memory, variables=variables)


def _split(dataset: "Dataset") -> tuple["Dataset", dict[str, "Variable"]]:
    """Its arrays of numbers are taken out, and ones that are never computed take their place."""
    import dask.array

    indexes = dataset.indexes
    stacked = [dim for dim in dataset.dims if dim in indexes and indexes[dim].nlevels > 1]
    dataset = dataset.reset_index(stacked).copy()  # Zarr holds a MultiIndex only as its levels
    dataset.attrs, large = _as_json(dataset.attrs), {}
    for name, variable in list(dataset.variables.items()):
        encoding = {key: value for key, value in variable.encoding.items() if key in _MEANING}
        if "dtype" in encoding and np.dtype(encoding["dtype"]).kind not in "iuf":
            del encoding["dtype"]
        variable.attrs, variable.encoding = _as_json(variable.attrs), encoding
        if variable.ndim >= 2 and variable.dtype.kind in "iuf" and variable.size:
            large[str(name)], chunks = variable, _even_chunks(variable)
            empty = dask.array.empty(variable.shape, dtype=variable.dtype, chunks=chunks)
            dataset[name] = variable.copy(data=empty)
            dataset.variables[name].encoding = encoding | {"chunks": chunks, "compressors": None}
        elif variable.chunks is not None:
            dataset[name] = variable.compute()
    return dataset, large


def _as_json(attributes: Mapping[Any, Any]) -> Json:
    """Readers such as bioio keep their metadata objects among the attributes."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
        if isinstance(value, date | timedelta | os.PathLike):
            return str(value)
        raise TypeError

    kept = {}
    for name, value in attributes.items():
        try:
            kept[str(name)] = json.loads(json.dumps(value, default=plain))
        except (TypeError, ValueError):
            warning = "The output will lack the attribute %r, since Zarr cannot store a %s."
            logging.getLogger("vigpipe").warning(warning, name, type(value).__name__)
    return kept


def _even_chunks(variable: "Variable") -> Index:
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
