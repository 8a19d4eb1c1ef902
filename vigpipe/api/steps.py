"""`vigpipe.estimate` and `vigpipe.correct`: the whole job on arrays in memory."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from vigpipe.api.labelled import Labelled
from vigpipe.errors import VigpipeError
from vigpipe.estimation.loaded import fit_sample
from vigpipe.inference.measure import measure
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.io.axes import Dims
from vigpipe.methods import check_choices
from vigpipe.optics.arrays import Pixels, with_channels
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile
from vigpipe.optics.transfer import Encoding, parse_transfer, usual_transfer

if TYPE_CHECKING:
    from xarray import DataArray

MOST_IMAGES = 256
"""More add nothing to a fit, so a longer series is thinned evenly."""
SAME_ASPECT = 0.02


def estimate(
    images: "Pixels | Sequence[Pixels] | DataArray",
    method: str = "auto",
    model: str = "auto",
    transfer: str = "auto",
    *,
    black_level: float | None = None,
    white_level: float | None = None,
    cautious: bool = True,
    options: Mapping[str, float] | None = None,
    overlaps: bool = True,
    tone_curve: bool = True,
    dims: Dims | None = None,
) -> Any:
    """Find the fall-off of one image, or of many from one lens.

    `images` is an array of (y, x) or (y, x, channel), a list of such, or a DataArray, which may be
    Dask-backed. Its dimensions go by their names, or by `dims` as in the config. If it has bands,
    the result is a dict of a `Profile` for each.

    Levels that are not given are estimated where the images show them. With `cautious=False` the
    full estimate is corrected, however unsure. `options` are a published method's own.
    `overlaps=False` matches no frames, and `tone_curve=False` takes `transfer` as exact.

    Images that show nothing give a profile that corrects nothing and has a `reason`.
    """
    recipe = Recipe(method, model, cautious, dict(options or {}), overlaps, tone_curve)
    check_choices(method, model, recipe.options)
    encoding = Encoding(transfer, black_level or 0.0, white_level)
    of_frames = partial(
        _estimate,
        recipe=recipe,
        knows_black=black_level is not None,
    )
    if not _is_labelled(images):
        return of_frames(_frames(images), encoding)
    labelled = Labelled(images, dims)
    encoding = replace(encoding, no_data=labelled.no_data)
    if labelled.is_linear and transfer == "auto":
        encoding = replace(encoding, transfer="linear")
    if labelled.band_dim is None:
        return of_frames(labelled.frames(_thinned), encoding)
    bands = labelled.bands().items()
    return {name: of_frames(band.frames(_thinned), encoding) for name, band in bands}


def _estimate(
    images: Iterable[Any],
    encoding: Encoding,
    *,
    recipe: Recipe,
    knows_black: bool,
) -> Profile:
    frames = map(_checked, images)
    first = next(frames, None)
    if first is None:
        raise ValueError("there are no images to estimate from")
    encoding = replace(encoding, alpha=_has_alpha(first))
    if encoding.transfer == "auto":
        encoding = replace(encoding, transfer=usual_transfer(first.dtype, _colours(first)))
    parse_transfer(encoding.transfer)

    second = list(islice(frames, 1))
    preview = bool(second) and not recipe.published  # previews serve only to compare frames
    measurements = []
    for index, image in enumerate(chain([first], second, frames)):
        _check_alike(image, first, index)
        measurements.append(measure(image, encoding, recipe.method, preview=preview))
    aspect = first.shape[1] / first.shape[0]
    sample = Sample(measurements, aspect, encoding, first.dtype, knows_black)
    found = fit_sample(sample, recipe)
    if found.profile is None:
        raise VigpipeError(found.refusal)
    return found.profile


def correct(
    image: "Pixels | DataArray",
    profile: Profile | Mapping[str, Profile],
    *,
    dims: Dims | None = None,
) -> Any:
    """A copy of `image`, of the same shape and dtype, with the profile's fall-off taken out.

    A DataArray gives a DataArray, and stays lazy if Dask-backed. Its dimensions go by their names,
    as in `estimate`. Its bands take one profile for all, or a dict with one for each.
    """
    if _is_labelled(image):
        return _correct_labelled(Labelled(image, dims), profile)
    if isinstance(profile, Mapping):
        raise TypeError("a profile for each band needs a DataArray with a dimension of bands")
    return _correct(image, profile)


def _correct(image: Any, profile: Profile, no_data: tuple[float, ...] = ()) -> Pixels:
    pixels = _checked(image)
    if not profile.strength:
        return np.array(image)
    if abs(pixels.shape[1] / pixels.shape[0] / profile.vignetting.aspect - 1) > SAME_ASPECT:
        raise ValueError(
            f"the image is {pixels.shape[1]} × {pixels.shape[0]}, but the profile is for frames "
            f"{profile.vignetting.aspect:.2f} times as wide as tall; turn or uncrop the image"
        )
    encoding = Encoding(
        profile.transfer, profile.black_level, profile.white_level, _has_alpha(pixels), no_data
    )
    return apply_gain(pixels, profile, encoding)[0].astype(np.asarray(image).dtype, copy=False)


def _correct_labelled(images: Labelled, profile: Profile | Mapping[str, Profile]) -> "DataArray":
    if not isinstance(profile, Mapping):
        return images.mapped(partial(_correct, profile=profile, no_data=images.no_data))
    bands = images.bands()
    for name in bands.keys() - profile.keys():
        raise ValueError(f"the band {name!r} has no profile among {', '.join(map(repr, profile))}")
    return images.joined([_correct_labelled(band, profile[name]) for name, band in bands.items()])


def _frames(images: Any) -> Iterable[Any]:
    if hasattr(images, "__array__") or hasattr(images, "__array_interface__"):
        return [images]
    listed = images if isinstance(images, Sequence) else list(images)
    return (listed[index] for index in _thinned(len(listed)))


def _thinned(count: int) -> list[int]:
    kept = min(count, MOST_IMAGES)
    return [index * count // kept for index in range(kept)]


def _is_labelled(images: Any) -> bool:
    return hasattr(images, "dims")


def _checked(image: Any) -> Pixels:
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "uif":
        raise TypeError(f"an image holds integers or floats, not {pixels.dtype}")
    if (
        pixels.ndim not in (2, 3)
        or not pixels.size
        or _colours(pixels) > min(max(pixels.shape[0], 4), 16)
    ):
        raise ValueError(
            f"an image has the shape (y, x) or (y, x, channel), not {pixels.shape}; "
            "pass a stack as a list, or as a DataArray with named dimensions"
        )
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def _check_alike(image: Pixels, first: Pixels, index: int) -> None:
    stretch = image.shape[1] * first.shape[0] / (image.shape[0] * first.shape[1])
    if abs(stretch - 1) > SAME_ASPECT or (image.shape[2:], image.dtype) != (
        first.shape[2:],
        first.dtype,
    ):
        raise ValueError(
            f"image {index} is {image.dtype} of shape {image.shape}, but the first is "
            f"{first.dtype} of {first.shape}; one lens's images share type, channels and aspect"
        )


def _colours(image: Pixels) -> int:
    return with_channels(image).shape[2]


def _has_alpha(image: Pixels) -> bool:
    """Arrays do not say. A second or fourth channel is opacity if it is mostly all or none."""
    if _colours(image) not in (2, 4):
        return False
    last, opaque = image[::7, ::7, -1], Encoding().white(image.dtype)
    return (image.dtype == np.uint8 and _colours(image) == 4) or bool(
        np.isin(last, (0, opaque)).mean() > 0.9 and last.any()
    )
