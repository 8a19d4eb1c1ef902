"""Apply a known gain to JPEGs in linear light with pyvips, through lookup tables: SOURCE OUT."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

# A file to each core beats both cores on one file, as the JPEG codec is serial.
os.environ["VIPS_CONCURRENCY"] = "1"

import pyvips

pyvips.cache_set_max(0)
_coded, _light = pyvips.Image.identity() / 255, pyvips.Image.identity(ushort=True) / 65535
_decoded = (_coded < 0.04045).ifthenelse(_coded / 12.92, ((_coded + 0.055) / 1.055) ** 2.4)
_encoded = (_light < 0.0031308).ifthenelse(_light * 12.92, _light ** (1 / 2.4) * 1.055 - 0.055)
TO_LIGHT = (_decoded * 65535).cast("float").copy_memory()
TO_LEVEL = (_encoded * 255 + 0.5).cast("uchar").copy_memory()


@cache
def gain(width: int, height: int, bands: int) -> pyvips.Image:
    offsets = pyvips.Image.xyz(width, height) - [width / 2, height / 2]
    squared = (offsets[0] ** 2 + offsets[1] ** 2) * (4 / (width**2 + height**2))
    # With a band for each of the image's, as libvips would otherwise copy them for every file.
    return ((squared * 0.414 + 1) ** 2 * ([1] * bands)).cast("float").copy_memory()


def correct(path: Path, target: Path) -> None:
    image = pyvips.Image.new_from_file(path, access="sequential")
    light = image.maplut(TO_LIGHT) * gain(image.width, image.height, image.bands)
    # Of its two choices, 4:2:0 is the cheaper, and has less to encode than the input's 4:2:2.
    light.cast("ushort").maplut(TO_LEVEL).jpegsave(target, Q=90, subsample_mode="on")


def main(source: Path, out: Path) -> None:
    paths = [path for path in source.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg")]
    out.mkdir()
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(correct, paths, (out / f"{at}.jpg" for at in range(len(paths)))))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
