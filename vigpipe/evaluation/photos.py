"""Find the photos in a folder, and bring each to the experiments' size and depth."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from vigpipe.errors import ImageError, VigpipeError
from vigpipe.evaluation.synthetic import LONG_SIDE_PX
from vigpipe.optics.arrays import Pixels

SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp")
LEAST_SIDE_PX = 64


def choose_photos(folder: Path, count: int, seed: int) -> list[Path]:
    """`count` photos at random from the whole tree, or all if there are fewer."""
    if not folder.is_dir():
        raise VigpipeError(f"{folder} is not a folder; give a folder of photos free of vignetting")
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.is_file()
    )
    if not paths:
        raise VigpipeError(f"{folder} holds no photos; looked for {', '.join(SUFFIXES)}")
    picks = np.random.default_rng(seed).permutation(len(paths))[:count]
    return [paths[pick] for pick in sorted(picks)]


def read_photo(path: Path) -> Pixels:
    """8-bit RGB, `LONG_SIDE_PX` long. Raises `ImageError` if the file cannot serve."""
    try:
        with Image.open(path) as image:
            image.draft("RGB", (2 * LONG_SIDE_PX, 2 * LONG_SIDE_PX))
            colour = _eight_bit(image).convert("RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ImageError(f"it cannot be read: {error}") from error
    if min(colour.size) * min(1, LONG_SIDE_PX / max(colour.size)) < LEAST_SIDE_PX:
        raise ImageError(f"it is too small or too narrow, at {colour.width} × {colour.height} px")
    size = LONG_SIDE_PX, LONG_SIDE_PX
    return np.asarray(ImageOps.contain(colour, size, Image.Resampling.LANCZOS))


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow would clip deep grey images at 255, not scale them."""
    if not image.mode.startswith(("I", "F")):
        return image
    levels = np.nan_to_num(np.asarray(image, np.float32), posinf=0).clip(0)
    return Image.fromarray(np.rint(levels * (255 / (levels.max() or 1))).astype(np.uint8))
