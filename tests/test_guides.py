"""The guide for a microscopist works as written."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import SHAPE, bowl, frame

from vigpipe.cli import main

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
