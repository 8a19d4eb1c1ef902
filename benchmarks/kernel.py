"""Time the gain on one 12 MP frame against float64 NumPy, and find its worst error.

    python benchmarks/kernel.py PHOTO

The figures are CPU times on one thread. Both sides have their gain worked out beforehand.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
from harness import Figure, report
from inputs import photos
from numpy.typing import NDArray
from PIL import Image

from vigpipe.inference.tones import typical_curve
from vigpipe.optics.falloff import Radial
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.optics.transfer import Encoding

CASES = (
    ("uint8", "srgb", None),
    ("uint8", "srgb", typical_curve()),
    ("uint16", "srgb", None),
    ("uint16", "srgb", typical_curve()),
    ("uint16", "linear", None),
    ("float32", "linear", None),
)
"""Data type, transfer and tone curve."""


def in_float64(
    image: NDArray, gain: NDArray, transfer: str, tone: ToneCurve | None, white: int
) -> NDArray:
    """Not rounded, so that it also serves as the truth."""
    if transfer == "linear":
        return image * gain
    coded = image / white
    light = np.where(coded < 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    light = tone.apply(tone.undo(light) * gain) if tone else light * gain
    return white * np.where(light < 0.0031308, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)


def least_cpu_ms(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = process_time()
        work()
        times.append(process_time() - started)
    return 1000 * min(times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photo", type=Path)
    parser.add_argument("--width", type=int, default=4000, help="in pixels, of a 4:3 frame")
    given = parser.parse_args()
    shape, figures = (given.width * 3 // 4, given.width), []
    with Image.open(given.photo) as photo:
        levels = photos(photo, shape)(0)
    shading = Radial("off-axis", (0.64,), Geometry())
    print(f"{'':<19}{'ms':>7}{'NumPy ms':>10}{'times as fast':>15}{'worst error, levels':>21}")
    for dtype, transfer, tone in CASES:
        white = 255 if dtype == "uint8" else 65535
        vignetting = Vignetting(shading, 4 / 3, tone=tone)
        profile = Profile(method="given", transfer=transfer, vignetting=vignetting)
        falloff = profile.falloff(shape)[..., None]
        # Darkened by the same lens, so that nothing overflows and the reference needs no roll-off.
        image = in_float64(levels * (white / 255), falloff, transfer, tone, white).astype(dtype)
        reference = partial(in_float64, image, 1 / falloff, transfer, tone, white)
        kernel = partial(apply_gain, image, profile, Encoding(transfer), out=np.empty_like(image))
        error = float(np.abs(kernel()[0] - reference()).max())
        own, plain = least_cpu_ms(kernel, 7), least_cpu_ms(reference, 2)
        name = f"{dtype} {transfer}{', tone' * bool(tone)}"
        print(f"{name:<19}{own:7.1f}{plain:10.0f}{plain / own:15.1f}{error:21.2f}", flush=True)
        figures.append(Figure(f"{name}: worst error", error, 1))
        if transfer == "srgb":  # in linear light, the reference is one multiplication itself
            figures.append(Figure(f"{name}: time over NumPy", own / plain, 0.1))
    return report(*figures)


if __name__ == "__main__":
    sys.exit(main())
