import io
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from storage.driving import Job, described, halve, keep, noise, picture, pixels_of, source_at

from vigpipe.errors import ImageError, StorageError, VigpipeError
from vigpipe.io.frames import Frame
from vigpipe.io.opening import open_sink
from vigpipe.io.protocols import Entry, Item
from vigpipe.storage import open_store, remote
from vigpipe.storage.local import LocalStore
from vigpipe.storage.read_cache import ReadCache

PIXELS = noise(12, 16, 3, dtype="uint8")
PNG = picture(PIXELS)


def reasons(source):
    return {entry.path: entry.skip_because or entry.fail_because for entry in source.entries()}


def test_everything_is_listed_and_what_is_no_image_says_why(store):
    expected = {
        "Día 1/A.PNG": "",
        "Día 1/._A.PNG": "a macOS resource fork",
        "Día 1/A.xmp": "a sidecar",
        "Thumbs.db": "a system file",
        "clip.MOV": "a video",
        "notes": "not a known image format",
        "z.png": "",
    }
    earlier_outputs = ["old/.vigpipe/lock", "old/files/a.png", "older/!.png", "older/.vigpipe/a"]
    others = ["@eaDir/a/b.png", "s.zarr/0", "s.zarr/1", "out/a.png", ".vigpipe/lock"]
    for key in [*expected, *earlier_outputs, *others]:
        store.write(key, PNG)
    assert reasons(source_at(store.location, out=store.child("out"))) == expected | {
        "@eaDir": "a system folder",
        "s.zarr": "a Zarr store, which needs a run of its own",
    }
    assert reasons(source_at(store.child("old").location)) == {"files/a.png": ""}


def test_links_are_followed_but_not_in_circles_or_into_the_output(tmp_path):
    for folder in ("source/day", "elsewhere", "out/files"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "a.png").write_bytes(PNG)
    links = {
        "source/day/up": "..",
        "source/above": "..",
        "source/self": "self",
        "source/again": "day",
        "source/more": "../elsewhere",
        "elsewhere/back": "../source",
        "source/gone.png": "nowhere",
        "source/result.png": "../out/files/a.png",
    }
    for link, target in links.items():
        (tmp_path / link).symlink_to(target)
    os.mkfifo(tmp_path / "source/pipe.png")
    assert reasons(source_at(tmp_path / "source", out=open_store(str(tmp_path / "out")))) == {
        **dict.fromkeys(["day/a.png", "more/a.png"], ""),
        **dict.fromkeys(["day/up", "above", "self", "more/back"], "a link loop"),
        "again": "a link to another folder of the source",
        "gone.png": "a link to something that is missing",
        "result.png": "a link into the output",
        "pipe.png": "not a regular file",
    }


def test_one_image_is_a_source(store):
    store.write("a.png", PNG)
    store.write("b.png", PNG)
    source = source_at(f"{store.location}/a.png")
    assert list(reasons(source)) == ["a.png"]
    np.testing.assert_array_equal(pixels_of(source), [PIXELS])


def test_a_missing_source_is_named(store):
    with pytest.raises(VigpipeError, match="store does not exist"):
        source_at(store.location)


def test_a_sink_never_covers_its_source(store):
    store.write("files/a.png", PNG)
    with pytest.raises(VigpipeError, match="would overwrite the source"):
        open_sink(source_at(store.child("files").location), store, "files")


def test_files_are_changed_or_copied_and_lost_ones_are_missed(store):
    store.write("day/a.png", PNG)
    store.write("bad.png", b"not a picture")
    job = Job(store.location, store.child("out").location)
    assert job.run() == ["day/a.png"]
    written = Image.open(io.BytesIO(job.out.read("files/day/a.png")))
    np.testing.assert_array_equal(written, PIXELS // 2)
    assert job.run() == []
    job.out.delete("files/day/a.png")
    assert job.run(keep) == ["day/a.png"]
    assert job.out.read("files/day/a.png") == store.read("day/a.png") == PNG


def test_a_name_that_is_not_utf8_is_kept(tmp_path):
    name = os.fsdecode(b"caf\xe9/\xff.png")
    (tmp_path / "in" / name).parent.mkdir(parents=True)
    (tmp_path / "in" / name).write_bytes(PNG)
    assert Job(tmp_path / "in", tmp_path / "out").run(keep) == [r"caf\xe9/\xff.png"]
    assert (tmp_path / "out/files" / name).read_bytes() == PNG


def test_a_file_that_changed_since_the_listing_is_not_written(store, monkeypatch):
    monkeypatch.setattr(
        remote, "READ_CACHE", ReadCache(0)
    )  # else the listed version is still at hand
    store.write("in/a.png", PNG)
    source = source_at(store.child("in").location)
    (item,) = described(source)
    store.write("in/a.png", picture(PIXELS[:6]))
    with pytest.raises(ImageError, match="changed after it was listed"):
        open_sink(source, store, "files").write(Item(item.entry, item.frames, "a.png"), halve)
    assert store.names("files") == []
    store.delete("in/a.png")
    assert "after it was listed" in str(*source.describe([item.entry]))


def test_a_file_that_changes_while_it_is_read_is_not_written(tmp_path):
    (tmp_path / "a.png").write_bytes(PNG)
    job = Job(tmp_path, tmp_path / "out")
    job.run(lambda index, pixels: (tmp_path / "a.png").write_bytes(PNG + b"more") and pixels)
    assert "changed" in job.failed["a.png"]
    assert job.out.names("files") == []


def test_a_refusing_store_is_not_taken_for_a_bad_image(bucket, proxy):
    open_store(bucket).write("a.png", PNG)
    source = source_at(bucket)
    entries = list(source.entries())
    proxy.share, proxy.statuses = 1, (403,)
    assert [type(result) for result in source.describe(entries)] == [StorageError]


def planned(tmp_path, places):
    items = [Item(Entry(path, "", 1), (Frame((1, 1), "uint8"),), at) for path, at in places.items()]
    sink = open_sink(source_at(tmp_path), open_store(str(tmp_path / "out")), "files")
    return dict(sink.plan(lambda: iter(items)))


def test_two_sources_never_share_an_output(tmp_path):
    paths = ["a.dng", "a.dng.tif", "a.dng~2.tif", "b.dng", "b.dng.tif/c.png"]
    first = planned(tmp_path, dict.fromkeys(paths, ""))
    assert first == {path: path for path in paths} | {
        "a.dng": "a.dng~3.tif",
        "b.dng": "b.dng~2.tif",
    }
    assert planned(tmp_path, first) == {}
    newcomer = planned(tmp_path, {"a.dng": "a.dng.tif", "a.dng.tif": ""})
    assert newcomer == {"a.dng.tif": "a.dng~2.tif"}


def test_names_that_differ_in_case_are_kept_apart_where_the_disk_folds_them(tmp_path, monkeypatch):
    for folds, expected in [(False, "a.png"), (True, "a~2.png")]:
        monkeypatch.setattr(LocalStore, "folds_case", lambda self, folds=folds: folds)
        assert planned(tmp_path, {"A.png": "", "a.png": ""})["a.png"] == expected


def test_listing_a_folder_imports_nothing_slow(tmp_path):
    (tmp_path / "a.png").write_bytes(PNG)
    script = """
import sys
from vigpipe.io.opening import open_sink, open_source
from vigpipe.storage import open_store
out = open_store("out")
source = open_source(".", out=out, dims={}, variable=None, max_pixels=1)
print(len([*source.entries(), *open_sink(source, out, "files").sizes()]))
print(*{"zarr", "xarray", "dask", "numba", "obstore"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [b"1"]
