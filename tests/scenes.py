"""Made-up scenes, lenses and archives whose truth is known."""

import io
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import ExifTags, Image

from vigpipe.evaluation.demo import farmland
from vigpipe.optics.transfer import SRGB

SHAPE = (160, 240)


@cache
def scene(seed, shape=SHAPE):
    """Linear light, (y, x, 3)."""
    return farmland(np.random.default_rng(seed), shape)


def offsets(shape=SHAPE):
    """x and y in half-diagonals, worked out apart from the product's own geometry."""
    y, x = np.indices(shape) + 0.5 - np.reshape(shape, (2, 1, 1)) / 2
    return np.array([x, y]) / (np.hypot(*shape) / 2)


def bowl(corner_stops, shape=SHAPE, centre=(0, 0)):
    x, y = offsets(shape)
    return np.exp2(-corner_stops * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))


def photo(seed, falloff):
    """8-bit sRGB."""
    light = scene(seed, falloff.shape[:2]) * falloff.reshape(*falloff.shape[:2], -1)
    return np.rint(255 * SRGB.encode(np.minimum(light, 1))).astype(np.uint8)


def photos(count, falloff, first=0):
    return [photo(seed, falloff) for seed in range(first, first + count)]


def frame(seed, falloff, *, photons=30000, dark=0):
    """16-bit, grey and linear, with shot noise."""
    light = scene(seed, falloff.shape).mean(axis=2) * falloff * photons
    return (np.random.default_rng(seed).poisson(light) + dark).astype(np.uint16)


def error_stops(profile, truth):
    estimate = profile.falloff(truth.shape[:2]).reshape(*truth.shape[:2], -1)
    return np.log2(estimate / truth.reshape(*truth.shape[:2], -1)).std(axis=(0, 1)).mean()


def jpeg(pixels, *, lens="Prime", focal=35, aperture=4, camera="Body", exif_tags=None, **options):
    names, exif, data = ExifTags.Base, Image.Exif(), io.BytesIO()
    exif.update({names.Make: "Acme", names.Model: camera})
    if "orientation" in options:
        exif[names.Orientation] = options.pop("orientation")
    settings = {names.LensModel: lens, names.FocalLength: focal, names.FNumber: aperture}
    exif.get_ifd(ExifTags.IFD.Exif).update(settings | (exif_tags or {}))
    Image.fromarray(pixels).save(data, "JPEG", quality=95, exif=exif, **options)
    return data.getvalue()


def shoot(folder, count, corner_stops=1.2, *, first=0, name="{:03}.jpg", shape=SHAPE, **tags):
    """Write `count` JPEGs, named and seeded by their numbers from `first` on."""
    for seed in range(first, first + count):
        save(Path(folder, name.format(seed)), jpeg(photo(seed, bowl(corner_stops, shape)), **tags))
    return Path(folder)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        Image.fromarray(content).save(path)


def save_stack(path, frames, chunks=None, **coordinates):
    frames = np.array(frames)
    dims = ("image", "y", "x", "channel")[: frames.ndim]
    coordinates = {name: ("image", np.array(values)) for name, values in coordinates.items()}
    encoding = {"frames": {"chunks": chunks or (1, *frames.shape[1:])}}
    xr.Dataset({"frames": (dims, frames)}, coordinates).to_zarr(path, encoding=encoding, mode="w")
    return path


def gain_error_stops(source, output, truth):
    """How far the gain between two 8-bit files is from undoing `truth`."""
    before, after = (SRGB.decode(np.asarray(Image.open(each)) / 255) for each in (source, output))
    blocks = [
        plane.reshape(len(truth) // 8, 8, -1, 8).mean(axis=(1, 3))
        for plane in (before.sum(axis=2) / truth, after.sum(axis=2))
    ]
    return np.log2(blocks[1] / blocks[0]).std()


def contents(folder):
    """The bytes of every file, working files aside."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in files
        if ".vigpipe" not in path.parts
    }


def by_path(catalogue, name):
    return dict(
        zip(catalogue["path"].values.tolist(), catalogue[name].values.tolist(), strict=True)
    )
