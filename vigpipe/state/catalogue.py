"""Write the catalogue a slab at a time, replace the last one safely, and open it.

A new catalogue is finished in `OUT/.vigpipe` before the old one is touched, and a store's root
document comes last and goes first. So at every moment one of the two is complete, or neither opens.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from vigpipe.arrays.documents import Node
from vigpipe.arrays.tables import Column, write_table
from vigpipe.errors import VigpipeError
from vigpipe.storage import Store
from vigpipe.storage.base import OWN_FOLDER

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
NAME = "catalogue.zarr"
_STAGED = f"{OWN_FOLDER}/next-catalogue"
_ROOT = "zarr.json"


class CatalogueWriter:
    def __init__(self, out: Store, sizes: Mapping[str, int]) -> None:
        """`sizes` are those of the dimensions that columns have beyond their table's."""
        settle(out)
        self._out, self._staged, self._sizes = out, out.child(_STAGED), sizes
        self._columns: dict[str, Node] = {}
        self._content = hashlib.blake2b(digest_size=10)

    def add(
        self, dim: str, columns: Sequence[Column], rows: Iterable[Mapping[str, Any]], count: int
    ) -> None:
        """A table of `count` rows along `dim`."""
        self._columns |= write_table(dim, columns, rows, {**self._sizes, dim: count}, self._put)

    def commit(self, attributes: Mapping[str, Any]) -> None:
        from vigpipe.arrays.hierarchy import documents_of, new_group

        self._put(documents_of(self._columns, consolidated=[]))
        stamp = {"format_version": FORMAT, "content_digest": self._content.hexdigest()}
        nodes = {"": new_group({**attributes, **stamp}), **self._columns}
        root = documents_of(nodes, consolidated=[""])[_ROOT]
        self._out.sync()
        self._staged.write(_ROOT, root, durable=True)
        settle(self._out)

    def _put(self, objects: Mapping[str, bytes]) -> None:
        for data in objects.values():
            self._content.update(data)
        self._staged.write_many(objects.items())


def settle(out: Store) -> None:
    """Put a finished new catalogue in its place, and drop an unfinished one."""
    staged, final = out.child(_STAGED), out.child(NAME)
    root = staged.read_if_present(_ROOT)
    if root is not None and root != final.read_if_present(_ROOT):
        final.delete(_ROOT)
        out.delete_tree(NAME)
        keys = [found.key for found in staged.list() if found.key != _ROOT]
        final.write_many(zip(keys, staged.map(staged.read, keys), strict=True))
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
