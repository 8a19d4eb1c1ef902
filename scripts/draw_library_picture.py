"""Draw docs/figures/library.png: four made-up archives of one lens, alone and in a library."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import ExifTags, Image

import vigpipe
from vigpipe.evaluation.demo import farmland
from vigpipe.optics.geometry import Grid
from vigpipe.optics.transfer import SRGB
from vigpipe.pipeline.library import add_to_library

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "library.png"
SHAPE, PHOTOS, ARCHIVES, CORNER_STOPS = (80, 120), 4, 4, 1.2


def shoot(folder: Path, rng: np.random.Generator) -> Path:
    grid, names, exif = Grid.of_pixels(SHAPE), ExifTags.Base, Image.Exif()
    falloff = np.exp2(-CORNER_STOPS * (grid.x**2 + grid.y**2))[..., None]
    exif[names.Model] = "Body"
    exif.get_ifd(ExifTags.IFD.Exif).update({names.FocalLength: 35, names.FNumber: 4})
    folder.mkdir()
    for number in range(PHOTOS):
        pixels = 255 * SRGB.encode(np.minimum(farmland(rng, SHAPE) * falloff, 1))
        Image.fromarray(pixels.round().astype(np.uint8)).save(folder / f"{number}.png", exif=exif)
    return folder


def main() -> None:
    rng, alone, together = np.random.default_rng(0), [], []
    with tempfile.TemporaryDirectory() as top:
        for number in range(ARCHIVES):
            source, out = shoot(Path(top, str(number)), rng), f"{top}/out-{number}"
            alone.append(vigpipe.run(source, out, write="none").profiles[0])
            add_to_library(f"{top}/library", [out])
            together.append(vigpipe.open_results(f"{top}/library").profiles[0])

    figure, axes = pyplot.subplots(figsize=(6.4, 2.6), layout="constrained")
    axes.axhline(CORNER_STOPS, color="black", linestyle=":", linewidth=1, label="true loss")
    for shift, profiles, colour, label in (
        (-0.07, alone, "#9ba3ad", "the archive alone"),
        (0.07, together, "#24629e", "the library"),
    ):
        places = np.arange(1, ARCHIVES + 1) + shift
        axes.vlines(places, *np.transpose([each.corner_interval for each in profiles]), colour)
        axes.plot(places, [each.corner_stops for each in profiles], "o", color=colour, label=label)
    axes.set(xticks=range(1, ARCHIVES + 1), xlabel=f"archives added, of {PHOTOS} photos each")
    axes.set(ylabel="corner loss, stops (95%)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
