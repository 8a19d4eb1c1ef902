"""An archive of many parts and slabs, which are made tiny here."""

import shutil

import pytest
import tifffile
import xarray as xr
from scenes import bowl, by_path, contents, frame

import vigpipe
from vigpipe.config import load_config
from vigpipe.errors import OutageError
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.zarr import tables
from vigpipe.pipeline import scan
from vigpipe.pipeline.run import run_stages
from vigpipe.state import records

pytestmark = pytest.mark.usefixtures("plain_report")

SHAPE = (48, 64)


def add(names):
    """A name that ends in p is a file of three pages."""
    for seed, name in enumerate(names):
        pages = [frame(seed + page, bowl(1.0, SHAPE)) for page in range(3 if "p" in name else 1)]
        tifffile.imwrite(f"in/{name}.tif", pages, photometric="minisblack")


def rerun(out="out", **settings):
    return run_stages("in", out, load_config(profiles="flat.tif", **settings))


def rows(out):
    """By path and plane, which no partition changes."""
    catalogue = xr.open_zarr(f"{out}/catalogue.zarr").load()
    return catalogue.sortby(["path", "plane"]).drop_attrs()


def stamps(folder):
    return {str(path): path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    tifffile.imwrite("flat.tif", bowl(1.0, SHAPE).astype("f4"))
    add([f"{number:02}{'p' * (number == 7)}" for number in range(1, 17)])
    return tmp_path


@pytest.fixture
def tiny(monkeypatch):
    def use():
        monkeypatch.setattr(scan, "ROWS_A_PART", 4)
        monkeypatch.setattr(tables, "ROWS_A_CHUNK", 4)

    return use


def test_parts_add_up_to_what_one_gives(folder, tiny):
    (folder / "in/05.tif").write_bytes(b"no image")
    whole = rerun("whole")
    tiny()
    parted = rerun()
    assert len(list(folder.glob("out/.vigpipe/ledger/parts/*"))) == 5
    assert parted.to_document() == whole.to_document()
    xr.testing.assert_identical(rows("out"), rows("whole"))
    assert contents(folder / "out/files") == contents(folder / "whole/files")


def test_a_new_image_touches_only_the_last_part_and_slab(folder, tiny, monkeypatch):
    tiny()
    rerun()
    before, parsed, parse = stamps(folder / "out"), [], records.frame_of

    def noted(given):
        parsed.append(given)
        return parse(given)

    add(["00"])  # first by name, so that rows in order of path would all move
    with monkeypatch.context() as patch:
        patch.setattr(records, "frame_of", noted)
        assert rerun().done["write"] == 1
    assert 0 < len(parsed) < 12  # of 19 frames
    touched = [path for path, time in stamps(folder / "out").items() if before.get(path) != time]
    assert [path.rpartition("/")[2] for path in touched if "/status/c" in path] == ["c.4"]
    assert len([path for path in touched if "/parts/" in path]) == 1
    rerun("fresh")
    xr.testing.assert_identical(rows("out"), rows("fresh"))


def test_rows_that_come_and_go_in_an_early_part_move_the_later_ones(folder, tiny):
    tiny()
    rerun()
    shutil.copyfile("in/07p.tif", "in/02.tif")
    for name in "07p", "09":
        (folder / f"in/{name}.tif").unlink()
    rerun(prune=True)
    rerun("fresh")
    xr.testing.assert_identical(rows("out"), rows("fresh"))
    assert contents(folder / "out").keys() == contents(folder / "fresh").keys()


def test_a_deleted_part_is_worked_out_again(folder, tiny):
    tiny()
    rerun()
    before, part = rows("out"), min(folder.glob("out/.vigpipe/ledger/parts/*"))
    part.write_bytes(part.read_bytes()[:40])
    with pytest.raises(vigpipe.VigpipeError, match=f"{part.name} is damaged; delete it"):
        rerun()
    part.unlink()
    assert 0 < rerun().done["write"] <= 4
    xr.testing.assert_identical(rows("out"), before)


def test_a_scan_that_is_cut_short_changes_neither_parts_nor_rows(folder, tiny, monkeypatch):
    tiny()
    rerun("unbroken")
    describe = FolderSource.describe

    def failing(source, entries):
        if any(entry.path == "09.tif" for entry in entries):
            raise OutageError("the server is down")
        return describe(source, entries)

    with monkeypatch.context() as patch, pytest.raises(OutageError):
        patch.setattr(FolderSource, "describe", failing)
        rerun(batch_size=1)
    assert len(list(folder.glob("out/.vigpipe/ledger/headers/*/*"))) == 2
    rerun()
    for name in "catalogue.zarr", ".vigpipe/ledger":
        ours, theirs = (sorted(folder.glob(f"{out}/{name}/**/*")) for out in ("out", "unbroken"))
        assert [path.is_file() and path.read_bytes() for path in ours] == [
            path.is_file() and path.read_bytes() for path in theirs
        ]


def test_results_can_stay_lazy(folder):
    lazy = vigpipe.run("in", "out", profiles="flat.tif", lazy=True)
    assert lazy.catalogue["status"].chunks
    loaded = vigpipe.open_results("out")
    assert not loaded.catalogue["status"].chunks
    assert by_path(lazy.catalogue, "status") == by_path(loaded.catalogue, "status")
    assert lazy.profiles[0].corner_stops == loaded.profiles[0].corner_stops > 0.9
