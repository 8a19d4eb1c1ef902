"""The Dataset that `measure` returns and `fit` takes.

Beside the variables that are there to be looked at, `measurement` holds all that a fit needs of
each image, as a row of bytes. Rows are padded to one length, so that Datasets of different cameras
can be joined, and the padding compresses away when they are stored.
"""

import io
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray

from vigpipe.checks.outliers import RINGS, ring_stops, rings_of
from vigpipe.errors import VigpipeError
from vigpipe.inference.measure import Measurement
from vigpipe.methods import METHODS
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import Encoding
from vigpipe.pipeline.sampling import sample_size

FORMAT = 1
MOST_IN_A_CHUNK = 16
"""Images. A fit reads only the chunks that hold its sample, and a chunk of rows stays small."""
USUAL_BYTES, MOST_BYTES = 2**19, 2**21
"""Of a row. The first holds four channels of cells and a preview of pure noise. The second is for
more channels, and for what the published methods keep."""


@dataclass(frozen=True)
class Conditions:
    """How an image was measured, and what its tags said."""

    method: str
    encoding: Encoding
    black_level_known: bool
    dtype: str
    shape: tuple[int, ...]
    tags: Mapping[str, Any] | None = None
    """For an image of an archive, what `run` would fit it by."""

    @property
    def sample_size(self) -> int:
        return sample_size(self.shape, self.encoding)

    @property
    def aspect(self) -> float:
        return self.tags["aspect"] if self.tags else self.shape[1] / self.shape[0]


def row_type(method: str, channels: int) -> np.dtype:
    """One image's statistics. A block of them is one array, so that Dask measures it only once."""
    length = MOST_BYTES if METHODS[method].published or channels > 4 else USUAL_BYTES
    fields = [("ring_stops", "f4", RINGS), ("mean_light", "f4"), ("measurement", "u1", length)]
    return np.dtype(fields)


def fill_row(row: Any, measurement: Measurement, conditions: Conditions) -> None:
    arrays = measurement.to_arrays()
    header = asdict(conditions) | {"format": FORMAT, "arrays": list(arrays)}
    stream = io.BytesIO()
    stream.write(json.dumps(header, default=np.generic.item).encode() + b"\n")
    for array in arrays.values():
        np.save(stream, array, allow_pickle=False)
    row["measurement"][: stream.tell()] = np.frombuffer(stream.getbuffer(), np.uint8)
    cells = measurement.cells
    rings = ring_stops(cells, rings_of(cells.grid(conditions.aspect))) if cells else np.nan
    row["ring_stops"] = rings
    row["mean_light"] = cells.brightness[cells.usable].mean() if cells else np.nan


def read_row(row: Pixels) -> tuple[Measurement, Conditions]:
    try:
        stream = io.BytesIO(row.astype(np.uint8, copy=False).tobytes())
        header = json.loads(stream.readline())
        check_format(header.pop("format"))
        arrays = {name: np.load(stream) for name in header.pop("arrays")}
    except (ValueError, EOFError, LookupError):
        raise ValueError(
            "an image's `measurement` is missing or was changed; statistics may be selected and "
            "joined, but not averaged"
        ) from None
    encoding = header["encoding"] | {"no_data": tuple(header["encoding"]["no_data"])}
    typed = {"encoding": Encoding(**encoding), "shape": tuple(header["shape"])}
    return Measurement.from_arrays(arrays), Conditions(**header | typed)


def as_dataset(
    rows: Any,
    dims: Sequence[Hashable],
    coords: Mapping[Any, Any],
    sample_sizes: Any,
    **attributes: str,
) -> xarray.Dataset:
    """`rows` is a NumPy or Dask array of a `row_type`, along `dims`."""

    def variable(values: Any, meaning: str, units: str, *inner: str) -> xarray.Variable:
        return xarray.Variable((*dims, *inner), values, {"long_name": meaning, "units": units})

    def field(name: str) -> Any:
        """A copy, since a view would keep the whole rows in memory."""
        return rows[name].copy() if isinstance(rows, np.ndarray) else rows[name].map_blocks(np.copy)

    darkness, light = "mean darkness of a ring, less the frame's", "mean light, 1 at white"
    variables = {
        "ring_stops": variable(field("ring_stops"), darkness, "stops", "ring"),
        "mean_light": variable(field("mean_light"), light, "1"),
        "sample_size": variable(np.full(rows.shape, sample_sizes), "most such in a fit", "1"),
        "measurement": variable(rows["measurement"], "what `fit` reads", "1", "byte"),
    }
    radii = {"long_name": "middle radius of the ring", "units": "half-diagonals"}
    ring = xarray.Variable("ring", (np.arange(RINGS) + 0.5) / RINGS, radii)
    attrs = {"format_version": FORMAT, **attributes}
    return xarray.Dataset(variables, {**coords, "ring": ring}, attrs)


def check_format(version: int) -> None:
    if version > FORMAT:
        raise VigpipeError("these statistics were measured by a newer vigpipe")
