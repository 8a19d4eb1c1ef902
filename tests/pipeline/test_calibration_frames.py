"""Flat fields and dark frames, in the forms that people keep them in."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import bowl, by_path, error_stops, frame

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


def test_a_flat_is_combined_again_only_when_it_changes(monkeypatch):
    write("in/a.tif", SCENE * FALLOFF)
    write("flat.tif", SHADINGS[1], "f4")
    vigpipe.run("in", "out", profiles="flat.tif")
    write("flat.tif", FALLOFF, "f4")
    vigpipe.run("in", "out", profiles="flat.tif")
    assert_restored()
    Path("out/files/a.tif").unlink()
    monkeypatch.delattr("vigpipe.calibration.flats.combine")
    vigpipe.run("in", "out", profiles="flat.tif")
    assert_restored()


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


def seconds(time):
    return {"extratags": [(33434, "2I", 1, (round(time * 100), 100))]}


def test_each_exposure_of_one_group_gets_its_own_dark():
    current = np.where(RNG.random(SHAPE) < 0.02, 100, 1)
    write("flat.tif", 9000 * FALLOFF + DARK + current / 10, **seconds(0.1))
    for time in 0.1, 10, 30:
        write(f"darks/{time}.tif", DARK + current * time, **seconds(time))
    for time in 10, 20, 90:
        write(f"in/{time}.tif", SCENE * FALLOFF + DARK + current * time, **seconds(time))
    settings = {"profiles": "flat.tif", "darks": "darks", "subtract_black": True}
    catalogue = vigpipe.run("in", "out", **settings).catalogue
    assert_restored("10.tif")
    assert_restored("20.tif")
    assert by_path(catalogue, "image_dark")["10.tif"] == "darks/10.tif, 10 s"
    assert catalogue.sizes["group"] == 1 and "50% of darks/30.tif" in catalogue["darks"].item()
    assert "the nearest is darks/30.tif" in by_path(catalogue, "reason")["90.tif"]

    kept = Path("out/files/10.tif").stat().st_mtime_ns
    write("darks/90.tif", DARK + current * 90, **seconds(90))
    vigpipe.run("in", "out", **settings)
    assert_restored("90.tif")
    assert Path("out/files/10.tif").stat().st_mtime_ns == kept


def test_a_short_flat_with_only_long_darks_needs_a_black_level():
    glow = np.linspace(0, 900, SHAPE[1])
    write("flat.tif", 9000 * FALLOFF + 500, **seconds(0.1))
    write("dark.tif", DARK + glow, **seconds(120))
    write("in/a.tif", SCENE * FALLOFF + DARK + glow, **seconds(120))
    settings = {"profiles": "flat.tif", "darks": "dark.tif", "subtract_black": True}
    reason = vigpipe.run("in", "out", **settings).catalogue["reason"].item()
    assert "flat.tif has no dark frame of its own" in reason and "dark.tif" in reason
    vigpipe.run("in", "out", black_level=500, **settings)
    assert_restored()


def test_a_region_gets_its_part_of_the_flat():
    whole = bowl(1.5, (96, 144))
    part = whole[30:78, 60:132]
    for path, pixels, roi in ("flat.tif", whole, "0-0-144-96"), ("in/a.tif", part, "60-30-72-48"):
        stated = f'{{"Binning": 1, "ROI": "{roi}"}}'
        write(
            path, pixels * (SCENE if pixels is part else 3e4), extratags=[(51123, "s", 0, stated)]
        )
    vigpipe.run("in", "out", profiles="flat.tif", black_level=0)
    assert_restored(expected=SCENE * part.max())


@pytest.mark.parametrize(("noise", "pattern"), [(0.03, 0), (0.002, 0.03), (0.02, 0.02)])
def test_a_flats_noise_goes_and_its_dust_and_the_sensors_pattern_stay(noise, pattern):
    rng, shape = np.random.default_rng(1), (128, 192)
    light = bowl(1.2, shape) * rng.normal(1, pattern, shape)
    light[40:48, 60:68] *= 0.8
    write("flat.tif", 2e4 * light * rng.normal(1, noise, shape))
    write("in/a.tif", 1e4 * light)
    vigpipe.run("in", "out", profiles="flat.tif", black_level=0)
    result = tifffile.imread("out/files/a.tif").astype(float)
    result /= result.mean()
    least = noise * pattern / np.hypot(noise, pattern)  # what a Wiener filter leaves
    assert result.std() < 1.1 * least + 0.25 * noise
    assert result[42:46, 62:66].mean() == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("given", ["basic", "basic/cycle2-ffp.tif"])
def test_basics_fields_for_each_file_and_channel(given):
    darks = np.array([DARK, DARK / 2, 2 * DARK])
    for cycle, shadings in (1, SHADINGS[::-1]), (2, SHADINGS):
        write(f"basic/cycle{cycle}-ffp.tif", [each / each.mean() for each in shadings], "f4")
        write(f"basic/cycle{cycle}-dfp.tif", darks * cycle, "f4")
        pixels = SCENE * shadings + darks * cycle
        write(f"in/cycle{cycle}.ome.tif", pixels, ome=True, metadata={"axes": "CYX"})
    vigpipe.run("in", "out", profiles=given, subtract_black=True)
    for cycle in (1, 2) if given == "basic" else (2,):
        assert_restored(f"cycle{cycle}.ome.tif", np.array([SCENE] * 3))


def test_cellprofilers_functions_for_each_plate_and_channel():
    losses = {("P1", "DAPI"): 0, ("P1", "GFP"): 1, ("P2", "DAPI"): 2, ("P2", "GFP"): 0}
    Path("illum").mkdir()
    for (plate, band), at in losses.items():
        np.save(f"illum/{plate}_Illum{band}.npy", SHADINGS[at] / SHADINGS[at].min())
        write(f"in/{plate}/A01_{band}.tif", SCENE * SHADINGS[at])
    vigpipe.run("in", "out", profiles="illum")
    for plate, band in losses:
        assert_restored(f"{plate}/A01_{band}.tif")


def test_an_array_of_objects_is_not_unpickled():
    write("in/a.tif", SCENE)
    np.save("flat.npy", np.array([{}], object))
    with pytest.raises(vigpipe.VigpipeError, match=r"flat\.npy: it is not a whole NumPy array"):
        vigpipe.run("in", "out", profiles="flat.npy")


def test_a_black_level_for_each_band(caplog):
    write("flat.tif", FALLOFF, "f4")
    for band, level in ("w1", 100), ("w2", 900):
        write(f"in/p_A01_{band}.tif", SCENE * FALLOFF + level)
    levels = {"W1": 100, "w2": 900, "w9": 5}
    vigpipe.run("in", "out", profiles="flat.tif", black_level=levels, subtract_black=True)
    assert_restored("p_A01_w1.tif")
    assert_restored("p_A01_w2.tif")
    assert "names the band 'w9', which no image has" in caplog.text


@pytest.mark.parametrize("is_raw", [False, True])
def test_an_unstated_offset_is_estimated_under_a_flat(is_raw):
    rng, shape = np.random.default_rng(2), (96, 144)
    falloff, (rows, columns) = bowl(1.0, shape), np.indices(shape)
    for number in range(16):
        places = rng.uniform(0, shape, (12, 2))
        cells = sum(np.exp(-((np.hypot(rows - y, columns - x) / 4) ** 4)) for y, x in places)
        write(f"in/{number}.tif", rng.poisson((60 + 1500 * cells) * falloff) + 100)
    write("flat.tif", *((800 * falloff + 100, "u2") if is_raw else (falloff, "f4")))
    profile = vigpipe.run("in", "out", profiles="flat.tif", write="none").profiles[0]
    assert profile.black_level == pytest.approx(100, abs=5)
    assert profile.corner_stops == pytest.approx(1.0, abs=0.04)


def test_normalising_to_the_mean_clips_nothing(caplog):
    write("in/a.tif", np.minimum(270 * FALLOFF, 250), "u1")
    write("flat.tif", np.minimum(270 * FALLOFF, 250) ** 1.1, "f4")
    vigpipe.run("in", "peak", profiles="flat.tif")
    assert "`normalise: mean`" in caplog.text and "`transfer: srgb`" in caplog.text
    catalogue = vigpipe.run("in", "out", profiles="flat.tif", normalise="mean").catalogue
    before, after = (tifffile.imread(f"{side}/a.tif") for side in ("in", "out/files"))
    assert after.mean() == pytest.approx(before.mean(), rel=0.02) and after.std() < 6
    assert not catalogue["clipped_share"].item()


def test_several_exposures_pool_into_one_estimate():
    glow = np.linspace(0, 100, 240) + np.zeros((160, 1))
    for time in 1, 30:
        write(f"darks/{time}.tif", 500 + glow * time, **seconds(time))
    for seed, time in enumerate([1, 30] * 4):
        write(f"in/{seed}.tif", frame(seed, bowl(1.0)) + 500 + glow * time, **seconds(time))
    [profile] = vigpipe.run("in", "out", darks="darks", write="none").profiles.values()
    assert profile.image_count == 8 and error_stops(profile, bowl(1.0)) < 0.05
