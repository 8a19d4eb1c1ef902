"""Draw docs/figures/surveyor.jpg: a made-up flight laid out as a mosaic, before and after a run."""

import tempfile
from pathlib import Path

import numpy as np
from draw_readme_picture import GAP_PX, labelled
from PIL import Image

import vigpipe
from vigpipe.evaluation.demo import farmland
from vigpipe.optics.transfer import SRGB

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "surveyor.jpg"
FRAME, STEP, ROWS, COLUMNS = np.array([160, 240]), np.array([64, 96]), 5, 5
CORNER_STOPS = 1.3


def fly(folder: Path) -> None:
    ground = farmland(np.random.default_rng(3), tuple(FRAME + STEP * (ROWS - 1, COLUMNS - 1)))
    y, x = np.indices(FRAME) - (FRAME[:, None, None] - 1) / 2
    falloff = np.exp2(-CORNER_STOPS * (y**2 + x**2) / (FRAME @ FRAME / 4))[..., None]
    folder.mkdir()
    for row, column in np.ndindex(ROWS, COLUMNS):
        top, left = STEP * (row, column)
        light = ground[top : top + FRAME[0], left : left + FRAME[1]] * falloff
        pixels = np.rint(255 * SRGB.encode(np.minimum(light, 1))).astype(np.uint8)
        Image.fromarray(pixels).save(folder / f"{row}{column}.png")


def mosaic(folder: Path, label: str) -> Image.Image:
    """Every other frame, with no blending, so that the seams show."""
    picture = Image.new("RGB", tuple(FRAME + STEP * (ROWS - 1, COLUMNS - 1))[::-1])
    for row, column in np.ndindex(ROWS, COLUMNS):
        if row % 2 == column % 2 == 0:
            picture.paste(
                Image.open(folder / f"{row}{column}.png"), tuple(STEP * (row, column))[::-1]
            )
    picture.save(path := folder.parent / "mosaic.png")
    return labelled(path, label)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        source, out = Path(name, "flight"), Path(name, "corrected")
        fly(source)
        vigpipe.run(source, out)
        before, after = mosaic(source, "Before"), mosaic(out / "files", "After")
    picture = Image.new("RGB", (2 * before.width + GAP_PX, before.height), "white")
    picture.paste(before)
    picture.paste(after, (before.width + GAP_PX, 0))
    picture.resize((picture.width * 3 // 4, picture.height * 3 // 4)).save(PICTURE, quality=85)


if __name__ == "__main__":
    main()
