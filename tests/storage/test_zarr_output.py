"""The chunks, shards and codec of an output, as zarr itself reads them."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from storage.driving import Job, keep, noise, picture, snapshot
from storage.frames import BOWL, flat_file, textures
from storage.test_ome_zarr import add_image, block_means
from storage.test_zarr_to_zarr import assert_halved, dataset, save

import vigpipe
from vigpipe.io.zarr import layout

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)


def objects(folder):
    return sorted(key for key in snapshot(folder) if "zarr.json" not in key and ".z" not in key)


@pytest.mark.parametrize(
    ("source", "output", "chunks", "shards"),
    [
        ({"chunks": (1, 5, 6), "shards": (4, 10, 6)}, {}, (1, 5, 6), (4, 10, 6)),
        ({"chunks": (3, 10, 12)}, {}, (1, 10, 12), (255, 10, 12)),
        ({"zarr_format": 2}, {}, (256, 10, 12), None),
        ({}, {"shards": False, "codec": "none"}, (1, 10, 12), None),
        ({}, {"chunks": [3, 4, 5], "codec": "gzip"}, (3, 4, 5), None),
        ({}, {"chunks": {"y": 4}, "shards": 5, "codec": "zstd"}, (1, 4, 12), (5, 12, 12)),
        ({"shards": (4, 10, 12)}, {"chunks": 3}, (3, 10, 12), (6, 10, 12)),
        ({"zarr_format": 2}, {"chunks": 3, "codec": "zstd"}, (3, 10, 12), None),
    ],
)
def test_layouts(tmp_path, source, output, chunks, shards):
    job = Job(save(dataset(), tmp_path / "in.zarr", **source), tmp_path / "out", output=output)
    assert job.run() and job.run() == []
    assert_halved(tmp_path / "out", dataset())
    written = zarr.open_array(tmp_path / "out/corrected.zarr/frames")
    assert (written.chunks, written.shards) == (chunks, shards)
    codec = output.get("codec", "lz4")
    assert codec in str(written.compressors or "none").lower()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"chunks": 2, "shards": 5}, "whole chunks"),
        ({"chunks": {"time": 2}}, "names 'time'"),
        ({"chunks": [2, 2]}, "a length for each of"),
        ({"shards": 10**6}, "frames in one object"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused_before_any_write(tmp_path, output, message):
    with pytest.raises(vigpipe.VigpipeError, match=message):
        vigpipe.run(save(dataset(), tmp_path / "in.zarr"), tmp_path / "out", output=output)
    assert not (tmp_path / "out").exists()


@settings(max_examples=8)
@given(st.permutations("tcyx"), st.lists(st.integers(2, 4), min_size=12, max_size=12))
def test_any_order_and_chunks_give_what_numpy_does(tmp_path_factory, order, lengths):
    folder, values = tmp_path_factory.mktemp("any"), noise(5, 3, 7, 5)
    shards = [inner * (times // 2) for inner, times in zip(lengths[4:8], lengths[8:], strict=True)]
    zarr.create_array(folder / "in", data=values, chunks=lengths[:4], dimension_names=order)
    job = Job(folder / "in", folder / "out", output={"chunks": lengths[4:8], "shards": shards})
    assert job.run() and job.run() == []
    np.testing.assert_array_equal(zarr.open(folder / "out/corrected.zarr")[:], values // 2)


def test_the_levels_of_a_pyramid_have_one_writer_for_each_shard(tmp_path):
    values = noise(9, 8, 12)
    add_image(zarr.create_group(tmp_path / "in.zarr"), "zyx", [values, values[::2, ::2, ::2]])
    for depth in 4, 3:
        job = Job(tmp_path / "in.zarr", tmp_path / str(depth), output={"shards": {"z": depth}})
        assert len(job.run()) == 3 and job.run() == []
        level = zarr.open_array(tmp_path / f"{depth}/corrected.zarr/s1")
        np.testing.assert_array_equal(level[:], block_means(values[::2] // 2))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_store_stays_open_while_an_append_rewrites_its_last_object(
    tmp_path, monkeypatch, zarr_format
):
    source, out = tmp_path / "in.zarr", tmp_path / "out"
    frames = xr.Dataset({"a": (("t", "y", "x"), textures(7, BOWL).astype("u2"))})
    frames.isel(t=slice(5)).chunk(t=1).to_zarr(source, zarr_format=zarr_format)
    settings = {"profiles": flat_file(tmp_path), "output": {"chunks": 3}}
    before = vigpipe.run(source, out, **settings).corrected().load()
    frames.isel(t=slice(5, None)).to_zarr(source, append_dim="t")

    def crash(self, items):
        raise ZeroDivisionError

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("vigpipe.io.zarr.mirror.MirrorSink.finish", crash)
        vigpipe.run(source, out, **settings)
    xr.testing.assert_identical(xr.open_zarr(out / "corrected.zarr").a, before)
    vigpipe.run(source, out, **settings)
    vigpipe.run(source, tmp_path / "fresh", **settings)
    assert snapshot(out / "corrected.zarr") == snapshot(tmp_path / "fresh/corrected.zarr")


def test_a_new_layout_leaves_nothing_of_the_old(tmp_path):
    source, flat = tmp_path / "in.zarr", flat_file(tmp_path)
    zarr.create_array(source, data=textures(5, BOWL).astype("u2"), chunks=(1, 120, 160))
    before = vigpipe.run(source, tmp_path / "out", profiles=flat, output={"shards": False})
    pixels = before.corrected().values
    after = vigpipe.run(source, tmp_path / "out", profiles=flat, output={"shards": 4})
    assert objects(tmp_path / "out/corrected.zarr") == ["c.0.0.0", "c.1.0.0"]
    assert after.catalogue.status.values.tolist() == ["corrected"] * 5
    np.testing.assert_array_equal(after.corrected(), pixels)


@pytest.mark.parametrize("write", ["zarr", "files"])
def test_pruning_ends_as_a_fresh_run_would(tmp_path, write):
    root, values = zarr.create_group(tmp_path / "in.zarr"), textures(8, BOWL).astype("u2")
    root.create_array("a", data=values[:7], chunks=(1, 120, 160))
    root.create_array("gone/b", data=values[7:])
    settings = {"profiles": flat_file(tmp_path), "write": write, "output": {"shards": 3}}
    vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", **settings)
    root["a"].resize((6, 120, 160))
    del root["gone"]
    vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", prune=True, **settings)
    vigpipe.run(tmp_path / "in.zarr", tmp_path / "fresh", **settings)
    name = "corrected.zarr" if write == "zarr" else "files"
    assert snapshot(tmp_path / "out" / name) == snapshot(tmp_path / "fresh" / name)


def test_small_files_are_packed_and_a_lost_shard_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "GATHERED_PLANES", 4)
    values, folder, store = noise(7, 13, 11), tmp_path / "in", tmp_path / "store"
    folder.mkdir()
    job = Job(folder, store, "zarr", name="")
    for first, stop in (0, 5), (5, 7):
        for number in range(first, stop):
            (folder / f"{number}.png").write_bytes(picture(values[number]))
        assert len(job.run(keep)) == stop - first
    assert objects(store / "images") == ["c.0.0.0", "c.1.0.0"]
    assert not list(store.glob(".vigpipe/zarr-loose/*/*"))
    (store / "images/c.1.0.0").write_bytes(b"cut")
    assert job.run(keep) == ["4.png", "5.png", "6.png"]
    np.testing.assert_array_equal(xr.open_zarr(store).images, values)
