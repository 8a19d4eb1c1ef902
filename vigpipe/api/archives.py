"""`measure` for a path or a URL: its headers are read now, as a run would, and its pixels later."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from math import nan, prod
from tempfile import TemporaryDirectory
from typing import Any

import dask
import dask.array
import numpy as np
import xarray

from vigpipe.api.statistics import MOST_IN_A_CHUNK, Conditions, as_dataset, fill_row, row_type
from vigpipe.config import load_config
from vigpipe.errors import IMAGE_FAULTS, VigpipeError, may_pass
from vigpipe.grouping.images import Image
from vigpipe.inference.measure import Measurement
from vigpipe.io.protocols import Gap, Item, Source
from vigpipe.io.zarr.columns import TIMES
from vigpipe.optics.arrays import Pixels
from vigpipe.pipeline.group import Groups, group
from vigpipe.pipeline.measure import measure_frame
from vigpipe.pipeline.opening import Run, open_run
from vigpipe.pipeline.results import times_of
from vigpipe.pipeline.scan import scan
from vigpipe.state.groups import GroupKey
from vigpipe.state.lenses import body_of, by_lens
from vigpipe.state.summary import counted


@dataclass(frozen=True)
class _Found:
    item: Item
    image: Image
    title: str
    """Of its group."""
    conditions: Conditions


def measure_archive(location: str, settings: Mapping[str, Any]) -> xarray.Dataset:
    config = load_config(None, **settings, write="none")
    with (
        TemporaryDirectory(prefix="vigpipe-") as out,
        open_run(location, out, config, dry=True) as run,
    ):
        scan(run)
        found, source = list(_images(run, group(run, None))), run.source
    if not found:
        raise VigpipeError(f"{location} holds no image that can be measured")
    dtype = row_type(config.method, max(prod(each.image.frame.shape[2:]) for each in found))
    shared, task = dask.delayed(source, traverse=False), dask.delayed(_rows, "measure")
    chunks = [
        dask.array.from_delayed(
            task(shared, dask.delayed(chunk, traverse=False), dtype), (len(chunk),), dtype
        )
        for chunk in _chunks(found)
    ]
    coords = {name: ("image", values) for name, values in _coordinates(found).items()}
    coords |= _own_coordinates(source, found)
    sample_sizes = [each.conditions.sample_size for each in found]
    bands = {"band_dim": "band"} if len({each.image.tags.band for each in found}) > 1 else {}
    rows = dask.array.concatenate(chunks)
    return as_dataset(rows, ["image"], coords, sample_sizes, archive=location, **bands)


def _images(run: Run, groups: Groups) -> Iterator[_Found]:
    """Those that a run would correct."""
    lenses = by_lens(groups.by_key, lambda key: key)
    lens_of = {key: min(lens) for lens in lenses for key in lens}
    failures = []
    for record in run.ledger.read():
        if cause := record.entry.fail_because or record.problem:
            failures.append(f"{record.entry.path}: {cause}")
        item = Item(record.entry, record.frames)
        for image in groups.grouper.images(record):
            if key := image.key:
                frame, tags = image.frame, _tags(image, key, lens_of[key])
                levels = image.encoding, image.knows_black
                conditions = Conditions(run.config.method, *levels, frame.dtype, frame.shape, tags)
                yield _Found(item, image, groups.by_key[key].title, conditions)
    if failures:
        count = counted(len(failures), "file")
        logging.getLogger("vigpipe").warning("%s could not be read, such as %s", count, failures[0])


def _tags(image: Image, key: GroupKey, lens: GroupKey) -> dict[str, Any]:
    setting = None if key.lens_correction == "on" else (key.focal_length, key.aperture)
    return {
        "aspect": key.aspect,
        "time": image.tags.time,
        "is_camera": image.tags.is_camera,
        "instrument": image.tags.instrument,
        "setting": setting,
        "camera": None if key.raw else repr((key.camera, key.serial) if key.camera else key),
        "lens": repr(lens),
        "group": {"focal_length": key.focal_length, "aperture": key.aperture, "body": body_of(key)},
    }


def _coordinates(found: list[_Found]) -> dict[str, Any]:
    tags = [each.image.tags for each in found]
    return {
        "path": np.array([each.image.path for each in found], object),
        "plane": [0 if each.image.frame.name else each.image.index for each in found],
        "group": np.array([each.title for each in found], object),
        "time": times_of([each.time for each in tags]),
        **{
            name: np.array([getattr(each, name) for each in tags], object)
            for name in ("camera", "serial", "lens", "band")
        },
        **{
            name: [getattr(each, name) or nan for each in tags]
            for name in ("focal_length", "aperture")
        },
    }


def _own_coordinates(source: Source, found: list[_Found]) -> dict[str, Any]:
    """A Zarr store's, such as well and time. They take the place of tags of their names."""
    if not (own := source.columns()):
        return {}
    columns = own.columns(taken=("path", "plane", "group", "image", "ring", "byte"))
    values: dict[str, list[Any]] = {name: [] for name in columns}
    for path, some in groupby(found, lambda each: each.item.entry.path):
        frames = list(some)
        for name, of_entry in own.values(path, len(frames[0].item.frames)).items():
            values[name] += [of_entry[each.image.index] for each in frames]
    coords = {}
    for name, column in columns.items():
        array = np.array(values[name], object if column.dtype == "T" else column.dtype)
        coords[column.name] = "image", array.view("M8[ns]") if column.units == TIMES else array
    return coords


def _chunks(found: list[_Found]) -> Iterator[list[_Found]]:
    """Of one length, as Zarr needs. Files are read one by one, so that a fit reads no others."""
    are_files = all(len(each.item.frames) == 1 for each in found)
    step = 1 if are_files else MOST_IN_A_CHUNK
    return (found[start : start + step] for start in range(0, len(found), step))


def _rows(source: Source, chunk: list[_Found], dtype: np.dtype) -> Pixels:
    rows = np.zeros(len(chunk), dtype)
    entries = groupby(chunk, lambda each: each.item.entry.path)
    measurements = [each for _, found in entries for each in _measurements(source, list(found))]
    for row, measurement, found in zip(rows, measurements, chunk, strict=True):
        fill_row(row, measurement, found.conditions)
    return rows


def _measurements(source: Source, found: list[_Found]) -> list[Measurement]:
    """Of one entry. A fault that may pass is raised, so that it is never taken for a result."""

    def of_frame(pixels: Pixels | Gap, conditions: Conditions) -> Measurement:
        if isinstance(pixels, Gap) and pixels.is_fault:
            raise VigpipeError(f"{item.entry.path}: {pixels.reason}")
        return measure_frame(pixels, conditions.encoding, conditions.method)

    item = found[0].item
    try:
        frames = source.read(item, [each.image.index for each in found], reduced=True)
        return [of_frame(f, each.conditions) for f, each in zip(frames, found, strict=True)]
    except IMAGE_FAULTS as fault:
        if may_pass(fault):
            raise VigpipeError(f"{item.entry.path}: {fault}") from fault
        logging.getLogger("vigpipe").warning("%s: %s", item.entry.path, fault)
        return [Measurement(None, {}, str(fault))] * len(found)
