"""Rows as Zarr arrays along one dimension, written a slab at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from vigpipe.arrays.documents import Node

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
    # Imported here, since a rerun with nothing new need not wait for them.
    import numpy as np

    from vigpipe.arrays.codecs import COMPRESSORS
    from vigpipe.arrays.hierarchy import Draft

    step, drafts = max(min(sizes[dim], ROWS_A_CHUNK), 1), {}
    for column in columns:
        rest = [sizes[name] for name in column.dims]
        attributes = {"long_name": column.meaning, "units": column.units}
        drafts[column.name] = Draft(
            shape=(sizes[dim], *rest),
            chunks=(step, *rest),
            dtype=np.dtype(column.dtype),
            dimension_names=[dim, *column.dims],
            attributes={name: text for name, text in attributes.items() if text},
            compressors=COMPRESSORS["lz4"][3],
            chunk_key_encoding={"name": "default", "separator": "."},
        )
    rows = iter(rows)
    for start in range(0, sizes[dim], step):
        slab = list(islice(rows, step))
        chunks: dict[str, bytes] = {}
        for name, draft in drafts.items():
            values = np.array([row[name] for row in slab], draft.array.dtype)
            draft.array[start : start + step] = values
            chunks |= {f"{name}/{key}": data for key, data in draft.take()}
        put(chunks)
    return {name: draft.node for name, draft in drafts.items()}
