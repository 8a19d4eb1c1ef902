"""Runs over microscopes' own files, whose outputs are whole OME-Zarr stores."""

import shutil

import numpy as np
import pytest
import tifffile
import zarr
from formats import microscopes as make
from numpy.testing import assert_allclose

import vigpipe
from vigpipe.cli import main
from vigpipe.errors import ImageError, StorageError
from vigpipe.io.files.folder import FilesSink, FolderSource
from vigpipe.io.protocols import Item
from vigpipe.storage import open_store

Y, X = np.indices((64, 96))
FALLOFF = 1 - ((X - 47.5) ** 2 + (Y - 31.5) ** 2) / 8000
LIGHT = np.random.default_rng(0).uniform(1000, 2000, (2, 2, 2, *FALLOFF.shape))
"""By time, position and channel."""
SEEN = np.rint(LIGHT * FALLOFF).astype("u2")
FILES = {
    "a.nd2": make.nd2(np.ascontiguousarray(np.moveaxis(SEEN, 2, 4))),
    "b.czi": make.czi(
        [(SEEN[at], dict(zip("TSC", at, strict=True))) for at in np.ndindex(2, 2, 2)]
    ),
    "c.lif": make.lif(make.lif_image("scan", SEEN, "TMCYX")),
}


def test_a_run_corrects_each_format_once_and_skips_calibration_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for name, data in FILES.items():
        (tmp_path / "in" / name).write_bytes(data)
    flat = "in/Shading_20X.tif"
    tifffile.imwrite(flat, FALLOFF.astype("f4"))

    found = vigpipe.run("in", "out", profiles=flat).catalogue

    assert sorted(found.status.values) == ["corrected"] * 24 + ["skipped"], set(found.reason.values)
    for name in FILES:
        store = zarr.open_group(f"out/files/{name}.ome.zarr", mode="r")
        assert_allclose(store["1/0"][:, :, 0], LIGHT[:, 1], rtol=0.01)
        assert store["1/0"].attrs["vigpipe_version"] == vigpipe.__version__

    kept, lost = (
        tmp_path / f"out/files/{name}.ome.zarr/0/0/c/0/0/0/0/0" for name in ("a.nd2", "b.czi")
    )
    written, chunk = kept.stat().st_mtime_ns, lost.read_bytes()
    assert main(["verify", "out"]) == 0
    lost.write_bytes(chunk[::-1])
    assert main(["verify", "out"]) == 1
    shutil.rmtree("out/files/c.lif.ome.zarr")
    vigpipe.run("in", "out", profiles=flat)
    assert kept.stat().st_mtime_ns == written and lost.read_bytes() == chunk
    assert (tmp_path / "out/files/c.lif.ome.zarr/zarr.json").exists()

    assert main(["verify", "out"]) == 0

    again = vigpipe.run("out/files/a.nd2.ome.zarr", "twice", profiles=flat).catalogue
    assert set(again.status.values) == {"unchanged"}


@pytest.fixture(params=["disk", "bucket"])
def sink(request, tmp_path):
    top = open_store(
        request.getfixturevalue("bucket") if request.param == "bucket" else str(tmp_path)
    )
    top.write("in/b.czi", FILES["b.czi"])
    return FilesSink(FolderSource(top.child("in"), 10**6), top.child("out"))


def item_in(sink):
    (entry,) = sink.source.entries()
    (frames,) = sink.source.describe([entry])
    ((_, place),) = sink.plan(lambda: iter([Item(entry, frames)]))
    return Item(entry, frames, place)


def doubled(index, pixels):
    return pixels * 2


def test_a_store_opens_only_when_whole_and_a_repeat_gives_the_same_bytes(sink):
    def failing(index, pixels):
        if index == 5:
            raise StorageError("the disk is full")
        return pixels * 3

    item = item_in(sink)
    receipt = sink.write(item, doubled)
    assert item.place == "b.czi.ome.zarr" and receipt.source_hash == sink.source.fingerprint(item)
    with pytest.raises(StorageError):
        sink.write(item, failing)
    assert not sink.store.stat("b.czi.ome.zarr/zarr.json")

    assert sink.write(item, doubled) == receipt
    assert sink.checksum(item) == receipt.output_hash
    assert list(sink.sizes()) == list(sink.sizes_at([item.place])) == [(item.place, receipt.size)]
    sink.delete(item)
    assert not list(sink.store.list())


def test_a_store_with_labels_added_is_edited_and_one_with_a_bad_chunk_is_not(sink):
    item = item_in(sink)
    item = Item(item.entry, item.frames, item.place, receipt=sink.write(item, doubled))
    store = sink.store.child(item.place)
    store.write(".DS_Store", b"left by a file browser")
    assert sink.condition(item) == "ours"
    store.write("0/labels/zarr.json", b"{}")
    assert sink.condition(item) == "edited"
    store.write("0/0/c/0/0/0/0/0", b"noise")
    assert sink.condition(item) == "unreadable"

    aside = sink.store.split()[0].child("aside")
    sink.set_aside(item.place, aside)
    assert aside.read(f"{aside.names()[0]}/0/labels/zarr.json") == b"{}"


def test_a_source_that_has_become_damaged_does_not_cost_its_output(sink):
    receipt = sink.write(item_in(sink), doubled)
    start, _, rest = FILES["b.czi"].rpartition(b"ZISRAWSUBBLOCK")
    sink.source.store.write("b.czi", start + bytes(14) + rest)
    with pytest.raises(ImageError, match="damaged"):
        sink.write(item_in(sink), doubled)
    assert sink.checksum(item_in(sink)) == receipt.output_hash
