import json
import shutil

import numpy as np
import pytest
import tifffile
from PIL import ExifTags
from scenes import (
    SHAPE,
    bowl,
    by_path,
    frame,
    gain_error_stops,
    jpeg,
    offsets,
    photo,
    save,
    save_stack,
    shoot,
)

import vigpipe
from vigpipe.cli import main
from vigpipe.config import load_config
from vigpipe.exchange.lensfun_files import installed_files
from vigpipe.pipeline.run import dry_run

FULL_FRAME = {ExifTags.Base.FocalLengthIn35mmFilm: 35}
FOCAL_PLANE = {
    ExifTags.Base.FocalPlaneXResolution: 6000 / 36 * 25.4,
    ExifTags.Base.ExifImageWidth: 6000,
    ExifTags.Base.ExifImageHeight: 4000,
}


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """An OUT with one lens at f/2 and f/4."""
    folder = tmp_path_factory.mktemp("known")
    shoot(folder / "in", 10, 1.8, aperture=2, exif_tags=FULL_FRAME)
    shoot(folder / "in", 10, 0.9, aperture=4, exif_tags=FULL_FRAME, first=10)
    vigpipe.run(folder / "in", folder / "out", write="none")
    return folder / "out"


@pytest.mark.parametrize("kind", ["out", "catalogue", "lensfun", "flat"])
def test_known_profile_is_applied_and_its_origin_recorded(known, tmp_path, kind):
    profiles = known / "catalogue.zarr" if kind == "catalogue" else known
    if kind in ("lensfun", "flat"):
        assert main(["export", str(known), str(tmp_path / "exported"), "--format", kind]) == 0
        profiles = min((tmp_path / "exported").iterdir())
    source = shoot(tmp_path / "in", 1, 1.8, aperture=2, first=50, exif_tags=FULL_FRAME)
    catalogue = vigpipe.run(source, tmp_path / "out", profiles=profiles, tone_curve=False).catalogue
    assert catalogue.image_origin.item().startswith(kind.replace("out", "catalogue"))
    assert gain_error_stops(source / "050.jpg", tmp_path / "out/files/050.jpg", bowl(1.8)) < 0.04


def test_unseen_setting_is_predicted_with_a_wider_interval(known, tmp_path):
    source = shoot(tmp_path / "in", 1, aperture=2.8, exif_tags=FULL_FRAME)
    (profile,) = vigpipe.run(source, tmp_path / "out", profiles=known).profiles.values()
    assert profile.origin.startswith("predicted")
    assert 1.0 < profile.corner_stops < 1.6
    seen = vigpipe.open_results(known).profiles.values()
    assert np.ptp(profile.corner_interval) > max(np.ptp(each.corner_interval) for each in seen)


@pytest.mark.parametrize(
    ("tags", "settings", "cause"),
    [
        ({"lens": "Other"}, {}, "lens is 'Other', and the catalogue has 'Prime'"),
        ({"shape": (135, 240)}, {}, "frame shape"),
        ({"exif_tags": {ExifTags.Base.FocalLengthIn35mmFilm: 52}}, {}, "crop mode"),
        ({}, {"transfer": "linear"}, "transfer is 'linear'"),
    ],
)
def test_profile_that_does_not_fit_is_refused_with_the_reason(
    known, tmp_path, tags, settings, cause
):
    source = shoot(tmp_path / "in", 1, **tags)
    catalogue = vigpipe.run(source, tmp_path / "out", profiles=known, **settings).catalogue
    assert catalogue.status.item() == "failed"
    assert cause in catalogue.reason.item()
    assert not (tmp_path / "out/files/000.jpg").exists()


def test_profile_of_another_band_is_refused(tmp_path):
    frames = [frame(seed, bowl(1.5)) for seed in range(4)]
    vigpipe.run(save_stack(tmp_path / "a.zarr", frames, band=["red"] * 4), tmp_path / "known")
    source = save_stack(tmp_path / "b.zarr", frames[:2], (2, *SHAPE), band=["red", "nir"])
    catalogue = vigpipe.run(source, tmp_path / "out", profiles=tmp_path / "known").catalogue
    assert catalogue.status.values.tolist() == ["corrected", "failed"]
    assert "band is 'nir'" in catalogue.reason[1].item()


def test_flat_field_is_normalised_and_takes_out_dust(tmp_path):
    flat = bowl(1.0)
    flat[50:52, 70:72] *= 0.7
    save(tmp_path / "flat.png", np.rint(20000 * flat + 100).astype(np.uint16))
    save(tmp_path / "in/even.png", np.rint(5000 * flat + 100).astype(np.uint16))
    save(tmp_path / "in/small.png", frame(0, bowl(1.0, (80, 80))))
    results = vigpipe.run(
        tmp_path / "in",
        tmp_path / "out",
        profiles=tmp_path / "flat.png",
        black_level=100,
        write="zarr",
    )
    assert np.abs(results.corrected().values - 5100.0).max() <= 3
    assert "80 × 80" in by_path(results.catalogue, "reason")["small.png"]


@pytest.mark.parametrize(("value", "cause"), [(0, "black"), (np.nan, "NaN")])
def test_flat_field_that_is_mostly_gaps_is_refused_before_anything_is_written(
    tmp_path, value, cause
):
    flat = bowl(1.0).astype(np.float32)
    flat[5:] = value
    tifffile.imwrite(tmp_path / "flat.tif", flat)
    with pytest.raises(vigpipe.VigpipeError, match=f"flat.tif.*{cause}"):
        vigpipe.run(shoot(tmp_path / "in", 1), tmp_path / "out", profiles=tmp_path / "flat.tif")
    assert not (tmp_path / "out").exists()


def test_factory_polynomial_is_used_with_the_blind_estimate_beside_it(tmp_path):
    half_diagonal = np.hypot(*SHAPE) / 2

    def sequence(name, values):
        items = "".join(f"<rdf:li>{each}</rdf:li>" for each in values)
        return f"<C:{name}><rdf:Seq>{items}</rdf:Seq></C:{name}>"

    xmp = (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        '<rdf:Description xmlns:C="http://pix4d.com/camera/1.0">'
        + sequence("VignettingCenter", [120, 80])
        + sequence("VignettingPolynomial", [0, -0.5 / half_diagonal**2, 0, 0, 0, 0])
        + "</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()
    (tmp_path / "in").mkdir()
    for seed in range(8):
        pixels = frame(seed, 1 - 0.5 * (offsets() ** 2).sum(axis=0))
        tifffile.imwrite(
            tmp_path / f"in/{seed}.tif", pixels, extratags=[(700, 1, len(xmp), xmp, True)]
        )
    group = vigpipe.run(tmp_path / "in", tmp_path / "out").catalogue.isel(group=0)
    assert (group.origin, float(group.corner_stops)) == ("factory", pytest.approx(1.0, abs=0.01))
    assert group.blind_profile != group.group_profile
    assert float(group.blind_corner_stops) == pytest.approx(1.0, abs=0.2)
    assert (
        vigpipe.run(tmp_path / "in", tmp_path / "out", factory=False).catalogue.origin.item()
        == "estimated"
    )


def test_sources_are_tried_in_order_and_only_the_estimated_are_measured(known, tmp_path, capsys):
    source = shoot(tmp_path / "in", 6, 1.8, aperture=2, exif_tags=FULL_FRAME)
    shoot(source, 6, 0.9, lens="Other", first=6)
    arguments = ["run", str(source), str(tmp_path / "out"), "--write", "none", "--json"]
    arguments += ["--profiles", str(known), "--profiles", "estimate"]
    for flags in ["--dry-run"], []:
        assert main(arguments + flags) == 0
        result = json.loads(capsys.readouterr().out)
        assert [each["origin"] for each in result["groups"]] == ["estimated", "catalogue: out"]
    assert result["done"]["measure"] == 6 + 3  # the report shows three of the others


@pytest.mark.parametrize(
    ("tags", "settings"),
    [
        ({"lens": "ACME Prime"}, {}),
        ({"camera": "Body II"}, {}),
        ({"camera": "Body II", "exif_tags": FOCAL_PLANE}, {}),
        ({"lens": "P-35"}, {"aliases": {"P-35": "Prime"}}),
    ],
)
def test_one_lens_under_another_name_or_on_another_body(known, tmp_path, tags, settings):
    source = shoot(tmp_path / "in", 1, aperture=2, **{"exif_tags": FULL_FRAME} | tags)
    config = load_config(profiles=known, **settings)
    assert dry_run(str(source), str(tmp_path / "out"), config).groups[0].origin == "catalogue: out"


@pytest.mark.parametrize("kind", ["file", "object", "by band"])
def test_a_saved_profile_or_one_in_memory(known, tmp_path, kind):
    profile = vigpipe.open_results(known).profiles[0]
    profile.save(tmp_path / "lens.json")
    given = {
        "file": tmp_path / "lens.json",
        "object": profile,
        "by band": [{"nir": profile}, profile],
    }
    source = shoot(tmp_path / "in", 1, 1.8, lens="Any")
    save(source / "square.jpg", jpeg(photo(0, bowl(1.8, (80, 80)))))
    catalogue = vigpipe.run(source, tmp_path / "out", profiles=given[kind]).catalogue
    assert gain_error_stops(source / "000.jpg", tmp_path / "out/files/000.jpg", bowl(1.8)) < 0.06
    assert "frame shape (width over height) is 1" in by_path(catalogue, "reason")["square.jpg"]


def test_lensfuns_database_and_a_folder_of_its_files(tmp_path):
    lens = {"lens": "EF50mm f/1.8 STM", "focal": 50, "aperture": 1.8, "exif_tags": FOCAL_PLANE}
    source = shoot(tmp_path / "in", 1, **lens)
    (tmp_path / "xml").mkdir()
    for path in installed_files():
        if "slr-canon" in path.name or path.name == "generic.xml":
            shutil.copy(path, tmp_path / "xml")
    for given, origin in ("lensfun", "lensfun"), (tmp_path / "xml", "lensfun: xml"):
        config = load_config(profiles=[given, "estimate"])
        assert dry_run(str(source), str(tmp_path / "out"), config).groups[0].origin == origin


def test_a_review_is_acted_on_by_tags(known, tmp_path, caplog):
    source, out = shoot(tmp_path / "in", 1, 1.8, aperture=2), tmp_path / "out"
    shoot(source, 1, 0.9, aperture=4, first=1)
    shoot(source, 1, 1.3, aperture=2.8, first=2)
    full = vigpipe.run(source, out, profiles=known).profiles[0].corner_stops
    untouched = (out / "files/002.jpg").stat().st_mtime_ns
    rules = [
        {"where": {"lens": "acme prime", "aperture": "f/2"}, "strength": 0.5},
        {"where": {"camera": "Body", "aperture": [4, 5.6]}, "skip": True},
        {"where": {"lens": "Prim"}, "skip": True},
    ]
    results = vigpipe.run(source, out, profiles=known, overrides=rules)
    assert results.catalogue.status.values.tolist() == ["corrected", "skipped", "corrected"]
    assert results.profiles[0].corner_stops == pytest.approx(full / 2)
    assert gain_error_stops(source / "000.jpg", out / "files/000.jpg", bowl(0.9)) < 0.04
    assert not (out / "files/001.jpg").exists()
    assert (out / "files/002.jpg").stat().st_mtime_ns == untouched
    assert "The override for lens Prim matched no image" in caplog.text

    again = vigpipe.run(source, tmp_path / "again", profiles=[out, known], overrides=rules[:1])
    assert again.profiles[0].corner_stops == pytest.approx(full / 2)  # and not a quarter
    assert set(vigpipe.run(source, out, profiles=known).catalogue.status.values) == {"corrected"}
    assert (out / "files/001.jpg").exists()


@pytest.mark.parametrize("write", ["files", "zarr"])
def test_one_band_of_a_stack_is_skipped(tmp_path, write):
    frames = [frame(seed, bowl(1.0)) for seed in range(2)]
    source = save_stack(tmp_path / "a.zarr", frames, (2, *SHAPE), band=["red", "nir"])
    tifffile.imwrite(tmp_path / "flat.tif", bowl(1.0).astype("f4"))
    rules = [{"where": {"band": "NIR"}, "skip": True}]
    settings = {"profiles": tmp_path / "flat.tif", "black_level": 0, "overrides": rules}
    results = vigpipe.run(source, tmp_path / "out", write=write, **settings)
    assert results.catalogue.status.values.tolist() == ["corrected", "skipped"]
    if write == "zarr":
        red, nir = results.corrected().values
        assert red.mean() > 1.1 * frames[0].mean() and np.array_equal(nir, frames[1])


def test_every_image_may_be_skipped(tmp_path):
    rules = [{"where": {"make": "acme"}, "skip": True}]
    results = vigpipe.run(shoot(tmp_path / "in", 1), tmp_path / "out", overrides=rules)
    assert results.catalogue.reason.item() == "it is skipped by the override for make acme"
    assert not results.profiles
