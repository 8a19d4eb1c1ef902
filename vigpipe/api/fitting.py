"""`vigpipe.fit` and `vigpipe.estimate`: from statistics to profiles, by the one driver."""

import logging
import os
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray

from vigpipe.api.images import SAME_ASPECT, Source, checked, is_array, named
from vigpipe.api.labelled import Labelled
from vigpipe.api.measuring import Arguments, measure
from vigpipe.api.selecting import Profiles, positions_by
from vigpipe.api.statistics import Conditions, check_format, read_row
from vigpipe.errors import VigpipeError
from vigpipe.estimation.driver import Estimate, fit_groups
from vigpipe.estimation.loaded import LoadedGroup
from vigpipe.inference.priors import LensSetting
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.io.axes import Dims
from vigpipe.methods import check_choices
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.profile import Profile
from vigpipe.optics.profile_document import as_stored
from vigpipe.pipeline.sampling import sample_of

Key: TypeAlias = tuple[Hashable, ...]


def fit(
    statistics: xarray.Dataset,
    by: str | Sequence[str] | None = None,
    *,
    model: str = "auto",
    cautious: bool = True,
    options: Mapping[str, float] | None = None,
    overlaps: bool = True,
    tone_curve: bool = True,
    instrument: str = "auto",
) -> Profile | dict[Hashable, Profile]:
    """Pool the statistics of many images into a profile, or into one for each group of them.

    As in `run`, a large group is fitted on a sample, and only that is computed. Groups are fitted
    side by side on Dask. Warnings go to the logger `vigpipe`.

    Args:
        statistics: What `measure` returned, or a selection or concatenation of such.
        by: One or several coordinates. Images that share their values are a group.
        model: The shape of the fall-off, such as `spline`, or `field` for a free surface.
        cautious: If false, the full estimate is corrected, however unsure it is.
        options: A published method's own options.
        overlaps: Whether to look for frames that overlap.
        tone_curve: Whether to estimate a camera's tone curve, beyond the transfer.
        instrument: `camera` or `microscope`. With `auto`, tags or the evidence choose.

    Returns:
        A profile. With `by` or with bands, a dict of them that `correct` takes. Its keys are the
        coordinate's values, or tuples of values with the band last. Images that show nothing give
        a profile that corrects nothing and has a `reason`.

    >>> frames = np.random.default_rng(0).poisson(500, (4, 60, 80)).astype("uint16")
    >>> statistics = measure(frames).assign_coords(camera=("image", list("abab")))
    >>> sorted(fit(statistics, by="camera"))
    ['a', 'b']
    """
    if not (isinstance(statistics, xarray.Dataset) and "measurement" in statistics):
        raise TypeError("fit takes the Dataset that `measure` returns; for images, use `estimate`")
    check_format(statistics.attrs.get("format_version", 1))
    if instrument not in ("auto", "camera", "microscope"):
        raise ValueError(f"unknown instrument {instrument!r}; use auto, camera or microscope")
    recipe = Recipe(
        model=model,
        cautious=cautious,
        options=dict(options or {}),
        overlaps=overlaps,
        tone_curve=tone_curve,
        instrument=instrument,
    )
    names, band = [by] if isinstance(by, str) else list(by or ()), _band_name(statistics)
    names += [band] if band and not {band, "group"} & {*names} else []
    images = statistics["sample_size"].transpose(*statistics["measurement"].dims[:-1]).compute()
    groups = positions_by(images, names, band)
    rows = {key: _sampled_rows(statistics, images, flat) for key, flat in groups.items()}
    if not rows:
        raise ValueError("there are no images to fit")
    if "group" in images.coords and "archive" in statistics.attrs:
        cameras = {key: _one_group(images, flat, by) for key, flat in groups.items()}
    else:
        cameras = {key: key for key in groups}
    profiles = {key: _profile(key, each) for key, each in _on_dask(rows, cameras, recipe).items()}
    return Profiles(names, {key: profiles[key] for key in groups}) if names else profiles[()]


def estimate(
    images: Source,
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
    instrument: str = "auto",
    dims: Dims | None = None,
) -> Profile | dict[Hashable, Profile]:
    """Find the fall-off of one image, or of many from one lens.

    It is `fit(measure(images))`, but only the images that the fit samples are measured.

    Args:
        images, method, transfer, black_level, white_level, dims: As in `measure`.
        model, cautious, options, overlaps, tone_curve, instrument: As in `fit`.

    Returns:
        A profile or, if the images have bands, a dict with one for each.

    >>> frames = np.random.default_rng(0).poisson(500, (4, 60, 80)).astype("uint16")
    >>> estimate(frames).reason
    'no clear fall-off'
    """
    check_choices(method, model, options or {})
    levels = {"black_level": black_level, "white_level": white_level}
    images, dims = _sampled_images(images, Arguments(method, transfer, **levels), dims)
    return fit(
        measure(images, method, transfer, **levels, dims=dims),
        model=model,
        cautious=cautious,
        options=options,
        overlaps=overlaps,
        tone_curve=tone_curve,
        instrument=instrument,
    )


def _sampled_images(
    images: Source, arguments: Arguments, dims: Dims | None
) -> tuple[Source, Dims | None]:
    def choose(count: int, first: Any) -> list[int]:
        return _by_position(count, arguments.conditions(first).sample_size)

    if isinstance(images, str | os.PathLike):
        return images, dims
    if isinstance(images, xarray.Dataset | xarray.DataArray):
        return Labelled(images, dims).selected(choose)
    if is_array(images):
        return Labelled(named(images), None).selected(choose)
    listed: Sequence[Any] = images if isinstance(images, Sequence) else list(images)
    chosen = choose(len(listed), checked(listed[0])) if listed else []
    return [listed[at] for at in chosen], dims


def _by_position(count: int, most: int) -> list[int]:
    return sample_of([(str(at), 0, "") for at in range(count)], most)


def _band_name(statistics: xarray.Dataset) -> str | None:
    """Bands never pool, unless only one has been selected."""
    name = statistics.attrs.get("band_dim")
    return name if name in statistics.coords and statistics[name].ndim else None


def _sampled_rows(statistics: xarray.Dataset, images: xarray.DataArray, flat: Pixels) -> list[Any]:
    """Each sampled image's `measurement`, still lazy if it was, in the order they were taken."""
    most = int(images.values.ravel()[flat[0]])
    if "archive" in statistics.attrs:
        paths, planes, times = (images[n].values.ravel()[flat] for n in ("path", "plane", "time"))
        named = zip(paths.tolist(), planes.tolist(), map(_text_of, times), strict=True)
        chosen = flat[sample_of(list(named), most)]
    else:
        chosen = flat[_by_position(len(flat), most)]
    rows = statistics["measurement"].variable
    return [rows[np.unravel_index(at, images.shape)].data for at in chosen]


def _text_of(time: Any) -> str:
    """As tags give it. A store's own `time` may be a mere number, which says nothing here."""
    is_known = isinstance(time, np.datetime64) and not np.isnat(time)
    return str(time.astype("M8[s]")) if is_known else ""


def _one_group(images: xarray.DataArray, flat: Pixels, by: object) -> Hashable:
    """The camera of an archive's images, which must be one group unless the user has grouped."""
    titles = sorted(set(images["group"].values.ravel()[flat].tolist()))
    if len(titles) > 1 and not by:
        raise ValueError(
            f"the images are of {len(titles)} groups, such as {titles[0]!r} and {titles[1]!r}; "
            'select one, or fit them with by="group"'
        )
    return str(images["camera"].values.ravel()[flat[0]]) or titles[0]


def _on_dask(
    rows: Mapping[Key, list[Any]], cameras: Mapping[Key, Hashable], recipe: Recipe
) -> dict[Key, Estimate]:
    """A task for each camera, since its groups may share a tone curve and a lens."""
    together = defaultdict(list)
    for key, camera in cameras.items():
        together[camera].append(key)
    if len(together) == 1 and all(isinstance(each[0], np.ndarray) for each in rows.values()):
        return dict(zip(rows, _fit(recipe, *map(_group, rows.values())), strict=True))
    import dask

    load, task = dask.delayed(_group, "sample"), dask.delayed(partial(_fit, recipe), "fit")
    tasks = [
        task(*(load(list(map(_delayed, rows[key]))) for key in keys)) for keys in together.values()
    ]
    results = zip(together.values(), dask.compute(*tasks), strict=True)
    return {key: each for keys, found in results for key, each in zip(keys, found, strict=True)}


def _delayed(row: Any) -> Any:
    """Optimised one by one, rows of one chunk would each compute all of it."""
    if isinstance(row, np.ndarray):
        return row
    return row.rechunk(-1).to_delayed(optimize_graph=False).item()


def _group(rows: list[Pixels]) -> tuple[LoadedGroup, str]:
    """With the method that it was measured for."""
    measurements, conditions = zip(*map(read_row, rows), strict=True)
    first, tags = conditions[0], conditions[0].tags or {}
    for index, other in enumerate(conditions):
        _check_alike(other, first, index)
    sample = Sample(
        measurements,
        first.aspect,
        first.encoding,
        np.dtype(first.dtype),
        first.black_level_known,
        [each.tags["time"] for each in conditions if each.tags],
        tags.get("is_camera", False),
        setting=LensSetting(*tags["setting"]) if tags.get("setting") else None,
        instrument=tags.get("instrument", "auto"),
    )
    camera = tags.get("camera", "") if sample.is_picture else None
    group = LoadedGroup(sample, size=len(rows), camera=camera, lens=tags.get("lens", ""))
    return replace(group, **tags.get("group", {})), first.method


def _fit(recipe: Recipe, *groups: tuple[LoadedGroup, str]) -> list[Estimate]:
    recipe = replace(recipe, method=groups[0][1])
    check_choices(recipe.method, recipe.model, recipe.options)
    _, estimates = fit_groups({at: group for at, (group, _) in enumerate(groups)}, recipe)
    return [estimates[at] for at in range(len(groups))]


def _check_alike(image: Conditions, first: Conditions, index: int) -> None:
    is_stretched = abs(image.aspect / first.aspect - 1) > SAME_ASPECT
    if is_stretched or (image.shape[2:], image.dtype) != (first.shape[2:], first.dtype):
        raise ValueError(
            f"image {index} is {image.dtype} of shape {image.shape}, but the first is "
            f"{first.dtype} of {first.shape}; one lens's images share type, channels and aspect"
        )
    if (image.method, image.encoding.transfer) != (first.method, first.encoding.transfer) or (
        image.encoding.black_level != first.encoding.black_level and not image.tags
    ):
        raise ValueError(
            f"image {index} was measured with another method, transfer or black level than the "
            "first; measure them alike, or keep them apart with `by`"
        )


def _profile(key: Key, found: Estimate) -> Profile:
    group = f"{', '.join(map(str, key))}: " if key else ""
    if found.profile is None:
        raise VigpipeError(group + found.refusal)
    for warning in found.warnings:
        logging.getLogger("vigpipe").warning("%s%s", group, warning)
    return as_stored(found.profile)
