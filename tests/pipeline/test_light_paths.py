"""Only light is corrected, and frames share a profile only if they share a light path."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import SHAPE, bowl, by_path, frame, jpeg, photo, save

import vigpipe
from vigpipe.cli import main
from vigpipe.config import load_config
from vigpipe.pipeline.run import dry_run


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, pixels, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels, **options)


def test_a_dry_run_shows_what_the_names_told():
    for step in 1, 2:
        for name in "A01_s1_w1", "A01_s1_w2", "B07_s1_w1", "B07_s1_w2", "B07_s1_w2_thumb":
            write(f"in/TimePoint_1/ZStep_{step}/p_{name}.tif", np.ones((8, 8), "u2"))
    summary = dry_run("in", "out", load_config())
    assert [(group.count, "w1" in group.title) for group in summary.groups] == [
        (4, True),
        (4, False),
    ]
    assert summary.counts["skipped"] == 2
    assert all(words in summary.notes[0] for words in ("ImageXpress", "w1, w2", "wells, z steps"))


def test_close_focus_is_a_group_of_its_own():
    for name, metres in ("a", 0.4), ("b", 0.45), ("c", 8), ("d", 300), ("e", 0):
        save(Path(f"in/{name}.jpg"), jpeg(photo(0, bowl(0)), exif_tags={0x9206: metres}))
    groups = dry_run("in", "out", load_config()).groups
    assert [(group.count, "close focus" in group.title) for group in groups] == [
        (3, False),
        (2, True),
    ]


def test_unnamed_labels_and_no_data_neither_change_nor_mislead():
    labels = np.kron(np.arange(24).reshape(4, 6) * 7, np.ones((40, 40))).astype("u2")
    for seed in range(12):
        pixels = frame(seed, bowl(1))
        pixels[:50, :70] = 9
        write(f"in/{seed}a.tif", pixels, extratags=[(42113, "s", 0, "9")])
        write(f"in/{seed}b.tif", labels)
    catalogue = vigpipe.run("in", "out").catalogue
    assert Path("out/files/3b.tif").read_bytes() == Path("in/3b.tif").read_bytes()
    assert "label image" in by_path(catalogue, "reason")["3b.tif"]
    assert (tifffile.imread("out/files/3a.tif")[:50, :70] == 9).all()
    assert catalogue["corner_stops"].item() == pytest.approx(1, abs=0.2)
    assert catalogue["fitted_count"].item() == 12


def test_a_given_band_overrules_a_misleading_name():
    write("in/face_mask.tif", frame(0, bowl(1)))
    write("flat.tif", bowl(1).astype("f4"))
    assert vigpipe.run("in", "one", profiles="flat.tif").catalogue["status"].item() == "unchanged"
    told = vigpipe.run("in", "two", profiles="flat.tif", grouping={"pattern": "(?P<band>face)"})
    assert told.catalogue["status"].item() == "corrected"


@pytest.mark.parametrize(("weaker", "expected"), [(0.5, 0.5), (1.5, 1.5)])
def test_two_unnamed_kinds_get_the_weaker_curve_and_a_warning(capsys, weaker, expected):
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    for number in range(21):
        texture = 3000 * np.exp(gaussian_filter(rng.normal(size=SHAPE), 1.5))
        write(f"in/{number}.tif", (texture * bowl(1.5 if number % 3 else weaker)).astype("u2"))
    assert main(["run", "in", "out"]) == 0
    assert ("two kinds" in " ".join(capsys.readouterr().out.split())) == (weaker < 1.5)
    catalogue = vigpipe.open_results("out").catalogue
    assert catalogue["corner_stops"].item() == pytest.approx(expected, abs=0.1)


def test_a_bayer_mosaic_is_estimated_as_a_grey_frame_is():
    colours = np.tile([[0.4, 1], [1, 0.6]], (SHAPE[0] // 2, SHAPE[1] // 2))
    profile = vigpipe.estimate([frame(seed, bowl(1.2) * colours) for seed in range(12)])
    assert profile.corner_stops == pytest.approx(1.2, abs=0.2)
