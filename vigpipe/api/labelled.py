"""The frames and bands of a DataArray, by the names of its dimensions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray

from vigpipe.io.axes import Axes, Dims, UnclearError, absent_name, band_names, find_axes, unnamed
from vigpipe.optics.transfer import NO_DATA_ATTRIBUTES

MOST_CHANNELS = 16
_COUNTERS = {"time", "t", "z", "frame", "plane", "slice", "site", "tile"}


class Labelled:
    def __init__(self, array: xarray.DataArray | xarray.Dataset, dims: Dims | None) -> None:
        array = _images_of(array) if isinstance(array, xarray.Dataset) else array
        self._array, self._dims = array, dims or {}
        self._names = [str(name) for name in array.dims]
        if absent := absent_name(self._dims, self._names):
            raise ValueError(f"dims names {absent!r}, which is not among {array.dims}")
        self._axes = self._find_axes()
        self.is_linear = False
        """Whether a frame's channels are bands, which are never sRGB."""
        axes = self._axes
        if axes.band is not None and self._is_plain() and axes.band == array.ndim - 1:
            # Such an array has always had one profile, with a fall-off for each channel.
            self._axes, self.is_linear = Axes(axes.counting[:-1], (*axes.frame, axes.band)), True

    @property
    def band_dim(self) -> Any:
        return None if self._axes.band is None else self._array.dims[self._axes.band]

    @property
    def no_data(self) -> tuple[float, ...]:
        """The values that its attributes reserve, if xarray has not made them NaN."""
        stated = (np.ravel(self._array.attrs.get(name, ())) for name in NO_DATA_ATTRIBUTES)
        numbers = (each for each in stated if each.dtype.kind in "uif")
        return tuple(value for each in numbers for value in each[np.isfinite(each)].tolist())

    @property
    def counting(self) -> tuple[Hashable, ...]:
        """The dimensions that count the images, with that of the bands."""
        return self._axes.counted(self._array.dims)

    @property
    def frames(self) -> xarray.Variable:
        """The values along `counting`, and then y, x and any channel."""
        return self._array.variable.transpose(*self.counting, *self._axes.framed(self._array.dims))

    @property
    def coordinates(self) -> dict[Hashable, xarray.Variable]:
        """Those that hold for whole images, in memory. Bands that have no names are given some."""
        found = {
            name: xarray.Variable(each.dims, each.values, _storable(each.attrs))
            for name, each in self._array.coords.items()
            if {*each.dims} <= {*self.counting} and not _is_multi_index(each)
        }
        if (dim := self.band_dim) is not None:
            labels = self._labels(dim)
            if list(names := band_names(labels, self._array.sizes[dim])) != labels:
                found[dim] = xarray.Variable(dim, list(names))
        return found

    @property
    def positions(self) -> xarray.DataArray:
        """A zero for each image, with the images' coordinates."""
        shape = self._axes.counted(self._array.shape)
        return xarray.DataArray(np.zeros(shape, np.int8), self.coordinates, self.counting)

    def with_frames(self, values: Any) -> xarray.DataArray:
        """The DataArray with other values in place of `frames`."""
        result = self._array.copy(data=self._axes.as_stored(values))
        if values.dtype != self._array.dtype:
            result.encoding = {}  # or writing it would convert it back
        return result

    def selected(self, choose: Callable[[int, Any], Sequence[int]]) -> tuple[Any, Dims | None]:
        """Of each band, the frames that `choose` picks by their count and the first of them.

        Returns a DataArray and its `dims`. No other frame is read, and none is copied.
        """
        frames, band = self.frames, self.band_dim
        counting = [dim for dim in self.counting if dim != band]
        counts, framed = [frames.sizes[dim] for dim in counting], frames.dims[len(self.counting) :]
        chosen = choose(prod(counts), frames.data[(0,) * len(self.counting)]) if frames.size else []
        if len(chosen) in (0, prod(counts)):
            return self._array, self._dims
        places = zip(*np.unravel_index(chosen, counts), strict=True)
        picked = [frames.isel(dict(zip(counting, at, strict=True))).chunk() for at in places]
        coords = {} if band is None else {band: self.coordinates[band]}
        sample = xarray.Variable.concat(picked, "image")
        array = xarray.DataArray(sample, coords, attrs=self._array.attrs)
        if self.is_linear:  # it reads by position, as the whole did
            return array, None
        dims = dict(zip(("y", "x", "channel"), map(str, framed), strict=False))
        return array, dims | ({} if band is None else {"band": str(band)})

    def _find_axes(self) -> Axes:
        array = self._array
        try:
            axes = find_axes(self._names, array.shape, array.dtype, self._dims, self._labels)
        except UnclearError as error:
            if not self._is_plain():
                raise ValueError(f"the array {str(error).replace(' in the config', '')}") from None
        else:
            is_loose = axes.band is None and array.ndim - 1 in axes.counting
            if not (self._is_plain() and (is_loose or tuple(self._names) == unnamed(array.ndim))):
                return axes
        counting = tuple(axis for axis, name in enumerate(self._names) if name == "image")
        return Axes(counting, tuple(axis for axis in range(array.ndim) if axis not in counting))

    def _is_plain(self) -> bool:
        """Whether, `image` aside, it reads by position as (y, x) or (y, x, channel)."""
        sizes = {str(name): size for name, size in self._array.sizes.items() if name != "image"}
        shape = list(sizes.values())
        if self._dims or len(shape) not in (2, 3) or {"y", "x"} & {n.lower() for n in [*sizes][2:]}:
            return False
        if len(shape) == 2:
            return list(sizes) != ["x", "y"]
        return shape[2] <= min(max(shape[0], 4), MOST_CHANNELS) and _COUNTERS.isdisjoint(sizes)

    def _labels(self, dim: str) -> list[str]:
        values = self._array[dim].values.tolist() if dim in self._array.coords else []
        return list(map(label_of, values))


def label_of(value: object) -> str:
    """A coordinate's value as text.

    >>> label_of(488.0), label_of(488)
    ('488', '488')
    """
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _images_of(dataset: xarray.Dataset) -> xarray.DataArray:
    """Its one variable that has the most dimensions."""
    most = max((each.ndim for each in dataset.values()), default=0)
    names = [name for name, each in dataset.items() if each.ndim == most]
    if len(names) != 1:
        listed = ", ".join(map(str, names)) or "no variable"
        raise TypeError(f"the Dataset has {listed}; pass one variable, or use `vigpipe.run`")
    return dataset[names[0]]


def _storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in attributes.items() if isinstance(each, str | int | float)}


def _is_multi_index(coordinate: xarray.DataArray) -> bool:
    """Such a one cannot be stored, and its levels are coordinates of their own."""
    return (
        coordinate.name in coordinate.indexes
        and coordinate.to_index().nlevels > 1
        and (coordinate.dims == (coordinate.name,))
    )
