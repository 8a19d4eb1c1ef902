"""`vigpipe.correct`: apply profiles to arrays, lazily if they are lazy."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import xarray

from vigpipe.api.images import SAME_ASPECT, checked, has_alpha, is_one_image, named
from vigpipe.api.labelled import Labelled
from vigpipe.api.selecting import profile_of_each
from vigpipe.io.axes import Dims
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile
from vigpipe.optics.transfer import Encoding

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

Array = TypeVar("Array", bound="Pixels | DaskArray | xarray.DataArray | xarray.Dataset")

OTHER_SCALE = 4
"""Values that miss the profile's levels by this factor were rescaled: noise cannot do that."""


def correct(
    image: Array,
    profile: Profile | Mapping[Any, Profile],
    *,
    dims: Dims | None = None,
    dtype: Literal["float32"] | None = None,
    subtract_black: bool = False,
) -> Array:
    """A copy of the images with the fall-off taken out, by a gain of at most 16.

    Args:
        image: One image, a NumPy or Dask stack, a DataArray, or a Dataset with one variable of
            images. A stack or an xarray object that is lazy stays lazy.
        profile: One profile for all, or what `fit` returned. The keys of a dict are the values of
            one of the images' coordinates, such as their bands.
        dims: The names of the dimensions, as in the config, if they are unusual.
        dtype: `float32` keeps the units, and clips nothing. By default the type stays the same.
        subtract_black: Whether to take the black level off, so that 0 is no light.

    Raises:
        ValueError: If the images' aspect or the scale of their values is not the profile's.

    >>> frames = np.full((5, 60, 90), 900, "uint16")
    >>> profile = Profile(method="auto", transfer="linear", black_level=100)
    >>> float(correct(frames, profile, dtype="float32", subtract_black=True).mean())
    800.0
    """
    if dtype is not None and np.dtype(dtype) != np.float32:
        raise ValueError(f"dtype is {dtype!r}; use float32, or None to keep the images' own")
    options = {"as_float": dtype is not None, "subtract_black": subtract_black}
    given: Any = image
    if isinstance(given, str | PathLike):
        raise TypeError("correct takes arrays; for a file or a folder, use `run` with `profiles`")
    if isinstance(given, Profile):
        raise TypeError("correct takes the images first, and then the profile")
    if isinstance(given, xarray.Dataset | xarray.DataArray):
        result = _of_labelled(Labelled(given, dims), profile, **options)
        if isinstance(given, xarray.Dataset):
            result = given.assign({result.name: result})
        return result
    if isinstance(profile, Mapping):
        raise TypeError("several profiles need a DataArray, whose coordinates choose among them")
    given = given if hasattr(given, "shape") else np.asarray(given)
    if is_one_image(given.shape):
        return _of_frame(np.asarray(given), profile, (), **options)  # type: ignore[return-value]
    return _of_labelled(Labelled(named(given), None), profile, **options).data


def _of_labelled(
    images: Labelled, profile: Profile | Mapping[Any, Profile], **options: bool
) -> Any:
    if isinstance(profile, Mapping):
        profiles, indices = profile_of_each(images.positions, profile, images.band_dim)
    else:
        profiles, indices = [profile], np.zeros(images.positions.shape, np.intp)
    frames = images.frames
    indices = indices.reshape(indices.shape + (1,) * (frames.ndim - indices.ndim))
    for each in profiles:
        _check_aspect(frames.shape[len(images.counting) :], each)
    dtype = np.dtype(np.float32) if options["as_float"] else frames.dtype
    function = partial(_of_block, profiles, images.no_data, len(images.counting), dtype, options)
    if frames.chunks is None:
        return images.with_frames(function(frames.values, indices))
    import dask.array

    whole = frames.data.rechunk(dict.fromkeys(range(len(images.counting), frames.ndim), -1))
    chunks = (*whole.chunks[: len(images.counting)], *indices.shape[len(images.counting) :])
    indices, meta = dask.array.from_array(indices, chunks), np.empty((0,) * frames.ndim, dtype)
    return images.with_frames(
        dask.array.map_blocks(function, whole, indices, meta=meta, token="correct")
    )


def _of_block(
    profiles: Sequence[Profile],
    no_data: tuple[float, ...],
    counting: int,
    dtype: np.dtype,
    options: Mapping[str, bool],
    frames: Pixels,
    indices: Pixels,
) -> Pixels:
    result = np.empty(frames.shape, dtype)
    for at in np.ndindex(frames.shape[:counting]):
        result[at] = _of_frame(frames[at], profiles[indices[at].item()], no_data, **options)
    return result


def _of_frame(
    image: Pixels,
    profile: Profile,
    no_data: tuple[float, ...],
    *,
    as_float: bool,
    subtract_black: bool,
) -> Pixels:
    pixels, dtype = checked(image), np.float32 if as_float else image.dtype
    if not (profile.strength or subtract_black):
        return image.astype(dtype)
    _check_aspect(pixels.shape, profile)
    levels = profile.black_level, profile.white_level
    encoding = Encoding(profile.transfer, *levels, has_alpha(pixels), no_data)
    if not _suits_scale(pixels, encoding):
        return image.astype(dtype)
    result, _ = apply_gain(
        pixels, profile, encoding, subtract_black=subtract_black, as_float=as_float
    )
    return result.astype(dtype, copy=False)


def _check_aspect(shape: tuple[int, ...], profile: Profile) -> None:
    aspect = profile.vignetting.aspect
    if profile.strength and abs(shape[1] / shape[0] / aspect - 1) > SAME_ASPECT:
        raise ValueError(
            f"the image is {shape[1]} × {shape[0]}, but the profile is for frames "
            f"{aspect:.2f} times as wide as tall; turn or uncrop the image"
        )


def _suits_scale(pixels: Pixels, encoding: Encoding) -> bool:
    """False for a blank frame, which holds no light. Raises if the values are on another scale."""
    black, white = encoding.black_level, encoding.white_level
    if not (black or white):
        return True

    def readings(values: Pixels) -> Pixels:
        return values[np.isfinite(values) & (values != 0) & ~np.isin(values, encoding.no_data)]

    def misses(values: Pixels) -> str:
        top = values.max()
        if top < black / OTHER_SCALE or (pixels.dtype.kind == "f" and top <= 1 < -black):
            return f"reach only {top:g}, but the profile's black level is {black:g}"
        if white and values.min() > white and top > white * OTHER_SCALE:
            return f"reach {top:g}, but the profile's white level is {white:g}"
        return ""

    step = max(len(pixels) // 16, 1)
    if (sparse := readings(pixels[::step, ::step])).size and not misses(sparse):
        return True
    values = readings(pixels)
    if values.size and (miss := misses(values)):
        raise ValueError(
            f"the image's values {miss}; correct it on the scale that the profile was fitted on"
        )
    return bool(values.size)
