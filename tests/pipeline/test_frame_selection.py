"""Which flat fields and dark frames an image gets, as a dry run shows from the headers."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scenes import bowl, jpeg, photo, save

from vigpipe.config import load_config
from vigpipe.pipeline.run import dry_run

SHAPE = (24, 36)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiff(path, seconds=0, iso=0, shape=SHAPE, **micro_manager):
    tags = [(33434, "2I", 1, (round(seconds * 1000), 1000))] * bool(seconds)
    tags += [(34855, "H", 1, iso)] * bool(iso)
    tags += [(51123, "s", 0, json.dumps(micro_manager))] * bool(micro_manager)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, np.full(shape, 500, "u2"), extratags=tags)


def shot(path, **tags):
    save(Path(path), jpeg(photo(0, bowl(0, SHAPE)) // 4 + 100, **tags))


def chosen(**settings):
    return dry_run("in", "out", load_config(settings)).groups


@pytest.mark.parametrize(
    ("darks", "seconds", "expected"),
    [
        ([1, 30], 30, "darks/1.tif, 30 s"),
        ([1, 1, 30], 1, "darks, 2 frames combined, 1 s"),
        ([2, 10, 30], 15, "75% of darks/1.tif, 10 s and 25% of darks/2.tif, 30 s"),
        ([0.002], 0.02, "darks/0.tif, 0.002 s"),
        ([0, 30], 5, "darks/0.tif"),
        ([1, 30], 120, "is 120 s, and that of the dark frame 30 s (the nearest is darks/1.tif)"),
        ([1, 30], 0, "its exposure is unknown, and that of the dark frames 1 s to 30 s"),
    ],
)
def test_darks_by_exposure(darks, seconds, expected):
    for number, each in enumerate(darks):
        tiff(f"darks/{number}.tif", each)
    tiff("in/a.tif", seconds)
    [group] = chosen(darks="darks")
    assert group.darks == expected or (not group.darks and expected in group.reason)


def test_darks_of_another_gain_are_not_taken():
    tiff("darks/low.tif", 1, iso=100)
    tiff("darks/high.tif", 1, iso=3200)
    tiff("in/a.tif", 1, iso=3200)
    tiff("in/b.tif", 1, iso=800)
    summary = dry_run("in", "out", load_config(darks="darks"))
    [group] = summary.groups
    assert group.darks == "darks/high.tif, 1 s" and "its ISO is 800" in group.reason
    assert summary.outputs["new"] == 1 and "1 image would fail" in summary.notes[-1]


def test_exposures_in_names_stand_in_for_tags():
    for path in "darks/100ms/1.tif", "darks/2s/1.tif", "darks/bias.tif", "in/cells_2s.tif":
        tiff(path)
    assert chosen(darks="darks")[0].darks == "darks/2s/1.tif, 2 s"


def test_a_bias_frame_is_a_dark_of_no_time():
    tiff("darks/bias.tif", 0.001)
    tiff("in/a.tif", 10)
    assert chosen(darks="darks")[0].darks == "darks/bias.tif"
    tiff("darks/dark.tif", 40)
    assert chosen(darks="darks")[0].darks == "75% of darks/bias.tif and 25% of darks/dark.tif, 40 s"


def test_a_flats_own_darks_are_not_the_images():
    for path in "cal/flat.tif", "cal/FlatDark.tif", "cal/dark.tif", "in/a.tif":
        tiff(path)
    [group] = chosen(profiles="cal", darks="cal")
    assert (group.origin, group.darks) == ("flat field: cal/flat.tif", "cal/dark.tif")


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ((24, 4), "flat field: flats/24_4.jpg"),
        ((24, 3.2), "flat field: 58% of flats/24_2.8.jpg and 42% of flats/24_4.jpg"),
        ((24, 16), "flat field: flats/24_8.jpg"),
        ((24, 2.5), "flat field: flats/24_2.8.jpg"),
        ((35, 4), "flat field: 49% of flats/24_4.jpg and 51% of flats/50_4.jpg"),
        ((24, 1.4), "f/1.4, and that of the flat field f/2.8 (the nearest is flats/24_2.8.jpg)"),
        ((50, 2.8), "f/2.8, and that of the flat field f/4 (the nearest is flats/50_4.jpg)"),
        ((85, 4), "85 mm, and that of the flat field 50 mm (the nearest is flats/50_4.jpg)"),
    ],
)
def test_flats_by_setting(setting, expected):
    for focal, aperture in (24, 2.8), (24, 4), (24, 8), (50, 4):
        shot(f"flats/{focal}_{aperture}.jpg", focal=focal, aperture=aperture)
    shot("in/a.jpg", focal=setting[0], aperture=setting[1])
    [group] = chosen(profiles="flats")
    assert group.origin == expected or (not group.origin and expected in group.reason)


def test_another_lens_is_named_as_it_was_written():
    shot("flats/a.jpg", lens="Wide 24 II")
    shot("in/a.jpg", lens="Acme Wide 24")
    reason = chosen(profiles="flats")[0].reason
    assert "'Acme Wide 24', and that of the flat field 'Wide 24 II'" in reason
    assert chosen(profiles="flats", aliases={"Wide 24": "wide 24 ii"})[0].origin


@pytest.mark.parametrize("name", ["{}/flat.jpg", "{}.jpg", "flat_{}_01.jpg", "2024/{}/IMG_1.jpg"])
@pytest.mark.parametrize("has_general", [False, True])
def test_flats_by_folder(name, has_general):
    for roll in "roll1", "roll2":
        shot("flats/" + name.format(roll))
    for roll in "roll1", "roll2", "roll3":
        shot(f"in/trip/{roll}/a.jpg")
    if has_general:
        shot("flats/flat.jpg")
    other, *own = chosen(profiles="flats")
    assert [each.origin for each in own] == [
        "flat field: flats/" + name.format(roll) for roll in ("roll1", "roll2")
    ]
    assert other.origin == "flat field: flats/flat.jpg" * has_general
    assert has_general or "named for another folder than trip/roll3" in other.reason


@pytest.mark.parametrize(
    ("flat", "image", "expected"),
    [
        ((1, 0, 0, 72, 48), (2, 0, 0, 36, 24), "f.tif, binned by 2"),
        ((1, 0, 0, 72, 48), (1, 10, 6, 36, 24), "f.tif, region from 10, 6"),
        ((1, 8, 4, 64, 44), (2, 10, 6, 18, 12), "f.tif, region from 12, 8, binned by 2"),
        ((2, 0, 0, 18, 12), (1, 0, 0, 36, 24), "f.tif"),
        ((1, 0, 0, 36, 24), (1, 10, 6, 36, 24), None),
        ((1, 0, 0, 36, 24), (2, 0, 0, 36, 24), None),
        ((0, 0, 0, 72, 48), (1, 10, 6, 36, 24), None),
        ((0, 0, 0, 72, 48), (2, 0, 0, 36, 24), "f.tif, binned by 2"),
    ],
)
def test_flats_by_binning_and_region(flat, image, expected):
    for path, (binning, *roi) in ("f.tif", flat), ("in/a.tif", image):
        stated = {"Binning": binning, "ROI": "-".join(map(str, roi))} if binning else {}
        tiff(path, shape=roi[:1:-1], **stated)
    [group] = chosen(profiles="f.tif")
    assert group.origin == (f"flat field: {expected}" if expected else "")
    assert expected or "(the nearest is f.tif)" in group.reason


def test_a_dark_is_cut_to_a_region_but_never_binned():
    tiff("dark.tif", shape=(48, 72), Binning=1, ROI="0-0-72-48")
    tiff("in/a.tif", Binning=1, ROI="10-6-36-24")
    tiff("in/b.tif", Binning=2, ROI="0-0-36-24")
    binned, region = chosen(darks="dark.tif")
    assert region.darks == "dark.tif, region from 10, 6"
    assert "it is 36 × 24 (binned 2 × 2) pixels" in binned.reason
