from dataclasses import replace

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image
from storage.driving import Job, frames_of, keep, noise, picture, pixels_of, snapshot, source_at

from vigpipe.errors import VigpipeError
from vigpipe.io.protocols import Gap
from vigpipe.io.zarr import tables

pytestmark = pytest.mark.filterwarnings("error")


def photo(seed, height=16):
    exif = Image.Exif()
    exif.update({0x010F: "Maker", 0x0110: "Model é"})
    exif.get_ifd(0x8769).update({0x829D: 2.8, 0x920A: 24.0, 0x9003: "2024:05:31 14:02:09"})
    return picture(noise(height, 24, 3, dtype="uint8", seed=seed), "JPEG", exif=exif)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in/day").mkdir(parents=True)
    for seed, name in enumerate(["b.jpg", "day/c.jpg", "day/d.jpg"]):
        (tmp_path / "in" / name).write_bytes(photo(seed))
    (tmp_path / "in/a.png").write_bytes(picture(noise(8, 8)))
    tifffile.imwrite(tmp_path / "in/day/e.tif", noise(2, 6, 8), photometric="minisblack")
    return tmp_path / "in"


def test_an_ingested_store_gives_the_frames_and_pixels_of_its_folder(folder, tmp_path):
    job = Job(folder, tmp_path / "store", "zarr", name="")
    job.run(keep)
    files, store = source_at(folder), source_at(tmp_path / "store")
    stored = sorted(zip(frames_of(store), pixels_of(store), strict=True), key=lambda p: p[0].name)
    assert [frame.name for frame, _ in stored][:4] == ["a.png", "b.jpg", "day/c.jpg", "day/d.jpg"]
    assert [frame.stack for frame, _ in stored][:4] == [".", ".", "day", "day"]
    assert stored[1][0].tags.aperture == 2.8
    for (frame, pixels), original, decoded in zip(
        stored, frames_of(files), pixels_of(files), strict=True
    ):
        assert replace(frame, name=original.name, stack=original.stack) == original
        np.testing.assert_array_equal(pixels, decoded)
    listing = set(job.out.list())
    assert job.run(keep) == []
    assert set(job.out.list()) == listing


def test_xarray_opens_the_commonest_frames_at_the_root_and_others_in_groups(folder, tmp_path):
    Job(folder, tmp_path / "out", "zarr").run()
    output = tmp_path / "out/corrected.zarr"
    root = xr.open_zarr(output, chunks=None)
    assert list(root.data_vars) == ["images"]
    assert root.images.dims == ("image", "y", "x", "channel")
    assert root.path.values.tolist() == ["b.jpg", "day/c.jpg", "day/d.jpg"]
    assert root.focal_length.values.tolist() == [24, 24, 24]
    other = xr.open_zarr(output, group="6x8-uint16", chunks=None)
    np.testing.assert_array_equal(other.images, noise(2, 6, 8) // 2)
    assert {frame.tags.corrected for frame in frames_of(source_at(output))} == {True}


def test_a_run_on_an_ingested_store_keeps_its_groups(folder, tmp_path):
    Job(folder, tmp_path / "store", "zarr", name="").run(keep)
    Job(tmp_path / "store", tmp_path / "out").run()
    Job(folder, tmp_path / "direct", "zarr").run()
    for group in (None, "8x8-uint16", "6x8-uint16"):
        xr.testing.assert_identical(
            xr.open_zarr(tmp_path / "out/corrected.zarr", group=group, chunks=None),
            xr.open_zarr(tmp_path / "direct/corrected.zarr", group=group, chunks=None),
        )


def test_slots_never_move(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "ROWS_A_CHUNK", 3)
    job = Job(folder, tmp_path / "store", "zarr", name="")
    job.run(keep)
    first = xr.load_dataset(tmp_path / "store", engine="zarr")
    (folder / "0.jpg").write_bytes(photo(9))
    (folder / "b.jpg").unlink()
    (folder / "day/c.jpg").write_bytes(photo(1, height=8))
    assert job.run(keep) == ["0.jpg", "day/c.jpg"]
    second = xr.load_dataset(tmp_path / "store", engine="zarr")
    assert second.path.values.tolist() == ["b.jpg", "", "day/d.jpg", "0.jpg"]
    np.testing.assert_array_equal(second.images[[0, 2]], first.images[[0, 2]])
    assert not second.images[1].any()
    store = source_at(tmp_path / "store")
    assert not any(entry.fail_because for entry in store.entries())
    assert [f.shape for f in frames_of(store) if f.name == "day/c.jpg"] == [(8, 24, 3)]


def test_a_file_that_fails_is_not_read_back_as_a_black_frame(folder, tmp_path):
    (folder / "b.jpg").write_bytes(photo(0)[:-80])
    job = Job(folder, tmp_path / "store", "zarr", name="")
    job.run(keep)
    assert list(job.failed) == ["b.jpg"]
    gaps = [each for each in pixels_of(source_at(tmp_path / "store")) if isinstance(each, Gap)]
    assert gaps == [Gap("it failed in the run that wrote this store", is_fault=True)]


def test_an_interrupted_run_does_not_open_and_resumes_to_the_same_bytes(folder, tmp_path):
    job = Job(folder, tmp_path / "out", "zarr")
    job.run(finish=False)
    with pytest.raises(VigpipeError, match="does not exist"):
        source_at(tmp_path / "out/corrected.zarr")
    (tmp_path / "out/.vigpipe/zarr-loose/6x8-uint16/c.1.0.0").unlink()
    assert job.run() == ["day/e.tif"]
    Job(folder, tmp_path / "unbroken", "zarr").run()
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "unbroken")
