"""Time each method on a 12 MP photo, against Pillow's decoding of the same photo.

    python benchmarks/methods.py PHOTO

PHOTO, best a camera's full-size JPEG, is brought to 4000 × 3000 px. The figures are CPU times of
estimating and correcting, each the median of several runs after one that loads the libraries.
The exit status is 1 if a method takes over 5 times as long as decoding.
"""

import argparse
import io
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import process_time

import numpy as np
from PIL import Image, ImageOps
from threadpoolctl import threadpool_limits

import vigpipe
from vigpipe.methods import METHOD_NAMES
from vigpipe.optics.arrays import Pixels

SIZE_PX = (4000, 3000)
MOST_RATIO = 5.0
REPEATS = 7


def twelve_megapixel_jpeg(path: Path) -> bytes:
    jpeg = io.BytesIO()
    with Image.open(path) as photo:
        resized = ImageOps.fit(photo.convert("RGB"), SIZE_PX, Image.Resampling.LANCZOS)
    resized.save(jpeg, "JPEG", quality=92)
    return jpeg.getvalue()


def decode(jpeg: bytes) -> Pixels:
    return np.asarray(Image.open(io.BytesIO(jpeg)))


def estimate_and_correct(image: Pixels, method: str) -> vigpipe.Profile:
    profile = vigpipe.estimate(image, method=method)
    vigpipe.correct(image, profile)
    return profile


def cpu_seconds(work: Callable[[], object]) -> float:
    started = process_time()
    work()
    return process_time() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photo", type=Path)
    jpeg = twelve_megapixel_jpeg(parser.parse_args().photo)
    image, ratios = decode(jpeg), []
    print(f"{'method':<18}{'ms':>6}{'decode ms':>11}{'ratio':>7}{'corner stops':>14}")
    for method in METHOD_NAMES:
        profile = estimate_and_correct(image, method)
        works = partial(estimate_and_correct, image, method), partial(decode, jpeg)
        # In turns, so that a change in the machine's load meets both alike.
        with threadpool_limits(1):
            runs = [[cpu_seconds(work) for work in works] for _ in range(REPEATS)]
        own, decoding = map(median, zip(*runs, strict=True))
        ratios.append(own / decoding)
        row = f"{method:<18}{1000 * own:6.0f}{1000 * decoding:11.0f}{ratios[-1]:7.1f}"
        print(f"{row}{profile.corner_stops:14.2f}  {profile.reason}".rstrip(), flush=True)
    return int(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
