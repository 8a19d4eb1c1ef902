"""Between what is known of frames and the coordinates along `image` that hold it."""

from collections.abc import Mapping
from dataclasses import fields, replace
from math import isfinite, nan
from typing import Any

import numpy as np

from vigpipe.arrays.decoding import Array
from vigpipe.arrays.tables import Column
from vigpipe.images.frames import Frame, Tags

_TAGS = {field.name: type(field.default) for field in fields(Tags)}
_LEVELS = ("black_level", "white_level")
_OF_THE_FRAME = {"transfer": str, "alpha": bool, "keep_because": str, "stack": str}

KINDS: dict[str, type] = {"path": str, **_TAGS, **dict.fromkeys(_LEVELS, float), **_OF_THE_FRAME}
"""Every coordinate of a store made from files."""

IN_ANY_STORE = ("path", "make", "camera", "serial", "lens", "focal_length", "aperture", "band")
"""The rest, such as `time` or `crop`, could mean something else in another's store."""

_DTYPES = {str: "T", float: "float64", bool: "bool"}
COLUMNS = [
    Column(name, _DTYPES[kind], units="mm" if name.startswith("focal_length") else "")
    for name, kind in KINDS.items()
]


def to_row(frame: Frame) -> dict[str, Any]:
    """A value for each of `KINDS`."""
    return {
        "path": frame.name,
        **{name: getattr(frame.tags, name) for name in _TAGS},
        **{name: nan if (level := getattr(frame, name)) is None else level for name in _LEVELS},
        **{name: getattr(frame, name) for name in _OF_THE_FRAME},
    }


def with_row(frame: Frame, row: Mapping[str, Any]) -> Frame:
    """The frame, with what the row knows of it."""
    known = {name: value for name, value in row.items() if value is not None}
    tags = replace(frame.tags, **{name: known.pop(name) for name in _TAGS if name in known})
    return replace(frame, name=known.pop("path", frame.name), tags=tags, **known)


def read_rows(coordinates: Mapping[str, Array], span: range) -> list[dict[str, Any]]:
    """For each image in a range its value of each coordinate, with None for unknown."""
    columns = {name: _read_column(name, array, span) for name, array in coordinates.items()}
    return [{name: column[at] for name, column in columns.items()} for at in range(len(span))]


def _read_column(name: str, array: Array, span: range) -> list[Any]:
    is_scalar = not array.header.shape
    values = np.atleast_1d(array.read(() if is_scalar else (span,)))
    if values.dtype.kind in "iuf":
        values = _unpacked(values, array)
    column = [_convert(name, value) for value in values.tolist()]
    return column * len(span) if is_scalar else column


def _unpacked(stored: np.ndarray, array: Array) -> np.ndarray:
    """Numbers as xarray would show them, with None where it would mask."""
    header, attributes = array.header, array.header.node.attributes
    # Through text, a float32 of 2.8 stays 2.8.
    is_short = stored.dtype.kind == "f" and stored.dtype.itemsize < 8
    values = stored.astype(str).astype(float) if is_short else stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        scaled = values * float(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
        values = scaled.round(6)
    return np.where(stored == header.blank, np.array(None), values)


def _convert(name: str, value: Any) -> Any:
    if value is None or (isinstance(value, float) and not isfinite(value)):
        return None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if KINDS[name] is str:
        return (f"{value:.15g}" if isinstance(value, float) else str(value)) or None
    if KINDS[name] is bool:
        return bool(value) or None
    try:
        number = float(value)
    except ValueError:
        return None
    return number if name in _LEVELS or (isfinite(number) and number > 0) else None
