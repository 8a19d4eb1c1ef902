"""Where the fields of a mosaic lie, from the `FOV_ROI_table` that Fractal and ngio write."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vigpipe.errors import ImageError, OutageError, UnavailableError
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Node, read_listed_node, read_node
from vigpipe.io.zarr.grid import Box, Index
from vigpipe.storage.base import Store, checked, join

TABLE = "tables/FOV_ROI_table"
_CORNER = ("y_micrometer", "x_micrometer")
_SIZE = ("len_y_micrometer", "len_x_micrometer")
_ROUNDING_PX = 2
"""A corner and a size in float32 micrometres can each round to the next pixel."""


class UnusableTableError(Exception):
    """The message goes on from `its table of fields`."""


def read_fields(
    image: Array, group: str, pixel_um: Sequence[float], plane: Index
) -> tuple[Box, ...]:
    """Empty if the image's group has no such table, or one field fills the plane."""
    store, path = image.store, join(group, TABLE)
    node = read_listed_node(store, path, image.node.zarr_format)
    if node is None:
        return ()
    try:
        columns = _columns(store, path, node)
        corners, sizes = (
            np.array([columns[name] for name in names], float).T for names in (_CORNER, _SIZE)
        )
    except KeyError as error:
        raise UnusableTableError(f"has no {error}") from None
    except UnavailableError as error:
        raise OutageError(f"{store.location}: {error}") from error
    except (ImageError, ValueError, TypeError, IndexError, OSError, csv.Error) as error:
        raise UnusableTableError(f"cannot be read: {error}") from None
    with np.errstate(all="ignore"):
        corners, sizes = np.rint(corners / pixel_um), np.rint(sizes / pixel_um)
    if not len(corners) or not np.isfinite([corners, sizes]).all() or (sizes < 1).any():
        raise UnusableTableError("is empty, or has a field of no size")
    if not _fit(corners, sizes, plane):
        corners -= corners.min(axis=0)  # early tables count from the stage's origin
    if not _fit(corners, sizes, plane):
        raise UnusableTableError(f"reaches beyond its {plane[1]} × {plane[0]} pixels")
    # Fields keep their size, on which their group depends, and move in from the edge.
    sizes = np.minimum(sizes, plane)
    corners = np.clip(corners, 0, np.subtract(plane, sizes))
    spans = zip(corners.astype(int).tolist(), (corners + sizes).astype(int).tolist(), strict=True)
    fields = tuple(dict.fromkeys(tuple(map(range, first, beyond)) for first, beyond in spans))
    return () if fields == (grid.whole(plane),) else fields


def _fit(corners: np.ndarray, sizes: np.ndarray, plane: Index) -> bool:
    return bool(corners.min() >= -_ROUNDING_PX and (corners + sizes - plane).max() <= _ROUNDING_PX)


def _columns(store: Store, path: str, node: Node) -> Mapping[str, Any]:
    """From any of ngio's four backends."""

    def member(name: str) -> Node:
        if (found := read_node(store, join(path, name))) is None:
            raise KeyError(name)
        return found

    def values(name: str) -> np.ndarray:
        """An element of AnnData, in any of the encodings that a column can have."""
        if (found := member(name)).is_array:
            return Array(store, join(path, name), found).read()
        encoding = str(found.attributes.get("encoding-type"))
        if encoding == "categorical":
            read, unknown = values(f"{name}/categories"), (codes := values(f"{name}/codes")) < 0
            read = read[codes]
        elif encoding.startswith("nullable"):
            read, unknown = values(f"{name}/values"), values(f"{name}/mask")
        else:
            raise ValueError(f"{name} is not a dense array")
        return np.where(unknown, np.array(None), read.astype(object))

    backend = str(node.attributes.get("backend", "anndata"))
    if "csv" in backend:
        return _csv_columns(store.read_if_present(join(path, "table.csv")) or b"")
    if "json" in backend:
        table = node.attributes.get("table") or member("table").attributes
        return {name: _listed(table[name]) for name in (*_CORNER, *_SIZE)}
    if "parquet" in backend:
        return _parquet_columns(store.read_if_present(join(path, "table.parquet")) or b"")
    # AnnData keeps floats in the matrix X, with their names along `var`, and integers in `obs`.
    names = values(f"var/{checked(str(member('var').attributes.get('_index', '_index')))}")
    columns = dict(zip(map(str, names.tolist()), values("X").T, strict=True)) if names.size else {}
    return columns | {n: values(f"obs/{n}") for n in (*_CORNER, *_SIZE) if n not in columns}


def _parquet_columns(data: bytes) -> dict[str, Any]:
    import pandas

    try:
        return dict(pandas.read_parquet(io.BytesIO(data)).items())
    except ImportError:
        raise ValueError("it is in Parquet; install pyarrow to read it") from None


def _csv_columns(data: bytes) -> dict[str, tuple[str, ...]]:
    lines = [line for line in data.decode("utf-8-sig").splitlines() if line.strip(" ,;\t")]
    separator = max(",;\t", key="".join(lines[:1]).count)
    columns = zip(*csv.reader(lines, delimiter=separator), strict=False)
    return {column[0].strip().lower(): column[1:] for column in columns}


def _listed(column: Any) -> list[Any]:
    return list(column.values() if isinstance(column, dict) else column)
