"""Time a whole job with vigpipe's own code for plain chunks, and with zarr in its place.

    python benchmarks/chunks.py WORK --photo PHOTO

zarr reads and writes a block at a time, in its own store on the disk. If `zarrs` is installed, its
pipeline is timed too. The figures are CPU times of the whole process, the least of three runs,
with a given flat field.
"""

import argparse
import importlib.util
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from time import process_time
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import inputs
import numpy as np
import tifffile
import zarr
from PIL import Image

import vigpipe
from vigpipe.io.zarr import grid
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.chunks import COMPRESSORS

STORES = {
    "256 px in shards": (256, 1000, 1, 50),
    "256 px, 50 to a chunk": (256, 1000, 50, None),
    "2048 px": (2048, 64, 1, None),
}
"""A frame's side, and the frames in the store, in a chunk and in a shard."""
PIPELINES = {"zarr": "zarr.core.codec_pipeline.BatchedCodecPipeline"}
if importlib.util.find_spec("zarrs"):
    PIPELINES["zarrs"] = "zarrs.ZarrsCodecPipeline"


@contextmanager
def through_zarr(pipeline: str) -> Iterator[None]:
    opened: dict[str, Any] = {}

    def as_zarr(array: Array) -> Any:
        if array.location not in opened:
            place = zarr.storage.StorePath(zarr.storage.LocalStore(array.location))
            opened[array.location] = zarr.Array.from_dict(place, dict(array.node.document))
        return opened[array.location]

    @contextmanager
    def writing(array: Array, axes: object) -> Iterator[object]:
        planes: dict[tuple[int], Any] = {}
        yield SimpleNamespace(add=planes.__setitem__, size=1, checksums={})
        [first], values = min(planes), list(planes.values())
        block = np.stack(values) if len(values) > 1 else values[0][None]
        as_zarr(array)[first : first + len(block)] = block

    settings = {"codec_pipeline.path": pipeline, "array.write_empty_chunks": True}
    with (
        zarr.config.set(settings),
        patch("vigpipe.io.zarr.chunks.read", lambda a, box, _: as_zarr(a)[grid.slices(box)]),
        patch("vigpipe.io.zarr.mirror.writing", writing),
    ):
        yield


def cpu_seconds(work: Path, pipeline: str | None) -> float:
    shutil.rmtree(work / "out", ignore_errors=True)
    settings = {"profiles": work / "flat.tif", "black_level": 0, "sample": 2, "workers": 1}
    with through_zarr(pipeline) if pipeline else ExitStack():
        start = process_time()
        results = vigpipe.run(work / "chunks.zarr", work / "out", **settings)
        seconds = process_time() - start
    assert set(results.catalogue.status.values) == {"corrected"}
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path)
    parser.add_argument("--photo", type=Image.open, required=True)
    given = parser.parse_args()
    frames_of = cache(lambda side: inputs.sensor_frames(given.photo, (side, side)))
    for name, (side, count, chunk, shard) in STORES.items():
        zarr.create_array(
            given.work / "chunks.zarr",
            data=np.array([frames_of(side)(number) for number in range(count)]),
            chunks=(chunk, side, side),
            shards=shard and (shard, side, side),
            compressors=COMPRESSORS["lz4"][3],
            overwrite=True,
        )
        flat = (30_000 * inputs.falloff((side, side))).astype("u2")
        tifffile.imwrite(given.work / "flat.tif", flat)
        rounds = [
            [cpu_seconds(given.work, p) for p in (None, *PIPELINES.values())] for _ in range(3)
        ]
        own, *others = np.min(rounds, axis=0)
        ratios = (f"{each} {s / own:.2f} times" for each, s in zip(PIPELINES, others, strict=True))
        print(f"{name}: {1000 * own / count:.2f} ms a frame; with {', '.join(ratios)} that")


if __name__ == "__main__":
    main()
