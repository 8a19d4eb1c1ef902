"""Draw docs/demo.jpg: one of the demo's made-up photos, before and after a real run."""

import tempfile
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

import vigpipe
from vigpipe.evaluation.demo import SHAPE, make_archive

PICTURE = Path(__file__).parents[1] / "docs" / "demo.jpg"
PHOTO = "wide-06.jpg"
GAP_PX = 8


def labelled(path: Path, label: str) -> Image.Image:
    photo = Image.open(path).convert("RGB")
    draw, font = ImageDraw.Draw(photo, "RGBA"), ImageFont.load_default(17)
    middle = photo.width / 2  # away from the corners, which are what there is to see
    draw.rounded_rectangle((middle - 42, 12, middle + 42, 40), 14, (0, 0, 0, 170))
    draw.text((middle, 26), label, "white", font, anchor="mm")
    return photo


def main() -> None:
    height, width = SHAPE
    picture = Image.new("RGB", (2 * width + GAP_PX, height), "white")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        source = make_archive(out)
        vigpipe.run(source, out)
        picture.paste(labelled(source / PHOTO, "Before"))
        picture.paste(labelled(out / "files" / PHOTO, "After"), (width + GAP_PX, 0))
    picture.save(PICTURE, quality=90, optimize=True)


if __name__ == "__main__":
    main()
