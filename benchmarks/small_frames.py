"""Append small frames to a Zarr store, which is made if it is not there.

python benchmarks/small_frames.py PHOTO STORE FRAMES_A_CHUNK COUNT
"""

import sys

import numpy as np
import zarr
from inputs import SMALL_SHAPE, photos
from PIL import Image

AT_ONCE = 10_000


def main(photo: str, store: str, chunk: str, count: str) -> None:
    with Image.open(photo) as opened:
        frames = photos(opened.reduce(32), SMALL_SHAPE)
    group = zarr.open_group(store, mode="a")
    if "images" not in group:
        shapes = {"shape": (0, *SMALL_SHAPE), "chunks": (int(chunk), *SMALL_SHAPE)}
        group.create_array("images", **shapes, dtype="u1", dimension_names=("image", "y", "x"))
    array = zarr.open_array(store, path="images", mode="a")
    stop = array.shape[0] + int(count)
    for start in range(array.shape[0], stop, AT_ONCE):
        array.append(
            np.array([frames(at)[..., 1] for at in range(start, min(start + AT_ONCE, stop))])
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
