"""Draw docs/figures/photographer.jpg: a made-up photo as shot, and after two real runs."""

import tempfile
from pathlib import Path

from draw_readme_picture import GAP_PX, labelled
from PIL import Image

import vigpipe
from vigpipe.evaluation.demo import SHAPE, make_archive

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "photographer.jpg"
PHOTO = "fast-03.jpg"


def main() -> None:
    height, width = SHAPE
    picture = Image.new("RGB", (3 * width + 2 * GAP_PX, height), "white")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        source = make_archive(out)
        picture.paste(labelled(source / PHOTO, "As shot"))
        for place, (strength, label) in enumerate([(0.5, "Half"), (1, "Full")], 1):
            vigpipe.run(source, out, include=["fast-*"], strength=strength)
            picture.paste(labelled(out / "files" / PHOTO, label), (place * (width + GAP_PX), 0))
    picture.resize((picture.width * 2 // 3, height * 2 // 3)).save(PICTURE, quality=85)


if __name__ == "__main__":
    main()
