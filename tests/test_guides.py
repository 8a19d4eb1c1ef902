"""The guides for a microscopist and a drone surveyor work as written."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from formats import specimens
from scenes import SHAPE, bowl, frame, gain_error_stops, shoot

from vigpipe.cli import main
from vigpipe.io.files.tags import xmp

DOCS = Path(__file__).parent.parent / "docs"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(guide):
    """Saves the guide's config under the name that it gives, and runs each of its commands."""
    text = (DOCS / guide).read_text()
    for name, config in re.findall(r"Save this as `(.*?)`:\s+```yaml\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(config)
    for command in re.findall(r"^vigpipe (run .*)$", text, re.MULTILINE):
        assert main(shlex.split(command)) == 0, command


def write(path, pixels, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, np.round(pixels).astype("u2"), **options)


def test_the_microscopists_guide(capsys):
    rng, shading = np.random.default_rng(0), {"w1": bowl(1.2), "w2": bowl(0.5)}
    dark = 300 + rng.integers(-20, 20, SHAPE[1]) + np.zeros(SHAPE)
    mask = np.kron(np.arange(24).reshape(4, 6), np.ones((40, 40)))
    write("plate/p_A01_s1_w1_cp_masks.tif", mask)
    write("plate/p_A01_s1_w1_thumb.tif", frame(0, bowl(0))[::4, ::4])
    for channel, falloff in shading.items():
        for well in range(1, 13):
            write(f"plate/p_A{well:02}_s1_{channel}.tif", frame(well, falloff) + dark)
        for site in 1, 2, 3:
            write(
                f"flats/dye_A01_s{site}_{channel}.tif", rng.normal(site * 9000 * falloff, 9) + dark
            )
            write(f"darks/{site}.tif", dark + rng.normal(0, 1, SHAPE))

    follow("microscopy.md")

    assert "ImageXpress" in capsys.readouterr().out
    for out in "corrected", "measured", "flattened":
        assert (tifffile.imread(f"{out}/files/p_A01_s1_w1_cp_masks.tif") == mask).all()
        assert not Path(out, "files/p_A01_s1_w1_thumb.tif").exists()
    for channel, falloff in shading.items():
        name = f"p_A05_s1_{channel}.tif"
        truth = frame(5, falloff) / falloff
        for out, black, most in (
            ("corrected", dark, 0.08),
            ("measured", 0, 0.05),
            ("flattened", 0, 0.003),
        ):
            result = tifffile.imread(f"{out}/files/{name}") - black
            assert np.log2(result / truth).std() < most < np.log2(falloff).std()


def test_the_surveyors_guide():
    def band(path, name, pixels, calibration=""):
        packet = specimens.xmp(elements=f"<Camera:BandName>{name}</Camera:BandName>{calibration}")
        camera = [(271, "s", 0, "MicaSense"), (272, "s", 0, "Altum"), (50714, "H", 1, 4800)]
        write(path, pixels, extratags=[*camera, (700, 1, len(packet), packet)], metadata=None)

    y, x = np.indices(SHAPE)
    falloff = 1 - 2e-5 * ((x - 120) ** 2 + (y - 80) ** 2)
    factory = (
        specimens.sequence("VignettingCenter", 120, 80)
        + specimens.sequence("VignettingPolynomial", 0, -2e-5)
        + specimens.sequence("RadiometricCalibration", 1e-4, 0, 0)
    )
    light = np.random.default_rng(0).integers(40000, 56000, SHAPE)
    for flight, count, first in ("flight", 10, 0), ("next-flight", 1, 20):
        shoot(flight, count, first=first)
        band(f"{flight}/IMG_0000_4.tif", "NIR", 4800 + light, factory)
        band(f"{flight}/IMG_0000_6.tif", "LWIR", light)

    follow("surveys.md")

    for flight, out, photo in (
        ("flight", "corrected", "003"),
        ("next-flight", "next-corrected", "020"),
    ):
        assert (
            gain_error_stops(f"{flight}/{photo}.jpg", f"{out}/files/{photo}.jpg", bowl(1.2)) < 0.08
        )
        assert (tifffile.imread(f"{out}/files/IMG_0000_6.tif") == light).all()
        with tifffile.TiffFile(f"{out}/files/IMG_0000_4.tif") as tiff:
            scale = xmp.number(tiff.pages.first.tags[700].value, "RadiometricCalibration")
            radiance = scale * (tiff.asarray() - 4800.0)
        np.testing.assert_allclose(radiance, 1e-4 * light / falloff, rtol=0.005)
