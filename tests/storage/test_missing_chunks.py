"""A chunk that was listed and cannot be read is a fault, and never the fill value."""

import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from storage.driving import Job, described, halve, keep, noise, picture, source_at
from storage.frames import BOWL, SHAPE, flat_file, textures
from storage.test_ome_zarr import add_image
from storage.test_zarr_to_zarr import dataset, save

import vigpipe
from vigpipe.errors import OutageError, UnavailableError
from vigpipe.storage.local import LocalStore

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)


def hide(patch, ending):
    """The store still lists the keys with this ending, but finds none of them."""
    for name in "read", "open":

        def missing(store, key, original=getattr(LocalStore, name)):  # noqa: B008
            if f"{store.location}/{key}".endswith(ending):
                raise FileNotFoundError(key)
            return original(store, key)

        patch.setattr(LocalStore, name, missing)


@pytest.mark.parametrize(
    "storage",
    [
        {"chunks": (2, 5, 12)},
        {"chunks": (1, 5, 6), "shards": (2, 5, 12)},
        {"chunks": (2, 5, 12), "filters": [zarr.codecs.TransposeCodec(order=(2, 1, 0))]},
    ],
)
def test_a_chunk_that_has_gone_is_told_from_one_that_was_never_written(tmp_path, storage):
    path = save(dataset(2), tmp_path / "in.zarr", **storage)
    (path / "frames/c/0/0/0").unlink()
    source = source_at(path)
    [item] = described(source)
    [frame] = source.read(item, [1], reduced=False)
    assert not frame[:5].any() and np.array_equal(frame[5:], dataset(2).frames[1, 5:])
    (path / "frames/c/0/1/0").unlink()
    with pytest.raises(UnavailableError, match="listed but is missing"):
        list(source.read(item, [1], reduced=False))


@pytest.mark.parametrize("write", ["zarr", "files", "none"])
def test_the_next_run_takes_a_chunk_that_was_briefly_missing(tmp_path, monkeypatch, write):
    source, frames = tmp_path / "in.zarr", textures(2, BOWL).astype("u2")
    zarr.create_array(source, data=frames, chunks=(1, 60, SHAPE[1]))
    settings = {"profiles": flat_file(tmp_path), "write": write, "output": {"shards": False}}
    with monkeypatch.context() as patch:
        hide(patch, "in.zarr/c/1/1/0")
        first = vigpipe.run(source, tmp_path / "out", **settings).catalogue
    assert first.status.values.tolist() == ["corrected", "failed"]
    second = vigpipe.run(source, tmp_path / "out", **settings)
    assert second.catalogue.status.values.tolist() == ["corrected"] * 2
    assert write != "zarr" or (second.corrected() >= 0.95 * frames).all()


def test_a_missing_chunk_of_a_coordinate_gives_no_frame_other_tags(tmp_path):
    path = save(dataset(2), tmp_path / "in.zarr")
    entries, source = list(source_at(path).entries()), source_at(path)
    (path / "aperture/c/0").unlink()
    assert [type(each) for each in source.describe(entries)] == [UnavailableError]


@pytest.mark.parametrize("key", ["exposure/zarr.json", "exposure/c/0"])
def test_a_missing_part_of_another_variable_stops_the_run(tmp_path, monkeypatch, key):
    job = Job(save(dataset(), tmp_path / "in.zarr"), tmp_path / "out")
    hide(monkeypatch, f"in.zarr/{key}")
    with pytest.raises(OutageError, match="listed but"):
        job.run()


def test_packing_does_not_blank_the_frames_of_a_shard_that_is_briefly_missing(
    tmp_path, monkeypatch
):
    (tmp_path / "in").mkdir()
    job, values = Job(tmp_path / "in", tmp_path / "store", "zarr", name=""), noise(2, 13, 11)
    (tmp_path / "in/0.png").write_bytes(picture(values[0]))
    job.run(keep)
    (tmp_path / "in/1.png").write_bytes(picture(values[1]))
    with monkeypatch.context() as patch, pytest.raises(OutageError):
        hide(patch, "images/c.0.0.0")
        job.run(keep)
    job.run(keep)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "store").images, values)


@pytest.mark.parametrize("case", ["shards", "pyramid", "files", "ingest"])
def test_a_sink_finds_its_receipts_checksum_until_the_output_changes(tmp_path, case):
    source, values = tmp_path / "in", noise(5, 8, 12)
    if case == "ingest":
        source.mkdir()
        (source / "a.png").write_bytes(picture(values[0]))
    else:
        add_image(zarr.create_group(source), "zyx", [values, values[::2, ::2, ::2]])
    output = {"shards": False} if case == "pyramid" else {"shards": 2, "codec": "none"}
    job = Job(source, tmp_path / "out", "files" if case == "files" else "zarr", output=output)
    job.run()
    items = [replace(item, receipt=job.sink.write(item, halve)) for item in job.listed()]
    job.sink.finish(job.listed)

    def damaged():
        return sum(job.sink.checksum(item) != item.receipt.output_hash for item in items)

    assert not damaged()
    key = {"shards": "s0/c/1/0/0", "pyramid": "s1/c/2/0/0", "ingest": "images/c.0.0.0"}.get(case)
    path = tmp_path / "out" / (f"corrected.zarr/{key}" if key else "files/s0/3.tif")
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), b"\xff\xff", 20)
    assert damaged() == 1
