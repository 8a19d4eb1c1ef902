"""What encoding a corrected JPEG costs in size and PSNR, for each folder of real photos.

python benchmarks/jpeg_again.py FOLDER...

Each photo gains one stop in its corners. PSNR is that of the written file against the corrected
pixels, over red, green and blue.
"""

import sys
from io import BytesIO
from pathlib import Path

import numpy as np
from inputs import falloff
from numpy.typing import NDArray
from PIL import Image

from vigpipe.io.files import formats


def corrected(pixels: NDArray) -> NDArray:
    gain = falloff(pixels.shape[:2])[..., None] ** (-1 / 2.2)
    return np.minimum(pixels * gain + 0.5, 255).astype(np.uint8)


def cost(path: Path) -> tuple[float, float]:
    """The output's size over the source's, and its PSNR in dB."""
    source, target = path.read_bytes(), BytesIO()
    formats.rewrite(BytesIO(source), path.name, target, lambda index, pixels: corrected(pixels))
    wanted = corrected(np.asarray(Image.open(BytesIO(source))))
    error = np.asarray(Image.open(target), np.float32) - wanted
    return len(target.getvalue()) / len(source), 10 * np.log10(255**2 / np.mean(error**2))


def main(folders: list[str]) -> None:
    for folder in folders:
        paths = (path for path in sorted(Path(folder).iterdir()) if path.suffix.lower() == ".jpg")
        costs = [cost(path) for path in paths if Image.open(path).mode == "RGB"]
        size, psnr = np.percentile(costs, (50, 0, 100), axis=0).T
        print(f"{folder}: {len(costs)} photos, median (least to most)")
        print("  size {:.2f} ({:.2f} to {:.2f})".format(*size))
        print("  PSNR {:.1f} dB ({:.1f} to {:.1f})".format(*psnr))


if __name__ == "__main__":
    main(sys.argv[1:])
