"""Flat fields and dark frames, in the forms that people keep them in."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import bowl, by_path

import vigpipe

SHAPE = (48, 72)
RNG = np.random.default_rng(0)
SCENE = RNG.uniform(2000, 4000, SHAPE)
DARK = np.round(RNG.normal(500, 30, SHAPE))
SHADINGS = [bowl(1.4, SHAPE), bowl(0.4, SHAPE), bowl(0.6, SHAPE, centre=(0.3, 0))]
FALLOFF = SHADINGS[0]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, pixels, dtype="u2", **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pixels = np.round(pixels) if dtype[0] == "u" else np.asarray(pixels)
    tifffile.imwrite(path, pixels.astype(dtype), **{"photometric": "minisblack"} | options)


def assert_restored(name="a.tif", expected=SCENE, where=...):
    result = tifffile.imread(f"out/files/{name}")
    np.testing.assert_allclose(result[where], expected[where], rtol=0.004)


@pytest.mark.parametrize("subtract_black", [False, True])
def test_folders_of_darks_and_flats_with_debris(subtract_black):
    write("in/a.tif", SCENE * FALLOFF + DARK)
    for number in range(4):
        flaw = np.zeros(SHAPE)
        flaw[10 * number : 10 * number + 3, 5:8] = 4000
        write(f"darks/{number}.tif", DARK + flaw)
        write(f"flats/{number}.tif", (20000 + 5000 * number) * FALLOFF + DARK - flaw)
    results = vigpipe.run(
        "in", "out", profiles="flats", darks="darks", subtract_black=subtract_black
    )
    assert_restored(expected=SCENE + (0 if subtract_black else np.median(DARK)))
    assert results.profiles[0].origin == "flat field: flats, 4 frames combined"


def test_one_folder_with_a_dark_and_a_mean_of_raw_flats():
    write("in/a.tif", SCENE * FALLOFF + DARK)
    write("both/AVG_flat.tif", 2000 * FALLOFF + DARK, "f4")
    write("both/AVG_dark.tif", DARK, "f4")
    vigpipe.run("in", "out", profiles="both", darks="both", subtract_black=True)
    assert_restored()


def test_a_raw_flat_with_no_dark_level_gets_a_warning(caplog):
    write("in/a.tif", SCENE * FALLOFF)
    write("flat.tif", 3000 * FALLOFF)
    vigpipe.run("in", "known", profiles="flat.tif", black_level=0)
    assert "No dark level" not in caplog.text
    vigpipe.run("in", "out", profiles="flat.tif")
    assert "No dark level" in caplog.text


def test_unnamed_flats_of_two_channels_are_not_averaged():
    for number, stops in (1, 1.2), (2, 0.8):
        write(f"in/p_A01_w{number}.tif", SCENE * bowl(stops, SHAPE))
        write(f"flats/{number}.tif", bowl(stops, SHAPE), "f4")
    reasons = vigpipe.run("in", "out", profiles="flats").catalogue.reason.values
    assert all("name each for its channel" in reason for reason in reasons)


def test_a_changed_dark_is_noticed():
    write("in/a.tif", SCENE * FALLOFF + DARK)
    write("flat.tif", FALLOFF, "f4")
    for dark in DARK / 2, DARK:
        write("darks/dark.tif", dark, "f4")
        vigpipe.run("in", "out", profiles="flat.tif", darks="darks", subtract_black=True)
    assert_restored()


@pytest.mark.parametrize("flats", ["unnamed planes", "colour", "names", "folders"])
def test_each_channel_finds_its_flat(flats):
    for number, shading in enumerate(SHADINGS, 1):
        write(f"in/p_A01_w{number}.tif", SCENE * shading)
        if flats in ("names", "folders"):
            write(
                f"flats/dye_w{number}.tif" if flats == "names" else f"flats/w{number}/0.tif",
                3e4 * shading,
            )
    if flats == "unnamed planes":
        write("flats/all.tif", SHADINGS, "f4")
    if flats == "colour":
        write("flats/all.tif", np.dstack(SHADINGS), "f4", photometric="rgb")
    vigpipe.run("in", "out", profiles="flats")
    for number in 1, 2, 3:
        assert_restored(f"p_A01_w{number}.tif", SCENE * SHADINGS[number - 1].max())


def test_a_stacks_channels_go_by_place_and_not_by_the_alphabet():
    names = {"axes": "CYX", "Channel": {"Name": ["nuclei", "actin", "golgi"]}}
    levels = np.array([100, 400, 900])[:, None, None]
    write("in/a.tif", SCENE * SHADINGS + levels, ome=True, metadata=names)
    write("flat.tif", SHADINGS, "f4")
    write("dark.tif", levels + np.zeros(SHAPE))
    vigpipe.run("in", "out", profiles="flat.tif", darks="dark.tif", subtract_black=True)
    assert_restored(expected=np.array([SCENE] * 3))


def test_dead_pixels_and_black_edges_are_filled_in_and_dust_is_not():
    dusty = FALLOFF.copy()
    dusty[20:24, 20:24] *= 0.7
    write("in/a.tif", SCENE * dusty)
    flat = 3e4 * dusty
    flat[30, 40], flat[10, 36], flat[:, 50], flat[:, :3] = 900, 65535, 2000, 4
    write("flat.tif", flat)
    origin = vigpipe.run("in", "out", profiles="flat.tif").profiles[0].origin
    assert_restored(where=flat == 3e4 * dusty)
    assert np.abs(tifffile.imread("out/files/a.tif") / SCENE - 1).max() < 0.15
    assert f"{2 + 4 * SHAPE[0]} dead or unlit pixels" in origin


def test_a_bayer_mosaic_keeps_its_white_balance():
    lamp, subject = (
        np.tile(cell, (24, 36)) for cell in ([[0.3, 1], [1, 0.6]], [[1, 0.9], [0.9, 0.4]])
    )
    write("in/a.tif", SCENE * subject * FALLOFF)
    write("flat.tif", 3e4 * lamp * FALLOFF)
    vigpipe.run("in", "out", profiles="flat.tif")
    assert_restored(expected=SCENE * subject)


@pytest.mark.parametrize(
    ("setting", "pixels", "dtype", "cause"),
    [
        ("darks", DARK[:40], "u2", "it is 72 × 48 pixels, and the dark frame 72 × 40"),
        ("darks", DARK / 9, "u1", "it is uint16, and the dark frame uint8"),
        ("darks", 3e4 * FALLOFF, "u2", "100% of the image is darker than it"),
        ("darks", [DARK, 2 * DARK], "u2", "not of one setting"),
        ("profiles", SHADINGS[:2], "f4", "not of one light path"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(setting, pixels, dtype, cause):
    write("in/a.tif", SCENE * FALLOFF + DARK)
    write("odd.tif", pixels, dtype)
    catalogue = vigpipe.run("in", "out", **{setting: "odd.tif"}).catalogue
    reason = by_path(catalogue, "reason")["a.tif"]
    assert catalogue["status"].item() == "failed" and cause in reason and "odd.tif" in reason
    assert not Path("out/files/a.tif").exists()


def test_float32_loses_nothing_in_any_format():
    from PIL import Image

    bright = np.round(15 * SCENE).astype("u2")
    write("in/a.tif", bright)
    Image.fromarray(bright).save("in/b.png")
    write("flat.tif", FALLOFF, "f4")
    results = vigpipe.run("in", "out", profiles="flat.tif", output={"dtype": "float32"})
    for name in "a.tif", "b.png.tif":
        assert_restored(name, bright / FALLOFF)
    assert not results.catalogue["clipped_share"].any()
