"""The forms in which people hold images: one array, a stack of them, a list or a DataArray."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray

from vigpipe.api.labelled import MOST_CHANNELS
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import Encoding

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

Images: TypeAlias = "Pixels | DaskArray | xarray.DataArray | Iterable[Pixels]"
Source: TypeAlias = "Images | xarray.Dataset | str | os.PathLike[str]"

SAME_ASPECT = 0.02
"""Rounding in a resize changes an aspect by less than this share."""


def is_array(images: object) -> bool:
    return hasattr(images, "__array__") or hasattr(images, "__array_interface__")


def is_one_image(shape: tuple[int, ...]) -> bool:
    """(y, x) or (y, x, channel). A third axis that is too long for channels makes it a stack.

    >>> is_one_image((480, 640, 3)), is_one_image((3, 480, 640))
    (True, False)
    """
    return len(shape) == 2 or (len(shape) == 3 and shape[2] <= min(max(shape[0], 4), MOST_CHANNELS))


def named(array: Any) -> xarray.DataArray:
    """A plain image or stack, with the dimensions (image,) y, x (, channel). Nothing is read."""
    if not hasattr(array, "shape"):
        array = np.asarray(array)
    elif not (isinstance(array, np.ndarray) or hasattr(array, "dask")):
        import dask.array  # such as a Zarr or HDF5 array, which may be far larger than memory

        array = dask.array.from_array(array) if hasattr(array, "chunks") else np.asarray(array)
    if is_one_image(array.shape):
        return xarray.DataArray(array, dims=("y", "x", "channel")[: array.ndim])
    if not is_one_image(array.shape[1:]):
        raise ValueError(
            "an image has the shape (y, x) or (y, x, channel), and a stack has one axis before "
            f"those, not {array.shape}; name the dimensions of any other array in a DataArray"
        )
    return xarray.DataArray(array, dims=("image", "y", "x", "channel")[: array.ndim])


def checked(image: Any) -> Pixels:
    """One image, in this machine's byte order."""
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "uif":
        raise TypeError(f"an image holds integers or floats, not {pixels.dtype}")
    if not (pixels.size and is_one_image(pixels.shape)):
        raise ValueError(f"an image has the shape (y, x) or (y, x, channel), not {pixels.shape}")
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def has_alpha(image: Any) -> bool:
    """Arrays do not say. A second or fourth channel is opacity if it is mostly all or none."""
    if image.shape[2:] not in ((2,), (4,)):
        return False
    if image.dtype == np.uint8 and image.shape[2] == 4:
        return True
    last, opaque = np.asarray(image[::7, ::7, -1]), Encoding().white(image.dtype)
    return bool(np.isin(last, (0, opaque)).mean() > 0.9 and last.any())
