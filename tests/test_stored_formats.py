"""What earlier releases stored opens whole, and a rerun builds on it.

`stored/make.py` made each archive in `stored/`, and says what it holds. To prove that something is
reused, these tests wipe the source's pixels and headers but keep each file's size and time: a run
that read them again would fail.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scenes import by_path

import vigpipe
from vigpipe.cli import main

ARCHIVES = sorted(Path(__file__).with_name("stored").glob("*.tar.xz"))
GIVEN = ["given-files-out", "given-zarr-out", "gathered-out", "ingested-out"]
ESTIMATED = ["files-out", "zarr-out"]

pytestmark = pytest.mark.usefixtures("plain_report")


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name.removesuffix(".tar.xz"))
def seen(request, tmp_path, monkeypatch):
    """Unpacks an archive into the working folder. Returns what its release saw in each OUT."""
    shutil.unpack_archive(request.param, tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    # As if it had always lain here: a source that has moved is read, to see if it is the same.
    for path in tmp_path.glob("*/.vigpipe/workspace.json"):
        document = json.loads(path.read_text())
        document["source"] = str(tmp_path / Path(document["source"]).name)
        path.write_text(json.dumps(document))
    return json.loads(Path("seen.json").read_text())


def rerun(seen, out):
    source, *flags = seen[out]["arguments"]
    assert main(["run", source, out, "--config", "config.yaml", *flags]) == 0
    return vigpipe.open_results(out)


def pixel_files(folder):
    """The images or the chunks of frames under a folder, with their times and bytes."""
    patterns = ["*.jpg", "*.png", "frames/c/*/*/*", "frames/c.*", "images/c.*"]
    paths = [path for pattern in patterns for path in Path(folder).rglob(pattern)]
    assert paths
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def wipe(files):
    for path, (modified, content) in files.items():
        path.write_bytes(bytes(len(content)))
        os.utime(path, ns=(modified, modified))


def in_shards(store):
    """An append writes the last shard again, and so may read its frames."""
    return any("sharding_indexed" in path.read_text() for path in Path(store).rglob("zarr.json"))


def grow(source, *, wiping):
    """Adds images, since a run with nothing new stops early. Returns how many."""
    kept = pixel_files(source) if wiping else {}
    if source == "frames.zarr":
        more = xr.open_zarr(source).isel(image=[0, 1], y=slice(None, None, -1)).load()
        more.to_zarr(source, append_dim="image")
    else:
        with Image.open("photos/1.jpg") as image:
            image.rotate(180).save("photos/new.jpg", quality=95, exif=image.getexif())
        if source == "ingested.zarr":
            assert main(["ingest", "photos", source]) == 0
    wipe(kept)
    return 2 if source == "frames.zarr" else 1


def test_results_open_as_their_release_saw_them(seen):
    for out, then in seen.items():
        check_results(vigpipe.open_results(out), then)


def check_results(results, then):
    for name, variable in (then["catalogue"]["coords"] | then["catalogue"]["data_vars"]).items():
        assert list(results.catalogue[name].dims) == variable["dims"]
        np.testing.assert_equal(results.catalogue[name].values.tolist(), variable["data"], name)
    for name, value in then["profile"].items():
        now = getattr(results.profiles[0], name)
        assert now == pytest.approx(value, abs=1e-5, nan_ok=True), name
    np.testing.assert_allclose(results.profiles[0].falloff((8, 12)), then["falloff"], rtol=1e-5)


@pytest.mark.parametrize("out", ["zarr-out", "given-zarr-out", "ingested-out"])
def test_a_stored_profile_still_gives_the_stored_pixels(seen, out):
    results = vigpipe.open_results(out)
    stored = results.corrected()
    source = xr.open_zarr(seen[out]["arguments"][0])[stored.name]
    assert stored.mean() > 1.1 * source.mean()
    again = vigpipe.correct(source, results.profiles[0])
    assert np.abs(again.astype(int) - stored).max() <= 1


def test_a_stored_tone_curve_still_gives_the_stored_pixels(seen):
    for out in seen.keys() & {"toned-out"}:  # 0.1 had none
        profile = vigpipe.open_results(out).profiles[0]
        source, stored = (
            np.asarray(Image.open(f"{at}/0.png")) for at in ("photos", f"{out}/files")
        )
        assert profile.vignetting.tone
        assert np.abs(vigpipe.correct(source, profile) - stored.astype(int)).max() <= 1


def test_a_stored_catalogue_and_config_still_give_the_stored_pixels(seen):
    results = vigpipe.run("photos", "new", "config.yaml", profiles="files-out")
    new, old = (np.asarray(Image.open(f"{out}/files/0.png"), int) for out in ("new", "files-out"))
    assert np.abs(new - old).max() <= 1
    then = json.loads(seen["files-out"]["catalogue"]["attrs"]["config"])
    now = json.loads(results.catalogue.attrs["config"])
    assert {key: now[key] for key in then} | {"profiles": None} == then


@pytest.mark.parametrize("out", ESTIMATED + GIVEN)
def test_a_rerun_with_nothing_new_keeps_every_output(seen, out):
    before = pixel_files(out)
    wipe(pixel_files(seen[out]["arguments"][0]))
    statuses = rerun(seen, out).catalogue["status"].values.tolist()
    assert statuses == seen[out]["catalogue"]["data_vars"]["status"]["data"]
    assert pixel_files(out) == before


@pytest.mark.parametrize("out", ESTIMATED + GIVEN)
def test_a_rerun_reads_and_writes_only_the_new_images(seen, out):
    """The config's `tolerance_stops` is wide, so a refit leaves the old outputs current."""
    earlier, before = vigpipe.open_results(out).catalogue, pixel_files(out)
    frames = vigpipe.open_results(out).corrected().load() if in_shards(out) else None
    added = grow(seen[out]["arguments"][0], wiping=frames is None)
    results = rerun(seen, out)
    later = results.catalogue

    if frames is None:
        assert pixel_files(out).items() > before.items()
        assert by_path(later, "image_profile").items() > by_path(earlier, "image_profile").items()
    else:
        np.testing.assert_allclose(results.corrected()[: len(frames)], frames, rtol=0.05)
    assert (later["status"] == "corrected").sum() == earlier["image_count"].item() + added
    for name in "status", "output", "height":
        assert by_path(later, name).items() >= by_path(earlier, name).items()
    assert set(later.variables) >= set(earlier.variables)
    if out in ESTIMATED:  # the wiped images can count only through their stored measurements
        assert later["fitted_count"].item() == earlier["fitted_count"].item() + added
        assert later["corner_stops"].item() == pytest.approx(1.5, abs=0.25)


def test_an_out_that_moved_with_its_source_rewrites_nothing(seen, tmp_path, monkeypatch):
    before = pixel_files("files-out")
    moved = tmp_path.rename(tmp_path.with_name(f"{tmp_path.name}-moved"))
    monkeypatch.chdir(moved)
    rerun(seen, "files-out")
    assert pixel_files("files-out") == before


def test_an_ingested_store_grows_in_place(seen):
    before, earlier = pixel_files("ingested.zarr"), xr.open_zarr("ingested.zarr").load()
    grow("photos", wiping=True)
    assert main(["ingest", "photos", "ingested.zarr"]) == 0
    later = xr.open_zarr("ingested.zarr")
    assert in_shards("ingested.zarr") or pixel_files("ingested.zarr").items() > before.items()
    assert later["path"].values[-1] == "new.jpg"
    for name in earlier.variables:
        np.testing.assert_array_equal(later[name][:-1], earlier[name], name)


@pytest.mark.parametrize("source", ["files-out/files", "zarr-out/corrected.zarr"])
def test_the_stored_mark_still_prevents_a_second_correction(seen, source):
    statuses = vigpipe.run(source, "new").catalogue["status"]
    assert statuses.values.tolist() == ["unchanged"] * 6


@pytest.mark.parametrize("seen", ARCHIVES[:2], indirect=True, ids=lambda path: path.name[:5])
def test_a_dry_run_a_preview_and_verify_leave_an_older_out_as_it_is(seen, capsys):
    def files():
        paths = (path for path in Path("given-files-out").rglob("*") if path.is_file())
        return {p: p.read_bytes() for p in paths if "preview" not in p.parts and p.name != "lock"}

    before, (source, *flags) = files(), seen["given-files-out"]["arguments"]
    run = ["run", source, "given-files-out", "--config", "config.yaml", *flags, "--json"]
    assert main([*run, "--dry-run"]) == main([*run, "--write", "none"]) == 0
    foretold, preview = map(json.loads, capsys.readouterr().out.splitlines())
    assert foretold["outputs"] == {"new": 0, "rewritten": 0}
    assert "preview" in preview["report"] and Path(preview["report"]).exists()
    assert main(["verify", "given-files-out"]) == 0
    assert files() == before


@pytest.mark.parametrize("out", ["given-files-out", "given-zarr-out"])
def test_verify_finds_zeros_in_an_older_out_and_the_next_run_mends_them(seen, out):
    assert main(["verify", out]) == 0
    path = min(pixel_files(out))
    wipe({path: pixel_files(out)[path]})
    assert main(["verify", out]) == 1
    rerun(seen, out)
    assert any(path.read_bytes()) and main(["verify", out]) == 0


@pytest.mark.parametrize("file", ["catalogue.zarr/zarr.json", ".vigpipe/workspace.json"])
def test_a_newer_format_is_refused(seen, file):
    path = Path("files-out", file)
    document = json.loads(path.read_text())
    document.get("attributes", document).update(format=99, format_version=99)
    path.write_text(json.dumps(document))
    with pytest.raises(vigpipe.VigpipeError, match="newer vigpipe"):
        vigpipe.open_results("files-out")
        vigpipe.run("photos", "files-out")


@pytest.mark.parametrize("seen", ARCHIVES[2:], indirect=True, ids=lambda path: path.name[:5])
def test_stored_statistics_profiles_and_libraries_are_reused(seen):
    saved = vigpipe.load_profile("profile.json")
    refitted = vigpipe.fit(xr.open_zarr("statistics.zarr", consolidated=False))
    assert saved.corner_stops == pytest.approx(1.5, abs=0.15)
    assert refitted.corner_stops == pytest.approx(saved.corner_stops, abs=0.1)

    assert main(["library", "add", "library", "toned-out", "files-out"]) == 0
    given = vigpipe.run("photos", "new", "config.yaml", profiles="library@1", write="none")
    then = seen["files-out"]["profile"]["corner_stops"]
    assert given.profiles[0].corner_stops == pytest.approx(then, abs=0.1)
