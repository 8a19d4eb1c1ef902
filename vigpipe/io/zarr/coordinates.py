"""Between what is known of frames and the coordinates along `image` that hold it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from math import isfinite, nan
from typing import Any

import numpy as np

from vigpipe.io.frames import Frame, Tags
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.grid import Box
from vigpipe.io.zarr.tables import Column
from vigpipe.io.zarr.values import values_of

_TAGS = {field.name: type(field.default) for field in fields(Tags)}
_LEVELS = ("black_level", "white_level")
_OF_THE_FRAME = {"transfer": str, "alpha": bool, "keep_because": str, "stack": str}

KINDS: dict[str, type] = {
    "path": str,
    **_TAGS,
    **dict.fromkeys(_LEVELS, float),
    **_OF_THE_FRAME,
    "no_data": str,
    "band_index": float,
}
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
        "no_data": " ".join(map(str, frame.no_data)),
        "band_index": nan if frame.channel is None else frame.channel,
    }


def with_row(frame: Frame, row: Mapping[str, Any]) -> Frame:
    """The frame, with what the row knows of it."""
    known = {name: value for name, value in row.items() if value is not None}
    tags = replace(frame.tags, **{name: known.pop(name) for name in _TAGS if name in known})
    if "no_data" in known:
        known["no_data"] = tuple(map(float, known["no_data"].split()))
    if "band_index" in known:
        known["channel"] = int(known.pop("band_index"))
    return replace(frame, name=known.pop("path", frame.name), tags=tags, **known)


class Coordinate:
    """An array that lies along some of the axes that count a stack's planes, or along none."""

    def __init__(
        self, array: Array, counting: Sequence[str], decode: Callable[[Any, Array], np.ndarray]
    ) -> None:
        self.array, self._decode = array, decode
        self._along = [counting.index(dim) for dim in array.dims]
        self._latest: tuple[Box, np.ndarray] | None = None

    def over(self, block: Box) -> np.ndarray:
        """Its value for each plane of a block, in C order."""
        box, latest = tuple(block[axis] for axis in self._along), self._latest
        # Blocks come in order, so the chunks that one needs are kept for the next.
        if latest is None or grid.overlap(box, latest[0]) != box:
            steps = self.array.chunks
            cells = zip(map(grid.covering, box, steps), steps, strict=True)
            around = tuple(range(span.start * step, span.stop * step) for span, step in cells)
            around = grid.overlap(around, grid.whole(self.array.shape))
            latest = self._latest = around, self._decode(self.array.read(around), self.array)
        values = latest[1][grid.slices(box, latest[0])] if box else latest[1]
        others = [axis for axis in range(len(block)) if axis not in self._along]
        values = np.expand_dims(values.transpose(np.argsort(self._along).tolist()), others)
        return np.broadcast_to(values, [len(span) for span in block]).ravel()


def rows_of(coordinates: Mapping[str, Coordinate], block: Box) -> list[dict[str, Any]]:
    """For each plane of a block, its values of these `KINDS`, with None for unknown."""
    columns = [
        [_convert(name, value) for value in each.over(block).tolist()]
        for name, each in coordinates.items()
    ]
    rows = zip(*columns, strict=True) if columns else [()] * grid.size(block)
    return [dict(zip(coordinates, row, strict=True)) for row in rows]


def read_labels(array: Array) -> list[str]:
    """A coordinate's values as text."""
    return [_convert("band", each) or "" for each in unpacked(array.read(), array).tolist()]


def unpacked(stored: np.ndarray, array: Array) -> np.ndarray:
    """Numbers as xarray would show them, with None where it would mask."""
    if stored.dtype.kind not in "iuf":
        return stored
    meaning, attributes = values_of(array), array.node.attributes
    stored = stored.view(meaning.dtype)
    # Through text, a float32 of 2.8 stays 2.8.
    is_short = stored.dtype.kind == "f" and stored.dtype.itemsize < 8
    values = stored.astype(str).astype(float) if is_short else stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        scaled = values * float(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
        values = scaled.round(6)
    return np.where(np.isin(stored, meaning.no_data), np.array(None), values)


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
    return number if name in (*_LEVELS, "band_index") or (isfinite(number) and number > 0) else None
