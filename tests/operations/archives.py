"""Tiny archives, and what a run made of them."""

import io
from functools import cache
from pathlib import Path

import numpy as np
import xarray
from PIL import ExifTags, Image

from vigpipe.evaluation.demo import farmland
from vigpipe.optics.transfer import SRGB
from vigpipe.storage import open_store

SHAPE = (96, 144)
LENSES = {"wide": 0.9, "fast": 1.3}
"""Focal lengths in half-diagonals."""


@cache
def frame(lens, number):
    y, x = np.indices(SHAPE) - (np.reshape(SHAPE, (2, 1, 1)) - 1) / 2
    falloff = (1 + (np.hypot(y, x) / (np.hypot(*SHAPE) / 2 * LENSES[lens])) ** 2) ** -2
    scene = farmland(np.random.default_rng([list(LENSES).index(lens), number]), SHAPE)
    return np.rint(255 * SRGB.encode(np.minimum(scene * falloff[..., None], 1))).astype(np.uint8)


def add_photos(location, numbers):
    """One for each lens and number, in a folder or a bucket. Returns their names."""
    store, names = open_store(str(location)), []
    for lens in LENSES:
        for number in numbers:
            names.append(f"{lens}-{number:02}.jpg")
            store.write(names[-1], photo(lens, number))
    if not str(location).startswith("s3://"):
        store.delete_tree(".vigpipe")
    return names


def photo(lens, number, lens_name=None):
    exif, data = Image.Exif(), io.BytesIO()
    exif.update({ExifTags.Base.Make: "Test", ExifTags.Base.Model: "Test Camera"})
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.LensModel] = lens_name or lens
    Image.fromarray(frame(lens, number)).save(data, "JPEG", quality=92, exif=exif)
    return data.getvalue()


def make_stack(path, count):
    """A Zarr store of `count` frames for each lens, two to a chunk."""
    pairs = [(lens, number) for lens in LENSES for number in range(count)]
    dataset = xarray.Dataset(
        {"images": (("image", "y", "x", "channel"), np.stack([frame(*pair) for pair in pairs]))},
        {"lens": ("image", np.array([lens for lens, _ in pairs], object))},
    )
    dataset.to_zarr(path, encoding={"images": {"chunks": (2, *SHAPE, 3)}}, consolidated=False)


def contents(location, prefix=""):
    """Every file's bytes, by key, but for the history, which holds times."""
    store = open_store(str(location))
    keys = (found.key for found in store.list(prefix))
    return {key: store.read(key) for key in keys if not key.startswith(".vigpipe/history/")}


def products(location):
    """The images and the catalogue, which do not depend on where the archive lies."""
    found = contents(location)
    kept = {key: found[key] for key in found if Path(key).parts[0].endswith(("files", ".zarr"))}
    assert "catalogue.zarr/zarr.json" in kept
    return kept


def differences(first, second):
    return sorted(key for key in first.keys() | second.keys() if first.get(key) != second.get(key))
