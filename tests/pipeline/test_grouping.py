import numpy as np
import pytest
from PIL import ExifTags, Image
from scenes import bowl, by_path, frame, gain_error_stops, jpeg, photo, save, shoot

import vigpipe
from vigpipe.config import load_config
from vigpipe.pipeline.run import dry_run

Tag = ExifTags.Base


def groups(source, **settings):
    summary = dry_run(str(source), f"{source}-out", load_config(**settings))
    return {
        group.title.replace(", uint16 grey linear", ""): group.count for group in summary.groups
    }, list(summary.all_notes())


def untagged(source, names, shape=(48, 64)):
    for name in names:
        save(source / name, frame(0, bowl(1.0, shape)))
    return source


@pytest.mark.parametrize(
    "other",
    [
        {"lens": "Prime II"},
        {"camera": "Other"},
        {"focal": 50},
        {"aperture": 8},
        {"shape": (135, 240)},
        {"exif_tags": {Tag.BodySerialNumber: "2"}},
        {"exif_tags": {Tag.DigitalZoomRatio: 2}},
        {"exif_tags": {Tag.FocalLengthIn35mmFilm: 52}},
    ],
)
def test_what_changes_the_fall_off_splits_a_group(tmp_path, other):
    shoot(shoot(tmp_path, 2), 1, first=2, **other)
    summary = dry_run(str(tmp_path), f"{tmp_path}-out", load_config())
    assert sorted(group.count for group in summary.groups) == [1, 2]


def test_spelling_and_resizing_do_not(tmp_path):
    shoot(tmp_path, 1, lens="EF24-105mm f/4L IS")
    shoot(tmp_path, 1, first=1, lens="ef 24-105 mm F4.0 L IS", camera="ACME Body")
    shoot(tmp_path, 1, first=2, lens="EF24-105mm f/4L IS", shape=(133, 200))
    assert groups(tmp_path)[0] == {"Acme Body, EF24-105mm f/4L IS, 35 mm, f/4": 3}


def test_all_orientations_pool_in_the_sensor_frame(tmp_path):
    truth = bowl(1.5, centre=(0.2, 0.1))
    for seed in range(16):
        save(tmp_path / f"in/{seed}.jpg", jpeg(photo(seed, truth), orientation=seed % 8 + 1))
    results = vigpipe.run(tmp_path / "in", tmp_path / "out", model="elliptical")  # a free centre
    assert results.catalogue.image_count.item() == 16
    for seed in range(8):
        output = tmp_path / f"out/files/{seed}.jpg"
        assert gain_error_stops(tmp_path / f"in/{seed}.jpg", output, truth) < 0.06
        assert Image.open(output).getexif()[Tag.Orientation] == seed + 1


def test_untagged_images_pool_by_folder_and_size_unless_told_not_to(tmp_path):
    untagged(untagged(tmp_path, ["a/1.png", "a/2.png", "b/1.png"]), ["a/3.png"], (24, 32))
    found, notes = groups(tmp_path)
    assert found == {"64x48 in a": 2, "32x24 in a": 1, "64x48 in b": 1}
    assert "2 images have no camera tags" in notes[0]
    found, notes = groups(tmp_path, grouping={"pool_untagged": False})
    assert (list(found.values()), notes) == ([1] * 4, [])


def test_grouping_by_folder(tmp_path):
    shoot(tmp_path / "may", 2), shoot(tmp_path / "june", 1)
    assert list(groups(tmp_path)[0].values()) == [3]
    assert [title[-3:] for title in groups(tmp_path, grouping={"by": "folder"})[0]] == [
        "une",
        "may",
    ]


def test_grouping_by_pattern(tmp_path):
    untagged(tmp_path, ["1/x_DAPI.png", "2/y_DAPI.png", "2/y_GFP.png", "2/other.png"])
    found, notes = groups(tmp_path, grouping={"pattern": r"_([A-Z]+)\."})
    assert found == {"64x48 in DAPI": 2, "64x48 in GFP": 1, "64x48 in 2": 1}
    assert "did not match 1 image" in notes[-1]
    assert groups(tmp_path, grouping={"pattern": r"(?P<band>GFP|DAPI)"})[0]["64x48 in 2, GFP"] == 1


def test_grouping_by_table(tmp_path):
    source = shoot(tmp_path / "in", 3, lens="", focal=0, aperture=0)
    table = (
        "File;Lens;Aperture\nin/000.jpg;Manual;2,8\nin/001.jpg;Manual;2,8\nin/typo.jpg;Manual;4\n"
    )
    (tmp_path / "lenses.csv").write_text(table, "utf-16")
    found, notes = groups(source, metadata=tmp_path / "lenses.csv")
    assert found == {"Acme Body": 1, "Acme Body, Manual, f/2.8": 2}
    assert "'typo.jpg'" in notes[0]


def test_panorama_is_left_alone(tmp_path):
    source = shoot(tmp_path / "in", 6)
    xmp = (
        b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        b'<rdf:Description xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" '
        b'GPano:ProjectionType="equirectangular"/></rdf:RDF></x:xmpmeta>'
    )
    shoot(source, 1, first=6, xmp=xmp)
    assert (
        "panorama" in by_path(vigpipe.run(source, tmp_path / "out").catalogue, "reason")["006.jpg"]
    )
    assert (tmp_path / "out/files/006.jpg").read_bytes() == (source / "006.jpg").read_bytes()


def test_images_that_lack_the_groups_fall_off_are_marked_and_left(tmp_path):
    source = shoot(shoot(tmp_path / "in", 18, 1.8), 2, 0.0, first=18)
    catalogue = vigpipe.run(source, tmp_path / "out", sample=12).catalogue
    assert catalogue.path[catalogue.outlier].values.tolist() == ["018.jpg", "019.jpg"]
    assert catalogue.status.values.tolist() == ["corrected"] * 18 + ["unchanged"] * 2
    assert "corrected already" in catalogue.reason[-1].item()
    assert catalogue.fitted_count.item() == 12


def test_rare_settings_of_a_zoom_borrow_from_their_neighbours(tmp_path):
    def loss(focal):
        return 2.0 - 0.8 * np.log2(focal / 18)

    source = tmp_path / "in"
    for number, focal in enumerate([18, 22, 30, 38]):
        shoot(source, 8, loss(focal), first=8 * number, focal=focal)
    grey = np.full((160, 240, 3), 128, np.uint8)
    grey[60:100, 100:140] = photo(0, bowl(0))[60:100, 100:140]
    grey[(grey == 128).all(axis=2)] = 255  # blown but for its middle, so it shows next to nothing
    save(source / "rare.jpg", jpeg(grey, focal=26))
    save(source / "alone.jpg", jpeg(grey, focal=26, lens="Another"))
    catalogue = vigpipe.run(source, tmp_path / "out", write="none").catalogue
    rare, alone = (
        catalogue.sel(group=by_path(catalogue, "image_group")[name])
        for name in ("rare.jpg", "alone.jpg")
    )
    assert float(rare.corner_stops) == pytest.approx(loss(26), abs=0.25)
    assert rare.corner_high - rare.corner_low < (alone.corner_high - alone.corner_low) / 2


def test_bodies_of_one_model_keep_their_own_centres(tmp_path):
    centres = {"1": (0.2, 0.0), "2": (0.0, 0.0)}
    for seed in range(26):
        serial, aperture = "12"[seed % 2], 4 if seed < 24 else 4.5
        pixels = photo(seed, bowl(1.5, centre=centres[serial]))
        save(
            tmp_path / f"in/{seed}.jpg",
            jpeg(pixels, aperture=aperture, exif_tags={Tag.BodySerialNumber: serial}),
        )
    results = vigpipe.run(tmp_path / "in", tmp_path / "out", write="none", model="elliptical")
    catalogue = results.catalogue
    assert catalogue.serial.values.tolist() == ["1", "1", "2", "2"]
    assert catalogue.centre_x.values == pytest.approx([0.2, 0.2, 0, 0], abs=0.06)


@pytest.mark.parametrize("later_stops", [1.0, 1.7])
def test_drift_is_flagged_by_the_time_of_taking(tmp_path, later_stops):
    for seed in range(32):
        year, stops = [(2020, 1.0), (2024, later_stops)][seed % 2]
        taken = {Tag.DateTimeOriginal: f"{year}:05:01 10:{seed:02}:00"}
        shoot(tmp_path / "in", 1, stops, first=seed, exif_tags=taken)
    drift = vigpipe.run(
        tmp_path / "in", tmp_path / "out", write="none"
    ).catalogue.drift_stops.item()
    assert drift == pytest.approx(later_stops - 1.0, rel=0.35)
