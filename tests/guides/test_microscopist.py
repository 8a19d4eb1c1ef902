from pathlib import Path

import numpy as np
import tifffile
from guides.following import follow
from guides.printed import not_printed
from plates import exposed, nuclei
from scenes import SHAPE, bowl


def write(path, pixels):
    Path(path).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, np.rint(pixels).astype("u2"))


def test_the_microscopists_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, shading = np.random.default_rng(0), {"w1": bowl(1.2), "w2": bowl(0.6, centre=(0.1, 0))}
    dark = 300 + rng.integers(-2, 3, SHAPE[1]) + np.zeros(SHAPE)
    mask = np.kron(np.arange(24).reshape(4, 6), np.ones((40, 40)))
    write("plate/p_A01_s1_w1_cp_masks.tif", mask)
    write("plate/p_A01_s1_w1_thumb.tif", nuclei(rng)[::4, ::4])
    for channel, falloff in shading.items():
        for well in range(1, 17):
            frame = exposed(rng, nuclei(rng, background=400) * falloff, dark)
            write(f"plate/p_A{well:02}_s1_{channel}.tif", frame)
        for site in 1, 2, 3:
            flat = rng.normal(site * 9000 * falloff, 9) + dark
            write(f"flats/dye_A01_s{site}_{channel}.tif", flat)
            write(f"darks/{site}.tif", rng.normal(dark, 1))
    for time in range(6):
        write(f"timelapse/t{time}.tif", exposed(rng, 9000 * bowl(3.0)))

    follow("microscopist.md")

    output = capsys.readouterr().out
    assert not not_printed("microscopist.md", output), output
    for out in "corrected", "measured", "flattened":
        assert (tifffile.imread(f"{out}/files/p_A01_s1_w1_cp_masks.tif") == mask).all()
        assert not Path(out, "files/p_A01_s1_w1_thumb.tif").exists()
    for channel, falloff in shading.items():
        name = f"p_A05_s1_{channel}.tif"
        truth = (tifffile.imread(f"plate/{name}") - dark) / falloff
        for out, black, most in (
            ("corrected", dark, 0.04),
            ("measured", 0, 0.02),
            ("flattened", 0, 0.006),
        ):
            result = tifffile.imread(f"{out}/files/{name}") - black
            assert np.log2(result / truth).std() < most < np.log2(falloff).std() / 3
    assert np.log2(tifffile.imread("evened/files/t0.tif")).std() < 0.05
