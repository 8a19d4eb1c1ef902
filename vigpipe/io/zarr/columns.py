"""The coordinates of a source's frames, such as well, time and channel, as columns of a table."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from vigpipe.errors import ImageError, OutageError, UnavailableError
from vigpipe.io.checksums import checksum
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.coordinates import Coordinate, unpacked
from vigpipe.io.zarr.grid import Box
from vigpipe.io.zarr.stack import Stack
from vigpipe.io.zarr.tables import Column

if TYPE_CHECKING:
    from vigpipe.io.zarr.source import ZarrSource

TIMES = "nanoseconds since 1970-01-01"
"""The units of a column of times, by which xarray knows it for one."""


class SourceColumns:
    """An unknown value is NaN, NaT, empty text or, among whole numbers, -1."""

    def __init__(self, source: "ZarrSource") -> None:
        self._source = source

    @cached_property
    def version(self) -> str:
        """Changes when a value may have. Empty if all values follow from the frames' names."""
        arrays = (each for stack in self._source.stacks.values() for each in stack.labels.values())
        stored = [(a.node, sorted(repr(found) for _, found in a.listing())) for a in arrays]
        return checksum(repr(stored).encode()) if stored else ""

    def columns(self, taken: Collection[str]) -> dict[str, Column]:
        """By the source's names. One that the table has `taken` gets `source_` before it."""
        columns, used = {}, {name.lower() for name in taken}
        for name, column in self._columns.items():
            own = re.sub(r"\W", "_", name)
            while not own or own.lower() in used:
                own = f"source_{own}"
            columns[name] = replace(column, name=own)
            used.add(own.lower())
        return columns

    def values(self, path: str, count: int) -> dict[str, list[Any]]:
        """For each of an entry's `count` frames."""
        found = self._source.locate(path)
        known = self._known(*found) if found else {}
        known = {name: values for name, values in known.items() if len(values) == count}
        unknown = [None] * count
        return {name: _cast(known.get(name, unknown), each) for name, each in self._columns.items()}

    def _known(self, stack: Stack, block: Box) -> dict[str, list[Any]]:
        positions, axes = list(product(*block)), stack.axes
        known: dict[str, list[Any]] = {k: [v] * len(positions) for k, v in stack.place.items()}
        if len(block) > 1 or stack.ome_dims:
            for at, name in enumerate(axes.counted(stack.dims)):
                known[name] = [position[at] for position in positions]
        if stack.ome_dims and axes.band is not None:
            known["channel"] = [stack.bands[index] for index in known.pop(stack.dims[axes.band])]
        for name, coordinate in self._coordinates[stack.name].items():
            try:
                known[name] = list(coordinate.over(block))
            except UnavailableError as error:
                raise OutageError(f"{stack.array.store.location}: {error}") from error
            except ImageError:
                known[name] = [None] * len(positions)
        if stack.fields:
            known = {name: [v for v in each for _ in stack.fields] for name, each in known.items()}
            known["fov"] = [*range(1, len(stack.fields) + 1)] * len(positions)
        return known

    @cached_property
    def _coordinates(self) -> dict[str, dict[str, Coordinate]]:
        return {
            name: {
                label: Coordinate(array.as_listed(), stack.axes.counted(stack.dims), _decoded)
                for label, array in stack.labels.items()
            }
            for name, stack in self._source.stacks.items()
        }

    @cached_property
    def _columns(self) -> dict[str, Column]:
        """Text, where two stacks have different kinds of value under one name."""
        columns: dict[str, Column] = {}
        for stack in (each for each in self._source.stacks.values() if all(each.counts)):
            for name, values in self._known(stack, (range(1),) * len(stack.counts)).items():
                kind = "T" if isinstance(values[0], str) else "int64"
                kind, units = _kind(stack.labels[name]) if name in stack.labels else (kind, "")
                own = Column(name, kind, f"the source's coordinate {name}", units)
                if columns.setdefault(name, own) != own:
                    columns[name] = replace(own, dtype="T", units="")
        return columns


def time_as_text(value: Any, column: Column) -> str:
    """As `Tags.time` has it. Empty unless it is a time."""
    time = np.datetime64(value, "ns") if column.units == TIMES else np.datetime64("NaT")
    return "" if np.isnat(time) else str(time.astype("M8[s]"))


def _kind(array: Array) -> tuple[str, str]:
    """The dtype and the units of a coordinate's column."""
    attributes = array.node.attributes
    units, kind = str(attributes.get("units", "")), array.dtype.kind
    if _decoded(array.blank((1,)), array).dtype.kind == "M":
        return "int64", TIMES
    units = "" if " since " in units else units
    if kind in "biu" and not attributes.keys() & {"scale_factor", "add_offset", "_FillValue"}:
        return "int64", units
    return ("float64", units) if kind in "iuf" else ("T", "")


def _decoded(stored: np.ndarray, array: Array) -> np.ndarray:
    """As xarray would show them. Times that NumPy cannot hold stay numbers."""
    import xarray

    attributes, values = array.node.attributes, unpacked(stored, array)
    if " since " not in str(attributes.get("units")) or stored.dtype.kind not in "iuf":
        return values
    is_known = np.not_equal(values, np.array(None))
    numbers = np.array(np.where(is_known, values, 0).ravel().tolist())
    coding = {name: attributes[name] for name in ("units", "calendar") if name in attributes}
    try:
        coder = xarray.coders.CFDatetimeCoder(use_cftime=False)
        times = coder.decode(xarray.Variable("n", numbers, coding)).values
    except (ValueError, OverflowError):
        return values
    return np.where(is_known, times.reshape(stored.shape), np.datetime64("NaT"))


def _cast(values: Iterable[Any], column: Column) -> list[Any]:
    if column.units == TIMES:
        times = [v if isinstance(v, np.datetime64) else None for v in values]
        return np.array(times, "M8[ns]").view(np.int64).tolist()
    if column.dtype == "T":
        texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values)
        return ["" if text is None else str(text) for text in texts]
    if column.dtype == "int64":
        return [int(v) if v is not None and int(v) < 2**63 else -1 for v in values]
    return [float(v) if isinstance(v, int | float | np.number) else np.nan for v in values]
