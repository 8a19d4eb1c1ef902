"""The frames and bands of a DataArray, by the names of its dimensions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from vigpipe.io.axes import Axes, Dims, UnclearError, absent_name, band_names, find_axes, unnamed
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import NO_DATA_ATTRIBUTES

_BATCH_BYTES = 2**28
_MOST_CHANNELS = 16
_COUNTERS = {"time", "t", "z", "frame", "plane", "slice", "site", "tile"}


class Labelled:
    def __init__(self, array: Any, dims: Dims | None) -> None:
        if not hasattr(array, "dtype"):
            raise TypeError(
                f"pass one variable of the {type(array).__name__}, or use `vigpipe.run`"
            )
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

    def bands(self) -> dict[str, "Labelled"]:
        dim, axes = self.band_dim, self._axes
        if dim is None:
            raise ValueError(f"there is no dimension of bands among {self._array.dims}")
        dims: dict[str, Any] = dict(
            zip(("y", "x", "channel"), axes.framed(self._names), strict=False)
        )
        dims["image"] = [name for name in axes.counted(self._names) if name != dim]
        names = band_names(self._labels(dim), self._array.sizes[dim])
        return {name: Labelled(self._array.isel({dim: at}), dims) for at, name in enumerate(names)}

    def frames(self, choose: Callable[[int], Sequence[int]]) -> Iterator[Pixels]:
        """Those that `choose` picks from their count. A lazy array is computed in batches."""
        import xarray

        axes, array = self._axes, self._array.variable
        counting, counts = axes.counted(array.dims), axes.counted(array.shape)
        array = array.transpose(*counting, *axes.framed(array.dims))
        if not counts:
            yield array.values
            return
        chosen = choose(int(np.prod(counts)))
        step = max(_BATCH_BYTES * int(np.prod(counts)) // max(array.nbytes, 1), 1)
        for start in range(0, len(chosen), step):
            positions = zip(*np.unravel_index(chosen[start : start + step], counts), strict=True)
            yield from xarray.Variable.concat([array[at] for at in positions], "_frame").values

    def mapped(self, function: Callable[[Pixels], Pixels]) -> Any:
        """The DataArray with each frame changed, and lazy if it was."""
        axes, array = self._axes, self._array

        def block(values: Pixels) -> Pixels:
            result = np.empty_like(values)
            frames, results = axes.as_planes(values), axes.as_planes(result)
            for position in np.ndindex(axes.counted(values.shape)):
                results[position] = function(frames[position])
            return result

        if array.chunks is None:
            return array.copy(data=block(array.values))
        whole_frames = array.chunk(dict.fromkeys(axes.framed(array.dims), -1)).data
        empty = np.empty((0,) * array.ndim, array.dtype)
        return array.copy(data=whole_frames.map_blocks(block, meta=empty))

    def joined(self, bands: Sequence[Any]) -> Any:
        """The inverse of `bands`."""
        axis = self._array.get_axis_num(self.band_dim)
        return self._array.copy(data=np.stack([each.data for each in bands], axis))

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
        return shape[2] <= min(max(shape[0], 4), _MOST_CHANNELS) and _COUNTERS.isdisjoint(sizes)

    def _labels(self, dim: str) -> list[str]:
        values = self._array[dim].values.tolist() if dim in self._array.coords else []
        return [f"{each:.15g}" if isinstance(each, float) else str(each) for each in values]
