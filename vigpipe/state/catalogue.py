"""Write the catalogue a slab at a time, replace the last one safely, and open it.

A new catalogue is finished in `OUT/.vigpipe` before the old one is touched, and a store's root
document comes last and goes first. So at every moment one of the two is complete, or neither opens.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

from vigpipe.errors import VigpipeError
from vigpipe.storage import Store
from vigpipe.storage.base import OWN_FOLDER

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
NAME = "catalogue.zarr"
_STAGED = f"{OWN_FOLDER}/next-catalogue"
_ROOT = "zarr.json"
_ROWS_A_CHUNK = 4096


@dataclass(frozen=True)
class Column:
    name: str
    dtype: str
    """NumPy's name for it. `T` is text."""
    meaning: str
    units: str = ""
    dims: tuple[str, ...] = ()
    """Beyond its table's own."""


class CatalogueWriter:
    def __init__(self, out: Store, sizes: Mapping[str, int]) -> None:
        """`sizes` are those of the dimensions that columns have beyond their table's."""
        settle(out)
        self._out, self._staged, self._sizes = out, out.child(_STAGED), sizes
        self._members: dict[str, Any] = {}
        self._content = hashlib.blake2b(digest_size=10)

    def add(
        self, dim: str, columns: Sequence[Column], rows: Iterable[Mapping[str, Any]], count: int
    ) -> None:
        """A table of `count` rows along `dim`."""
        import numpy as np

        from vigpipe.arrays.encoding import encode_chunks, new_header

        step, headers = max(min(count, _ROWS_A_CHUNK), 1), {}
        for column in columns:
            rest = tuple(self._sizes[name] for name in column.dims)
            attributes = {"long_name": column.meaning} | (
                {"units": column.units} if column.units else {}
            )
            dims, dtype = [dim, *column.dims], np.dtype(column.dtype)
            headers[column.name] = new_header(
                (count, *rest), (step, *rest), dtype, dims, attributes
            )
        rows = iter(rows)
        for start in range(0, count, step):
            slab = list(islice(rows, step))
            for name, header in headers.items():
                values = np.array([row[name] for row in slab], header.dtype)
                corner = (start,) + (0,) * (values.ndim - 1)
                for key, data in encode_chunks(header, corner, values):
                    self._put(f"{name}/{key}", data)
        for name, header in headers.items():
            self._members[name] = header.node.files()[_ROOT]
            self._put(f"{name}/{_ROOT}", json.dumps(self._members[name]).encode())

    def commit(self, attributes: Mapping[str, Any]) -> None:
        stamp = {"format_version": FORMAT, "content_digest": self._content.hexdigest()}
        root = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {**attributes, **stamp},
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": self._members,
            },
        }
        self._out.sync()
        self._staged.write(_ROOT, json.dumps(root).encode(), durable=True)
        settle(self._out)

    def _put(self, key: str, data: bytes) -> None:
        self._content.update(data)
        self._staged.write(key, data)


def settle(out: Store) -> None:
    """Put a finished new catalogue in its place, and drop an unfinished one."""
    staged, final = out.child(_STAGED), out.child(NAME)
    root = staged.read_if_present(_ROOT)
    if root is not None and root != final.read_if_present(_ROOT):
        final.delete(_ROOT)
        out.delete_tree(NAME)
        for found in staged.list():
            if found.key != _ROOT:
                final.write(found.key, staged.read(found.key))
        out.sync()
        final.write(_ROOT, root, durable=True)
    staged.delete(_ROOT)
    out.delete_tree(_STAGED)


def find_catalogue(place: Store) -> tuple[Store, bytes] | None:
    """The last complete catalogue in an OUT, or `place` if it is one, with its root document."""
    # The final one is looked for twice, in case a run has just moved the staged one there.
    for store in place.child(NAME), place.child(_STAGED), place.child(NAME), place:
        root = store.read_if_present(_ROOT)
        if root is not None and b'"content_digest"' in root:
            return store, root
    return None


def read_catalogue(place: Store) -> "Dataset":
    """Loaded whole, so that a later run cannot change it under the reader."""
    import xarray

    from vigpipe.arrays.adapter import ReadOnlyAdapter

    while found := find_catalogue(place):
        store, root = found
        if json.loads(root)["attributes"]["format_version"] > FORMAT:
            raise VigpipeError(f"{store.location} was written by a newer vigpipe")
        try:
            catalogue = xarray.open_zarr(ReadOnlyAdapter(store), chunks=None, zarr_format=3).load()
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            if store.read_if_present(_ROOT) == root:
                raise VigpipeError(f"{store.location} is damaged: {error}") from error
        else:
            if store.read_if_present(_ROOT) == root:
                return catalogue
    raise VigpipeError(f"{place.location} holds no complete catalogue; no run there has finished")
