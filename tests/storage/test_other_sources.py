"""Sources that are no folder or bucket give what the same store on a disk gives."""

import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from storage.driving import Job, frames_of, noise, snapshot, source_at
from storage.frames import BOWL, error, textures
from storage.test_ome_zarr import make_plate
from storage.test_zarr_to_zarr import assert_halved, dataset, save
from zarr.storage import MemoryStore, ZipStore

import vigpipe

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)


@contextmanager
def served(folder):
    """By a server that lists nothing and sends no ranges."""

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def assert_runs_once(source, out):
    job = Job(source, out)
    assert job.run() and job.run() == []
    assert_halved(out, dataset())


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {}, {"shards": (4, 10, 12)}])
def test_a_store_on_the_web(tmp_path, layout):
    save(dataset(), tmp_path / "my store.zarr", **layout)
    with served(tmp_path) as server:
        assert_runs_once(f"{server}/my%20store.zarr", tmp_path / "out")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plate_on_the_web_is_found_by_its_metadata(tmp_path, zarr_format):
    make_plate(tmp_path / "in.zarr", zarr_format)
    with served(tmp_path) as server:
        Job(f"{server}/in.zarr", tmp_path / "web").run()
    Job(tmp_path / "in.zarr", tmp_path / "disk").run()
    assert snapshot(tmp_path / "web") == snapshot(tmp_path / "disk")


def test_a_web_store_that_cannot_be_listed_gets_one_line(tmp_path):
    dataset().to_zarr(tmp_path / "in.zarr", consolidated=False)
    with served(tmp_path) as server:
        with pytest.raises(vigpipe.VigpipeError, match="consolidate its metadata"):
            source_at(f"{server}/in.zarr")
        assert len(frames_of(source_at(f"{server}/in.zarr/frames"))) == 7
        with pytest.raises(vigpipe.VigpipeError, match="token") as caught:
            source_at(f"{server}/in.zarr?key=hunter2")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("inside", [".", "in.zarr"])
def test_a_zipped_store(tmp_path, inside):
    path = save(dataset(), tmp_path / "in.zarr", shards=(4, 10, 12))
    zipped = shutil.make_archive(path, "zip", path if inside == "." else tmp_path, inside)
    assert_runs_once(zipped, tmp_path / "out")
    if inside == ".":
        assert len(frames_of(source_at(ZipStore(zipped)))) == 7


def test_a_zip_of_something_else_gets_one_line(tmp_path):
    (tmp_path / "a.zip").write_bytes(b"not a zip")
    with pytest.raises(vigpipe.VigpipeError, match="no zip file"):
        source_at(tmp_path / "a.zip")


def test_a_store_object_is_known_by_its_content(tmp_path):
    store = save(dataset(), MemoryStore())
    job = Job(store, tmp_path / "out", output={"shards": False})
    job.run()
    assert_halved(tmp_path / "out", dataset())
    zarr.open_group(store)["frames"][3] = 6
    assert job.run() == ["frames/000000002"]


@pytest.mark.parametrize("chunks", [None, {"image": (3, 1, 3), "y": 4}])
def test_an_xarray_object(tmp_path, chunks):
    data = dataset() if chunks is None else dataset().chunk(chunks)
    assert_runs_once(data, tmp_path / "out")
    assert data.frames.encoding == {}


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array])
def test_a_plain_stack_is_corrected_and_left_as_it_was(tmp_path, wrap):
    values = noise(3, 10, 12)
    Job(wrap(values), tmp_path / "out").run()
    np.testing.assert_array_equal(values, noise(3, 10, 12))
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out/corrected.zarr").images, values // 2)


def test_large_variables_that_are_not_corrected_are_copied_and_kept_up_to_date(tmp_path):
    job = Job(None, tmp_path / "out", variable="frames")
    for seed in 1, 2:
        other = xr.Dataset({"a": (("t", "v", "u"), noise(5, 4, 6, seed=seed))}).chunk(t=2)
        job.location = xr.DataTree.from_dict({"/": dataset(), "more/below": other})
        job.run()
        written = xr.open_zarr(tmp_path / "out/corrected.zarr", group="more/below")
        xr.testing.assert_equal(written, other)


def test_attributes_that_json_cannot_hold_are_named_and_left_out(tmp_path, caplog):
    attributes = {
        "reader": object(),
        "about": {"gain": np.float32(2), "day": np.datetime64("2024")},
    }
    Job(dataset().frames.assign_attrs(attributes), tmp_path / "out").run()
    written = xr.open_zarr(tmp_path / "out/corrected.zarr").frames.attrs
    assert written["about"] == {"gain": 2, "day": "2024"} and "reader" not in written
    assert "'reader'" in caplog.text


def test_a_stacked_dimension_counts_frames():
    array = xr.DataArray(noise(2, 3, 10, 12), dims=("well", "site", "y", "x"))
    assert len(frames_of(source_at(array.stack(place=("well", "site"))))) == 6


def test_a_lazy_array_rewrites_only_what_has_other_values(tmp_path):
    values = noise(6, 10, 12)
    job = Job(None, tmp_path / "out", output={"shards": False})
    for count, expected in (4, [0, 2]), (6, [4]):
        job.location = xr.DataArray(values[:count], dims=("t", "y", "x")).chunk(t=2) + 0
        assert job.run() == [f"images/{first:09d}" for first in expected]
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out/corrected.zarr").images, values // 2)


def test_a_tree_from_netcdf_keeps_its_packing_and_its_mask(tmp_path):
    frames = xr.DataArray(textures(12, BOWL), dims=("time", "y", "x"), name="radiance")
    frames[:, :4, :4] = np.nan
    packing = {"radiance": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    frames.to_netcdf(tmp_path / "a.nc", encoding=packing, engine="scipy")
    with xr.open_dataset(tmp_path / "a.nc", engine="scipy") as opened:
        tree = xr.DataTree.from_dict({"day/1": opened})
        corrected = vigpipe.run(tree, tmp_path / "out").corrected()
    assert corrected.encoding["dtype"] == "i2"
    np.testing.assert_array_equal(corrected.isnull(), frames.isnull())
    assert error(np.log2(corrected / frames)[0, 4:], BOWL[4:]) < 0.05
