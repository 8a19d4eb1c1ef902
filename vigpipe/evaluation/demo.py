"""A small archive of made-up landscapes, through three lenses whose fall-off is known."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from vigpipe.errors import VigpipeError
from vigpipe.optics.arrays import Floats
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import SRGB
from vigpipe.state.workspace import Workspace
from vigpipe.storage import open_store

SHAPE = (320, 480)
PHOTOS_A_LENS = 16
FOLDER = "source"
_GROUND = np.array(
    [
        [0.10, 0.22, 0.05],
        [0.25, 0.33, 0.08],
        [0.50, 0.42, 0.14],
        [0.26, 0.16, 0.08],
        [0.55, 0.48, 0.30],
        [0.05, 0.14, 0.06],
        [0.10, 0.22, 0.33],
    ]
)
"""Pasture, young crop, ripe crop, soil, stubble, wood and water, in linear light."""


@dataclass(frozen=True)
class DemoLens:
    name: str
    focal_length: float
    aperture: float
    shading: Radial

    @property
    def corner_stops(self) -> float:
        return float(self.shading.stops(Grid.of_corners(SHAPE[1] / SHAPE[0])).mean())


LENSES = (
    DemoLens("Wide 16mm", 16, 2.8, Radial("off-axis", (0.95,))),
    DemoLens("Fast 50mm", 50, 1.4, Radial("polynomial", (-0.45, -0.25, 0.15))),
    DemoLens("Tele 135mm", 135, 4, Radial("polynomial", (-0.15, -0.05, -0.1))),
)


def make_archive(out: Path) -> Path:
    """Writes the photos into a folder inside `out`, which must be new or an earlier demo's."""
    workspace, source = Workspace(open_store(str(out))), out / FOLDER
    location = open_store(str(source)).location
    if workspace.inspect("run") not in (None, location):
        raise VigpipeError(f"{out} holds the results of another archive; name another folder")
    workspace.claim("run", location)
    rng = np.random.default_rng(0)
    for lens in LENSES:
        light_left = np.exp2(-lens.shading.stops(Grid.of_pixels(SHAPE)))[..., None]
        for number in range(PHOTOS_A_LENS):
            key = f"{FOLDER}/{lens.name.split()[0].lower()}-{number:02}.jpg"
            photo = _jpeg(farmland(rng) * light_left, lens)
            if not workspace.out.stat(key):
                workspace.out.write(key, photo)
    return source


def farmland(rng: np.random.Generator, shape: tuple[int, int] = SHAPE) -> Floats:
    """Fields, hedges and furrows from above, in linear light. No place in the frame is special."""
    y, x = (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2) / max(shape)
    turn, count = rng.uniform(0, np.pi), rng.integers(25, 60)
    along, across = np.array(
        [x * np.cos(a) + y * np.sin(a) for a in (turn, turn + np.pi / 2)], np.float32
    )
    nearest, second = np.full((2, *shape), np.inf, np.float32)
    field = np.zeros(shape, np.intp)
    for number, (u, v) in enumerate(rng.uniform(-0.7, 0.7, (count, 2)).astype(np.float32)):
        distance = np.sqrt(np.hypot(np.square(along - u), np.square(across - v)))
        field[distance < nearest] = number
        second = np.minimum(second, np.maximum(nearest, distance))
        nearest = np.minimum(nearest, distance)
    colours = _GROUND[rng.integers(len(_GROUND), size=count)] * rng.uniform(0.8, 1.25, (count, 1))
    furrows = rng.uniform(0, 0.1, count)[field] * np.sin(np.where(field % 2, along, across) * 520)
    patches = sum(
        size * _noise(rng, shape, scale) for scale, size in ((2, 0.03), (8, 0.02), (40, 0.03))
    )
    hedges = (second - nearest < 0.007 + 0.003 * _noise(rng, shape, 4))[..., None]
    return np.where(hedges, _GROUND[5] * 0.6, colours[field]) * np.exp(furrows + patches)[..., None]


def _noise(rng: np.random.Generator, shape: tuple[int, int], scale_px: int) -> Floats:
    coarse = rng.normal(size=[side // scale_px + 2 for side in shape]).astype(np.float32)
    return np.asarray(Image.fromarray(coarse).resize(shape[::-1], Image.Resampling.BICUBIC))


def _jpeg(light: Floats, lens: DemoLens) -> bytes:
    names, exif, data = ExifTags.Base, Image.Exif(), io.BytesIO()
    exif.update({names.Make: "Demo", names.Model: "Demo Camera"})
    settings: dict[int, str | float] = {
        names.LensModel: lens.name,
        names.FocalLength: lens.focal_length,
        names.FNumber: lens.aperture,
    }
    exif.get_ifd(ExifTags.IFD.Exif).update(
        {**settings, names.FocalLengthIn35mmFilm: int(lens.focal_length)}
    )
    pixels = np.rint(255 * SRGB.encode(np.minimum(light, 1))).astype(np.uint8)
    Image.fromarray(pixels).save(data, "JPEG", quality=92, exif=exif)
    return data.getvalue()
