"""`vigpipe.measure`: each image's statistics, as a Dataset."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray

from vigpipe.api.images import Source, checked, has_alpha, is_array, named
from vigpipe.api.labelled import Labelled
from vigpipe.api.statistics import MOST_IN_A_CHUNK, Conditions, as_dataset, fill_row, row_type
from vigpipe.inference.measure import measure as measure_image
from vigpipe.io.axes import Dims
from vigpipe.methods import METHODS, check_choices
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import Encoding, parse_transfer, usual_transfer
from vigpipe.pipeline.sampling import sample_size


def measure(
    images: Source,
    method: str = "auto",
    transfer: str = "auto",
    *,
    black_level: float | None = None,
    white_level: float | None = None,
    dims: Dims | None = None,
) -> xarray.Dataset:
    """Reduce each image to the statistics that `fit` needs.

    Args:
        images: An image, a list or a NumPy or Dask stack of them, a DataArray or a Dataset with one
            variable of images, or a path or URL that `run` takes.
        method: The method that will be fitted. The published ones keep statistics of their own.
        transfer: How stored values encode light: `srgb`, `linear` or one like `gamma:2.2`. `auto`
            goes by the file, or takes 8-bit colour for sRGB and all else for linear.
        black_level: The stored value of no light. By default, `fit` estimates it.
        white_level: The stored value at which the sensor saturates.
        dims: The names of the dimensions, as in the config, if they are unusual.

    Returns:
        A Dataset along the dimensions that count the images, with their coordinates. `ring_stops`
        is each ring's darkness in stops. It is lazy for Dask arrays and for paths, and may be
        selected, joined and stored before it is fitted.

    >>> frames = np.random.default_rng(0).poisson(500, (4, 60, 80)).astype("uint16")
    >>> dict(measure(frames).ring_stops.sizes)
    {'image': 4, 'ring': 12}
    """
    check_choices(method, "auto", {})
    if transfer != "auto":
        parse_transfer(transfer)
    arguments = Arguments(method, transfer, black_level, white_level)
    if isinstance(images, str | os.PathLike):
        from vigpipe.api.archives import measure_archive

        return measure_archive(os.fspath(images), vars(arguments) | {"dims": dims or {}})
    if isinstance(images, xarray.Dataset | xarray.DataArray):
        return _of_labelled(Labelled(images, dims), arguments)
    if is_array(images):
        return _of_labelled(Labelled(named(images), None), arguments)
    return _of_list(list(images), arguments)


@dataclass(frozen=True)
class Arguments:
    """Those of `measure` that say how values are read."""

    method: str
    transfer: str
    black_level: float | None
    white_level: float | None

    def conditions(self, frame: Any, no_data: tuple[float, ...] = ()) -> Conditions:
        """Only an image that may have an alpha channel is read."""
        transfer = self.transfer
        if transfer == "auto":
            transfer = usual_transfer(frame.dtype, prod(frame.shape[2:]))
        levels = self.black_level or 0.0, self.white_level
        encoding = Encoding(transfer, *levels, has_alpha(frame), no_data)
        knows_black = self.black_level is not None
        return Conditions(self.method, encoding, knows_black, frame.dtype.name, frame.shape)


def _of_labelled(images: Labelled, arguments: Arguments) -> xarray.Dataset:
    frames, counting = images.frames, images.counting
    if not prod(frames.shape[: len(counting)]):
        raise ValueError("there are no images to measure")
    if images.is_linear and arguments.transfer == "auto":
        arguments = replace(arguments, transfer="linear")
    conditions = arguments.conditions(frames.data[(0,) * len(counting)], images.no_data)
    of_block = partial(_rows, conditions=conditions)
    if frames.chunks is None:
        rows = of_block(frames.values)
    else:
        whole_frames = _in_small_chunks(frames.data, len(counting))
        meta = np.empty((0,) * len(counting), _row_type(conditions))
        frame_axes = range(len(counting), frames.ndim)
        rows = whole_frames.map_blocks(of_block, drop_axis=frame_axes, meta=meta, token="measure")
    band = {} if images.band_dim is None else {"band_dim": str(images.band_dim)}
    return as_dataset(rows, counting, images.coordinates, conditions.sample_size, **band)


def _of_list(images: Sequence[Any], arguments: Arguments) -> xarray.Dataset:
    """They may differ in size. The first says whether they have an alpha channel."""
    if not images:
        raise ValueError("there are no images to measure")
    first = arguments.conditions(checked(images[0]))
    rows, sample_sizes = np.zeros(len(images), _row_type(first)), []
    for row, image in zip(rows, map(checked, images), strict=True):
        _measure_into(row, image, replace(first, dtype=image.dtype.name, shape=image.shape))
        sample_sizes.append(sample_size(image.shape, first.encoding))
    return as_dataset(rows, ["image"], {}, sample_sizes)


def _rows(frames: Pixels, conditions: Conditions) -> Pixels:
    counts = frames.shape[: frames.ndim - len(conditions.shape)]
    rows = np.zeros(counts, _row_type(conditions))
    for position in np.ndindex(counts):
        _measure_into(rows[position], checked(frames[position]), conditions)
    return rows


def _measure_into(row: Any, image: Pixels, conditions: Conditions) -> None:
    method = conditions.method
    preview = not METHODS[method].published  # previews serve only to compare frames
    fill_row(row, measure_image(image, conditions.encoding, method, preview=preview), conditions)


def _row_type(conditions: Conditions) -> np.dtype:
    return row_type(conditions.method, prod(conditions.shape[2:]))


def _in_small_chunks(frames: Any, counting: int) -> Any:
    """Whole frames, in chunks that divide the source's, so that none is read twice."""
    chunks, room = dict.fromkeys(range(counting, frames.ndim), -1), MOST_IN_A_CHUNK
    for axis in reversed(range(counting)):
        size = frames.chunksize[axis]
        chunks[axis] = max(each for each in range(1, room + 1) if size % each == 0)
        room //= chunks[axis]
    return frames.rechunk(chunks)
