"""Rows as Zarr arrays along one dimension, written a slab at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from vigpipe.io.zarr.documents import Node

ROWS_A_CHUNK = 4096


@dataclass(frozen=True)
class Column:
    name: str
    dtype: str
    """NumPy's name for it. `T` is text."""
    meaning: str = ""
    units: str = ""
    dims: tuple[str, ...] = ()
    """Beyond its table's own."""


class ColumnTable:
    """Columns along `dim`. A slab is the same chunk of each, and can be encoded by itself."""

    def __init__(self, dim: str, columns: Sequence[Column], sizes: Mapping[str, int]) -> None:
        # Imported here, since a rerun with nothing new need not wait for them.
        import numpy as np

        from vigpipe.io.zarr.chunks import COMPRESSORS
        from vigpipe.io.zarr.hierarchy import new_array

        self.step = slab_rows(sizes[dim])
        self.slabs = -(-sizes[dim] // self.step)
        self.nodes: dict[str, Node] = {}
        self._arrays: dict[str, Any] = {}
        self._written: dict[str, Any] = {}
        for column in columns:
            rest = [sizes[name] for name in column.dims]
            attributes = {"long_name": column.meaning, "units": column.units}
            self._arrays[column.name], self.nodes[column.name] = new_array(
                self._written,
                shape=(sizes[dim], *rest),
                chunks=(self.step, *rest),
                dtype=np.dtype(column.dtype),
                dimension_names=[dim, *column.dims],
                attributes={name: text for name, text in attributes.items() if text},
                compressors=COMPRESSORS["lz4"][3],
                chunk_key_encoding={"name": "default", "separator": "."},
            )

    def encode(self, number: int, rows: Sequence[Mapping[str, Any]]) -> dict[str, bytes]:
        """A slab's chunks, by key."""
        import numpy as np

        start, chunks = number * self.step, {}
        for name, array in self._arrays.items():
            array[start : start + len(rows)] = np.array([row[name] for row in rows], array.dtype)
            key, data = self._written.popitem()
            chunks[f"{name}/{key}"] = data.to_bytes()
        return chunks


def slab_rows(count: int) -> int:
    return max(min(count, ROWS_A_CHUNK), 1)


def write_table(
    dim: str,
    columns: Sequence[Column],
    rows: Iterable[Mapping[str, Any]],
    sizes: Mapping[str, int],
    put: Callable[[dict[str, bytes]], None],
) -> dict[str, Node]:
    """Hands each slab's chunks to `put`, by key, and returns each column's metadata.

    `sizes` are those of `dim` and of the columns' other dimensions.
    """
    table, rows = ColumnTable(dim, columns, sizes), iter(rows)
    for number in range(table.slabs):
        put(table.encode(number, list(islice(rows, table.step))))
    return table.nodes
