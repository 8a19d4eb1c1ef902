"""Make a benchmark's input: windows on one photo, each darkened by the same lens.

    python benchmarks/inputs.py KIND COUNT PHOTO PATH

The photo is mirrored and never enlarged, so the frames cost a codec what a camera's would.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import simplejpeg
import tifffile
import zarr
from numpy.typing import NDArray
from PIL import Image

PHOTO_SHAPE, SMALL_SHAPE, SENSOR_SHAPE = (3000, 4000), (36, 48), (2048, 2048)
MEDIUM_SHAPE, TILE_SHAPE, BAND_SHAPE = (750, 1000), (256, 256), (960, 1280)
TILES_A_CHUNK, FRAMES_A_STRIP, STEPS_A_STOP = 50, 25, 256
FILES_A_FOLDER = 1000

Frames = Callable[[int], NDArray]


def falloff(shape: tuple[int, int]) -> NDArray:
    """The cos⁴ law, with one stop lost in the corners."""
    y, x = (np.arange(side, dtype=np.float32) - (side - 1) / 2 for side in shape)
    return (1 + 0.414 * (y[:, None] ** 2 + x**2) / (y[0] ** 2 + x[0] ** 2)) ** -2


def windows(scene: NDArray, shape: tuple[int, int], *, in_strips: bool = False) -> Frames:
    """At random, or as a survey flies: each frame shares 70% with the last."""
    margins = [(0, side + more) for side, more in zip(scene.shape, shape, strict=False)]
    mirrored = np.pad(scene, margins + [(0, 0)] * (scene.ndim - 2), "symmetric")

    def window(number: int) -> NDArray:
        period = 2 * np.array(scene.shape[:2])
        place = np.random.default_rng(number).integers(period)
        if in_strips:
            place = place // 50 + np.multiply(divmod(number, FRAMES_A_STRIP), shape) * 3 // 10
        top, left = place % period
        return mirrored[top : top + shape[0], left : left + shape[1]]

    return window


def photos(photo: Image.Image, shape: tuple[int, int]) -> Frames:
    window = windows(np.asarray(photo.convert("RGB")), shape)
    shade = np.repeat(falloff(shape)[..., None] ** (1 / 2.2), 3, axis=2)
    return lambda number: (window(number) * shade + 0.5).astype(np.uint8)


def survey(photo: Image.Image) -> Frames:
    """Overlapping frames, darkened in the light before a camera's S-shaped tone curve."""
    light = 2 ** (np.arange(-14 * STEPS_A_STOP, 1) / STEPS_A_STOP)
    levels = np.rint(255 * (1.25 * light**1.3 / (light**1.3 + 0.25)) ** (1 / 2.2)).astype(np.uint8)
    steps = np.searchsorted(levels, np.arange(256) + 0.5).astype(np.int16) - 1
    window = windows(steps[np.asarray(photo.convert("RGB"))], PHOTO_SHAPE, in_strips=True)
    shade = np.rint(STEPS_A_STOP * np.log2(falloff(PHOTO_SHAPE))).astype(np.int16)[..., None]
    return lambda number: levels.take(window(number) + shade, mode="clip")


def sensor_frames(photo: Image.Image, shape: tuple[int, int]) -> Frames:
    """16 bits, linear, with noise."""
    light = (np.asarray(photo.convert("L"), np.float32) / 255) ** 2.2
    window, shade = windows(500 + 30000 * light, shape), falloff(shape)
    noise = windows(np.random.default_rng(0).normal(0, 30, light.shape).astype("f4"), shape)
    return lambda number: (window(number) * shade + noise(number + 1)).astype(np.uint16)


def jpeg_writer(frames: Frames, path: Path) -> Callable[[int], object]:
    def write(number: int) -> None:
        folder = path / f"{number // FILES_A_FOLDER:03}"
        folder.mkdir(exist_ok=True)
        jpeg = simplejpeg.encode_jpeg(frames(number), 90, "RGB", "422")
        (folder / f"{number:06}.jpg").write_bytes(_with_camera_tags(jpeg))

    return write


def zarr_writer(frames: Frames, count: int, path: Path, chunk: int = 1) -> Callable[[int], object]:
    first = frames(0)
    array = zarr.create_group(path).create_array(
        "images",
        shape=(count, *first.shape),
        chunks=(chunk, *first.shape),
        dtype=first.dtype,
        compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
        dimension_names=("image", "y", "x", "channel")[: first.ndim + 1],
    )

    def write(number: int) -> None:
        if number % chunk == 0:
            stop = min(number + chunk, count)
            array[number:stop] = np.array([frames(each) for each in range(number, stop)])

    return write


def writer(kind: str, count: int, photo: Image.Image, path: Path) -> Callable[[int], object]:
    match kind:
        case "jpeg":
            return jpeg_writer(survey(photo), path)
        case "medium":
            return jpeg_writer(photos(photo.reduce(4), MEDIUM_SHAPE), path)
        case "small":
            return jpeg_writer(photos(photo.reduce(32), SMALL_SHAPE), path)
        case "stack":
            return zarr_writer(photos(photo.reduce(32), SMALL_SHAPE), count, path, TILES_A_CHUNK)
        case "zarr":
            return zarr_writer(sensor_frames(photo, SENSOR_SHAPE), count, path)
        case "tiles":
            return zarr_writer(sensor_frames(photo, TILE_SHAPE), count, path, TILES_A_CHUNK)
        case "tiff" | "bands":
            frames = sensor_frames(photo, SENSOR_SHAPE if kind == "tiff" else BAND_SHAPE)
            return lambda number: tifffile.imwrite(path / f"{number:06}.tif", frames(number))
    kinds = "jpeg, medium, small, stack, zarr, tiles, tiff or bands"
    raise ValueError(f"unknown kind {kind!r}; use {kinds}")


def _with_camera_tags(jpeg: bytes) -> bytes:
    """So that all folders make one group."""
    exif = Image.Exif()
    exif.update({0x010F: "Benchmark", 0x0110: "Camera", 0x8769: {0x829D: 4.0, 0x920A: 24.0}})
    body = exif.tobytes()
    return jpeg[:2] + b"\xff\xe1" + (len(body) + 2).to_bytes(2) + body + jpeg[2:]


def main(kind: str, count: str, photo: str, path: str) -> None:
    Path(path).mkdir(parents=True)
    with Image.open(photo) as opened, ThreadPoolExecutor(2) as threads:
        list(threads.map(writer(kind, int(count), opened, Path(path)), range(int(count))))


if __name__ == "__main__":
    main(*sys.argv[1:])
