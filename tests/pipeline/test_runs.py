import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms
from scenes import (
    bowl,
    by_path,
    contents,
    frame,
    gain_error_stops,
    photos,
    save,
    save_stack,
    shoot,
)

import vigpipe
from vigpipe.cli import main

XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description xmlns:dc="http://purl.org/dc/elements/1.1/" '
    b'dc:source="kept"/></rdf:RDF></x:xmpmeta>'
)


@pytest.fixture(scope="module")
def two_lenses(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    icc = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    shoot(source / "wide", 10, 1.6, lens="Wide", icc_profile=icc, xmp=XMP)
    shoot(source / "clean", 14, 0.0, lens="Perfect", first=20)
    before, out = contents(source), tmp_path_factory.mktemp("out")
    return source, out, vigpipe.run(source, out), before


def test_each_image_gets_its_own_lens(two_lenses):
    source, out, results, before = two_lenses
    assert contents(source) == before
    assert gain_error_stops(source / "wide/003.jpg", out / "files/wide/003.jpg", bowl(1.6)) < 0.04
    assert (out / "files/clean/020.jpg").read_bytes() == before["clean/020.jpg"]
    assert by_path(results.catalogue, "status")["wide/003.jpg"] == "corrected"
    assert by_path(results.catalogue, "status")["clean/020.jpg"] == "unchanged"
    assert by_path(results.catalogue, "reason")["clean/020.jpg"] == "no clear fall-off"


def test_tags_survive(two_lenses):
    source, out, *_ = two_lenses
    before, after = Image.open(source / "wide/003.jpg"), Image.open(out / "files/wide/003.jpg")
    assert (after.info["exif"], after.info["icc_profile"]) == (
        before.info["exif"],
        before.info["icc_profile"],
    )
    assert b"kept" in after.info["xmp"]


def test_catalogue_opens_with_xarray_and_has_units(two_lenses):
    _, out, results, _ = two_lenses
    catalogue = xr.open_zarr(out / "catalogue.zarr").load()
    xr.testing.assert_identical(catalogue, results.catalogue)
    assert (catalogue.sizes["image"], catalogue.attrs["format_version"]) == (24, 2)
    assert json.loads(catalogue.attrs["config"])["write"] == "files"
    wide = catalogue.swap_dims(group="lens").sel(lens="Wide")
    assert (wide.image_count, wide.aperture, wide.model) == (10, 4, "spline")
    assert wide.corner_low < 1.6 < wide.corner_high
    assert float(wide.curve_stops.sel(radius=0.5)) == pytest.approx(0.4, abs=0.06)
    assert float(wide.parameters[7]) * float(wide.strength) == pytest.approx(
        float(wide.corner_stops), abs=0.01
    )
    assert results.profiles[int(wide.group)].corner_stops == wide.corner_stops
    rings = catalogue.ring_stops[(catalogue.image_group == wide.group).values].mean("image")
    assert 0.8 < rings[-1] - rings[1] < 2
    assert all("units" in each.attrs for name, each in catalogue.items() if name.endswith("_stops"))
    assert "10 corrected, 14 unchanged" in repr(results)


def test_second_run_on_corrected_files_changes_none(two_lenses, tmp_path):
    _, out, *_ = two_lenses
    results = vigpipe.run(out / "files", tmp_path)
    assert set(results.catalogue.status.values) == {"unchanged"}
    assert contents(tmp_path / "files") == contents(out / "files")


def test_ingested_store_is_corrected_as_its_folder(two_lenses, tmp_path):
    source, _, from_files, _ = two_lenses
    assert main(["ingest", str(source), str(tmp_path / "photos.zarr")]) == 0
    assert set(xr.open_zarr(tmp_path / "photos.zarr").lens.values) == {"Wide", "Perfect"}
    results = vigpipe.run(tmp_path / "photos.zarr", tmp_path / "out")
    assert by_path(results.catalogue, "status") == by_path(from_files.catalogue, "status")
    np.testing.assert_allclose(
        results.catalogue.curve_stops, from_files.catalogue.curve_stops, atol=1e-3
    )


def test_preview_writes_no_images(two_lenses, tmp_path):
    source, _, written, _ = two_lenses
    results = vigpipe.run(source, tmp_path, write="none")
    assert {path.name for path in tmp_path.iterdir()} == {
        ".vigpipe",
        "catalogue.zarr",
        "report.html",
    }
    assert (results.catalogue.corner_stops == written.catalogue.corner_stops).all()


def test_zarr_keeps_its_variable_and_is_grouped_by_coordinates(tmp_path):
    frames = [frame(seed, bowl([0.7, 1.5][seed % 2])) for seed in range(20)]
    source = save_stack(tmp_path / "in.zarr", frames, (3, 64, 64), band=["red", "nir"] * 10)
    results = vigpipe.run(source, tmp_path / "out")
    losses = dict(
        zip(results.catalogue.band.values, results.catalogue.corner_stops.values, strict=True)
    )
    assert losses == pytest.approx({"red": 0.7, "nir": 1.5}, abs=0.15)
    assert results.catalogue.path.values.tolist() == [f"frames/{n}" for n in range(20)]
    corrected = results.corrected()
    assert (corrected.name, corrected.dims, corrected.band[1]) == (
        "frames",
        ("image", "y", "x"),
        "nir",
    )
    assert corrected.chunks is not None
    profile = results.profiles[int(results.catalogue.image_group[7])]
    assert (
        xr.open_zarr(tmp_path / "out/corrected.zarr").frames[7]
        == vigpipe.correct(frames[7], profile)
    ).all()


@pytest.mark.parametrize("name", ["{}.png", "{}.tif"])
@pytest.mark.parametrize("deep", [False, True])
def test_lossless_files_hold_exactly_the_correction(tmp_path, name, deep):
    images = [frame(seed, bowl(1.0)) for seed in range(6)] if deep else photos(6, bowl(1.0))
    for number, image in enumerate(images):
        save(tmp_path / "in" / name.format(number), image)
    (profile,) = vigpipe.run(tmp_path / "in", tmp_path / "out").profiles.values()
    assert profile.corner_stops > 0.7
    written = np.asarray(Image.open(tmp_path / "out/files" / name.format(2)))
    assert (written == vigpipe.correct(images[2], profile)).all()


def test_one_image_is_a_source(tmp_path):
    results = vigpipe.run(shoot(tmp_path / "in", 2, 2.0) / "001.jpg", tmp_path / "out")
    assert by_path(results.catalogue, "status") == {"001.jpg": "corrected"}


@pytest.mark.parametrize("by", ["tags", "image"])
def test_published_method_runs_pooled_or_per_image(tmp_path, by):
    source = shoot(tmp_path / "in", 4, 1.5)
    results = vigpipe.run(source, tmp_path / "out", method="entropy", grouping={"by": by})
    assert [each.method for each in results.profiles.values()] == ["entropy"] * (
        4 if by == "image" else 1
    )
    assert results.catalogue.corner_stops.mean() > 0.5


def test_method_that_cannot_serve_says_why(tmp_path):
    source = save_stack(tmp_path / "in.zarr", [frame(0, bowl(1.0))])
    catalogue = vigpipe.run(source, tmp_path / "out", method="chromaticity").catalogue
    assert catalogue.status.item() == "unchanged"
    assert "grey" in catalogue.reason.item()
    assert not catalogue.outlier.item()


def test_heavy_clipping_is_counted(tmp_path):
    source = tmp_path / "in"
    for seed in range(8):
        save(source / f"{seed}.png", frame(seed, bowl(1.5)))
    bright = frame(9, bowl(1.5)).astype(float)
    bright = (bright * 65000 / np.quantile(bright, 0.9)).clip(0, 65535).astype(np.uint16)
    save(source / "bright.png", bright)
    results = vigpipe.run(source, tmp_path / "out", transfer="linear", black_level=0)
    clipped = by_path(results.catalogue, "clipped_share")
    overflows = bright / results.profiles[0].falloff(bright.shape) > 65535
    ours = np.mean(overflows & (bright < 65535))
    assert clipped.pop("bright.png") == pytest.approx(ours, abs=0.002)
    assert ours > 0.05 > max(clipped.values())
    assert f"clipped {ours:.0%} of the values" in (tmp_path / "out/report.html").read_text("utf-8")


COUNT = 7
FRAMES = [frame(seed, bowl(1.0, (48, 64))) for seed in range(COUNT)]


def corrected_stack(order, chunks, **resources):
    with tempfile.TemporaryDirectory() as folder:
        source = save_stack(Path(folder, "in.zarr"), [FRAMES[index] for index in order], chunks)
        results = vigpipe.run(source, Path(folder, "out"), **resources)
        return results.corrected().values[np.argsort(order)], results.catalogue.group_profile.item()


@cache
def plain_result():
    return corrected_stack(range(COUNT), None, workers=1)


@settings(max_examples=8)
@given(
    order=st.permutations(range(COUNT)),
    chunks=st.tuples(st.integers(1, COUNT), st.integers(10, 48), st.integers(10, 64)),
    batch_size=st.integers(1, COUNT),
    workers=st.integers(1, 4),
)
def test_chunks_batches_workers_and_order_do_not_change_the_result(
    order, chunks, batch_size, workers
):
    pixels, profile = corrected_stack(order, chunks, batch_size=batch_size, workers=workers)
    assert profile == plain_result()[1]
    assert (pixels == plain_result()[0]).all()
    assert (pixels != FRAMES).mean() > 0.9


def test_file_names_do_not_change_the_result(tmp_path):
    source = shoot(tmp_path / "one", 6)
    for number in range(6):
        save(tmp_path / f"two/{9 - number}.jpg", (source / f"{number:03}.jpg").read_bytes())
    vigpipe.run(source, tmp_path / "a", workers=1)
    vigpipe.run(tmp_path / "two", tmp_path / "b", workers=3, batch_size=1)
    assert (tmp_path / "a/files/002.jpg").read_bytes() == (tmp_path / "b/files/7.jpg").read_bytes()


def test_files_made_from_zarr_are_not_corrected_twice(tmp_path):
    source = save_stack(tmp_path / "in.zarr", FRAMES)
    assert set(vigpipe.run(source, tmp_path / "a", write="files").catalogue.status.values) == {
        "corrected"
    }
    again = vigpipe.run(tmp_path / "a/files", tmp_path / "b").catalogue
    assert set(again.reason.values) == {"vigpipe has already corrected it"}
