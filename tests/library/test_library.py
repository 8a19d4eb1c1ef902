"""Libraries, from the command line."""

import json
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray
import zarr
from s3_server import s3_server, use_endpoint
from scenes import bowl, contents, frame, gain_error_stops, shoot

import vigpipe
from vigpipe.cli import main
from vigpipe.errors import StorageError
from vigpipe.pipeline.library import add_to_library
from vigpipe.state import library
from vigpipe.storage import open_store
from vigpipe.storage.local import LocalStore

STORED = Path(__file__).parents[1] / "stored"
SHAPE = (80, 120)


def preview(source, out, **settings):
    return vigpipe.run(source, out, write="none", tone_curve=False, overlaps=False, **settings)


@pytest.fixture(scope="module")
def outs(tmp_path_factory):
    """One lens in January and February, a darker copy of it in March, and no images."""
    folder = tmp_path_factory.mktemp("outs")
    for at, (month, stops) in enumerate({"jan": 1.0, "feb": 1.0, "mar": 2.6}.items()):
        source = shoot(folder / "in" / month, 8, stops, first=10 * at, shape=SHAPE)
        if month == "mar":
            shoot(source, 3, first=50, lens="Other", shape=SHAPE)
        preview(source, folder / month)
    preview(folder / "in/jan", folder / "given", profiles=folder / "feb")
    shutil.rmtree(folder / "in")
    return folder


@pytest.fixture(autouse=True)
def beside_the_outs(outs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for out in outs.iterdir():
        Path(out.name).symlink_to(out)


@pytest.fixture
def answer(capsys):
    def ask(*words):
        capsys.readouterr()
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return ask


def profile(place):
    return vigpipe.open_results(place).profiles[0]


def counts(place):
    return vigpipe.open_results(place).catalogue.image_count.values.tolist()


def test_evidence_adds_up_and_each_version_stays_as_it_was(answer):
    add_to_library("lib", ["jan"])
    first = Path("lib/versions/1.zarr.zip").read_bytes()
    add_to_library("lib", ["feb"])
    assert Path("lib/versions/1.zarr.zip").read_bytes() == first
    assert profile("lib@1").corner_interval == pytest.approx(
        profile("jan").corner_interval, abs=0.01
    )
    widths = [np.ptp(profile(each).corner_interval) for each in ("lib", "jan", "feb")]
    assert widths[0] < min(widths[1:])
    assert profile("lib").corner_stops == pytest.approx(1.0, abs=0.15)

    listed = answer("library", "list", "lib")
    (group,) = listed["groups"]
    assert (group["image_count"], group["archive_count"]) == (16, 2)
    assert group["corner_interval"] == list(profile("lib").corner_interval)
    assert [(each["version"], each["image_count"]) for each in listed["versions"]] == [
        (1, 8),
        (2, 16),
    ]
    assert answer("library", "list", "lib@1")["versions"] == listed["versions"][:1]


def test_the_same_photos_count_once_under_any_name():
    add_to_library("lib", ["jan", "feb"])
    before = contents("lib")
    preview(shoot("renamed", 8, 1.0, name="IMG_{}.jpg", shape=SHAPE), "again")
    assert not add_to_library("lib", ["feb", "again", "lib@1"]).is_new
    assert contents("lib") == before
    preview(shoot("renamed", 2, 1.0, first=90, shape=SHAPE), "again")
    assert add_to_library("lib", ["again"]).version == 2
    assert counts("lib") == [18]
    preview(shoot("renamed", 1, 1.0, first=95, shape=SHAPE), "again")
    assert add_to_library("lib", ["again"]).version == 3
    assert not add_to_library("lib", ["lib@2"]).is_new and counts("lib") == [19]


def test_the_order_of_adding_does_not_matter_and_other_lenses_keep_their_profiles():
    for out in "mar", "feb", "jan":
        add_to_library("one", [out])
    add_to_library("other", ["jan", "feb", "mar"])
    one, other, first = (
        vigpipe.open_results(each).catalogue.set_index(group="lens").sortby("group")
        for each in ("one", "other", "one@1")
    )
    assert one.corner_stops.values == pytest.approx(other.corner_stops.values, abs=1e-4)
    assert one.group_profile.sel(group="Other") == first.group_profile.sel(group="Other")


def test_diff_tells_chance_from_change_and_adding_warns_of_it(answer):
    (same,) = answer("diff", "jan", "feb")["groups"]
    assert abs(same["change_stops"]) < 0.3 and not same["beyond_intervals"]
    add_to_library("lib", ["jan"])
    found = answer("diff", "lib", "mar")
    (moved,), (added,) = found["groups"], found["added"]
    assert moved["change_stops"] == pytest.approx(1.6, abs=0.3) and moved["beyond_intervals"]
    assert "Other" in added["title"] and answer("diff", "mar", "lib")["removed"] == [added]
    assert "further apart than their intervals" in add_to_library("lib", ["mar"]).notes[0]


def test_a_library_serves_as_profiles_and_for_exports_and_xarray_opens_it():
    add_to_library("lib", ["jan", "feb"])
    add_to_library("lib", ["mar"])
    source = shoot("new", 1, 1.0, first=70)
    vigpipe.run(source, "out", profiles="lib@1")
    assert gain_error_stops("new/070.jpg", "out/files/070.jpg", bowl(1.0)) < 0.04
    for format in "lensfun", "csv":
        assert main(["export", "lib", "exported", "--format", format]) == 0
    assert len(Path("exported/groups.csv").read_text().splitlines()) == 3
    assert vigpipe.open_results("lib").images().empty
    assert 'aperture="11"' in Path("exported/vigpipe-lensfun.xml").read_text()

    latest = xarray.open_zarr("lib/catalogue.zarr")
    assert latest.identical(vigpipe.open_results("lib").catalogue)
    assert latest.attrs["library_format"] == 1 and latest.sizes["contribution"] == 4
    first = xarray.open_zarr(zarr.storage.ZipStore("lib/versions/1.zarr.zip"))
    assert first.image_count.values.tolist() == [16]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("library add lib feb given", "given has no evidence that a library can combine"),
        ("library add lib feb nowhere", "nowhere holds no complete catalogue"),
        ("library add new given", "run without --profiles"),
        ("library add lib@1 feb", "never changes"),
        ("library add feb jan", "was made by `vigpipe run`"),
        ("library add . jan", "holds files that vigpipe did not write"),
        ("library list jan", "is no library"),
        ("library list lib@2", "has no version 2; its latest is 1"),
        ("diff lib@0 lib", "has no version 0"),
        ("export lib@7 to --format flat", "has no version 7"),
        ("run jan out --profiles lib@7", "has no version 7"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, cause, capsys):
    add_to_library("lib", ["jan"])
    before = contents("lib")
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents("lib") == before and not Path("new").exists()


def test_an_unattended_job_adds_the_outs_that_have_evidence():
    (note,) = add_to_library("lib", ["given", "jan"], skip_unusable=True).notes
    assert "given has no evidence" in note and counts("lib") == [8]


def test_a_damaged_lost_or_newer_version_is_refused():
    for out in "jan", "feb":
        add_to_library("lib", [out])
    path = Path("lib/versions/2.zarr.zip")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(vigpipe.VigpipeError, match=r"2\.zarr\.zip is damaged"):
        vigpipe.open_results("lib")
    with zipfile.ZipFile(path, "w") as pack:
        pack.writestr("zarr.json", json.dumps({"attributes": {"library_format": 2}}))
    with pytest.raises(vigpipe.VigpipeError, match="newer vigpipe"):
        add_to_library("lib", ["mar"])
    path.unlink()
    with pytest.raises(vigpipe.VigpipeError, match=r"2\.zarr\.zip is missing"):
        add_to_library("lib", ["mar"])
    assert counts("lib@1") == [8]


@pytest.mark.parametrize(("failing", "seen"), [("2.zarr.zip", [8]), ("lens/zarr.json", [16])])
def test_a_writer_that_is_cut_short_leaves_a_whole_version(failing, seen, monkeypatch):
    add_to_library("lib", ["jan"])
    write = LocalStore.write

    def full_disk(store, key, data, **options):
        if key.endswith(failing):
            raise StorageError("no space left")
        write(store, key, data, **options)

    with monkeypatch.context() as patch, pytest.raises(StorageError):
        patch.setattr(LocalStore, "write", full_disk)
        add_to_library("lib", ["feb"])
    assert counts("lib") == seen
    assert add_to_library("lib", ["feb"]).version == 2
    assert xarray.open_zarr("lib/catalogue.zarr").image_count.values.tolist() == [16]


@pytest.fixture(params=["disk", "bucket"])
def place(request, monkeypatch):
    if request.param == "disk":
        yield "lib"
        return
    with s3_server() as server:
        use_endpoint(monkeypatch, server.endpoint)
        yield f"{server.new_bucket()}/lenses"


def test_two_writers_take_turns_and_no_version_is_written_twice(place, monkeypatch):
    together, writing = threading.Barrier(2), library.writing

    def at_once(store):
        together.wait(60)
        return writing(store)

    monkeypatch.setattr(library, "writing", at_once)
    with ThreadPoolExecutor() as threads:
        additions = list(threads.map(lambda out: add_to_library(place, [out]), ["jan", "feb"]))
    assert sorted(each.version for each in additions) == [1, 2]
    with pytest.raises(StorageError, match="another writer made version 2"):
        library.publish(open_store(place), 2, {"zarr.json": b"{}"})
    assert (counts(f"{place}@1"), counts(place)) == ([8], [16])


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_versions_out_adds_its_evidence_once(release):
    shutil.unpack_archive(STORED / f"{release}.tar.xz", filter="data")
    addition = add_to_library("lib", ["files-out"])
    assert any(f"from vigpipe {release}" in note for note in addition.notes)
    ours, theirs = (vigpipe.open_results(each).catalogue for each in ("lib", "files-out"))
    for title, stops in zip(ours.title.values, ours.corner_stops.values, strict=True):
        (then,) = theirs.corner_stops.values[theirs.title.values == title]
        assert stops == pytest.approx(then, abs=0.1)
    assert not add_to_library("lib", [shutil.copytree("files-out", "copy")]).is_new


def test_a_stacks_channels_are_exported_for_ashlar_in_their_own_order():
    losses = {"GFP": 1.5, "DAPI": 0.7}
    planes = [[frame(seed, bowl(stops, SHAPE)) for stops in losses.values()] for seed in range(6)]
    stack = xarray.DataArray(planes, {"c": list(losses)}, ("image", "c", "y", "x"))
    preview(stack, "plate", black_level=0)
    assert main(["export", "plate", "exported", "--format", "ashlar"]) == 0
    flat = tifffile.imread(*Path("exported").glob("*-ffp.tif"))
    drawn = np.log2(flat.max(axis=(1, 2)) / flat[:, [0, -1]][:, :, [0, -1]].mean(axis=(1, 2)))
    assert drawn == pytest.approx(list(losses.values()), abs=0.3)
