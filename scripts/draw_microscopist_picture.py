"""Draw docs/figures/microscopist.png: nine fields of a made-up plate, before and after."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

import vigpipe

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "microscopist.png"
SIDE, OFFSET, GAP_PX = 120, 500, 12


def field_of_view(rng: np.random.Generator) -> np.ndarray:
    y, x = (np.indices((SIDE, SIDE)) - SIDE / 2) / (SIDE / np.sqrt(2))
    falloff = np.exp2(-1.5 * ((x + 0.15) ** 2 + (y + 0.1) ** 2))
    nuclei = np.zeros((SIDE, SIDE))
    nuclei[tuple(rng.integers(SIDE, size=(2, 45)))] = rng.lognormal(9.3, 0.2, 45)
    light = 250 + gaussian_filter(nuclei, 1.8, mode="wrap")
    return (rng.poisson(light * falloff) + OFFSET).astype(np.uint16)


def montage(frames: list[np.ndarray], label: str) -> Image.Image:
    light = np.block([frames[row : row + 3] for row in (0, 3, 6)]) - float(OFFSET)
    picture = Image.fromarray((4 * np.clip(light / 14, 0, 63).round()).astype(np.uint8))
    ImageDraw.Draw(picture).text(
        (8, 6), label, 255, ImageFont.load_default(17), stroke_fill=0, stroke_width=2
    )
    return picture


def main() -> None:
    rng = np.random.default_rng(0)
    frames = [field_of_view(rng) for _ in range(24)]
    profile = vigpipe.estimate(frames)
    picture = Image.new("L", (6 * SIDE + GAP_PX, 3 * SIDE), 255)
    picture.paste(montage(frames, "Before"))
    corrected = [vigpipe.correct(frame, profile) for frame in frames]
    picture.paste(montage(corrected, "After"), (3 * SIDE + GAP_PX, 0))
    picture.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
