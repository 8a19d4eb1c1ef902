import json
import shutil

import numcodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from storage.driving import Job, described, frames_of, noise, pixels_of, snapshot, source_at

from vigpipe.errors import VigpipeError
from vigpipe.io.frames import Tags
from vigpipe.io.zarr import layout, stack
from vigpipe.storage import open_store

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)
DIMS = ("image", "y", "x")
BY_FRAME = {"shards": False}
"""An `output` with which each of the source's chunks is a block, however small."""


def dataset(count=7, first=0):
    numbers = np.arange(first, first + count)
    return xr.Dataset(
        {
            "frames": (DIMS, noise(count, 10, 12, seed=first), {"units": "counts"}),
            "exposure": ("image", numbers / 8),
        },
        {
            "image": numbers,
            "camera": ("image", [f"cam {number % 2}" for number in numbers]),
            "aperture": ("image", np.where(numbers == 1, np.nan, 2.8).astype("float32")),
            "lens": "50mm",
        },
        {"title": "survey"},
    )


def save(data, path, zarr_format=3, **frames):
    frames.setdefault("chunks", (2, 10, 12))
    data.to_zarr(path, zarr_format=zarr_format, encoding={"frames": frames})
    return path


def assert_halved(out, data):
    for consolidated in (True, False):
        written = xr.open_zarr(out / "corrected.zarr", chunks=None, consolidated=consolidated)
        assert written.frames.attrs.pop("vigpipe_corrected") == 1
        assert written.frames.attrs.pop("vigpipe_format") == 2
        expected = data.assign(frames=data.frames.copy(data=data.frames.values // 2))
        xr.testing.assert_identical(written, expected)


def assert_unopenable(path):
    for consolidated in (True, False):
        with pytest.raises((FileNotFoundError, ValueError)):
            xr.open_zarr(path, consolidated=consolidated)
    with pytest.raises(VigpipeError, match="no Zarr metadata"):
        source_at(path)


@pytest.mark.parametrize(
    "storage",
    [
        {"chunks": (1, 10, 12)},
        {"chunks": (3, 4, 5), "compressors": None},
        {"chunks": (2, 5, 6), "shards": (4, 10, 12)},
        {"chunks": (7, 10, 12), "compressors": zarr.codecs.BloscCodec(cname="lz4")},
        {"filters": [zarr.codecs.TransposeCodec(order=(2, 1, 0))]},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"zarr_format": 2, "chunks": (3, 10, 7)},
        {"zarr_format": 2, "filters": [numcodecs.Delta("<u2")], "compressors": numcodecs.Zlib()},
    ],
)
def test_any_layout_comes_out_as_the_same_dataset(tmp_path, storage):
    source = save(dataset(), tmp_path / "in.zarr", **storage)
    before = snapshot(source)
    job = Job(source, tmp_path / "out")
    job.run()
    assert_halved(tmp_path / "out", dataset())
    assert snapshot(source) == before
    stored = set(job.out.list())
    assert job.run() == []
    assert set(job.out.list()) == stored


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_coordinates_become_tags(tmp_path, zarr_format):
    data = dataset(3).assign_coords(
        band=("image", [450, 550, 650]),
        focal_length=("image", [0, 24.5, np.nan]),
        path=("image", np.array(["a.jpg", "", "é.jpg"], object)),
        time=("image", [1, 2, 3]),
    )
    data.focal_length.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": 999}
    frames = frames_of(source_at(save(data, tmp_path / "in.zarr", zarr_format)))
    assert [frame.name for frame in frames] == ["a.jpg", "frames/1", "é.jpg"]
    assert {(f.stack, f.shape, f.dtype) for f in frames} == {("frames", (10, 12), "uint16")}
    assert [frame.tags for frame in frames] == [
        Tags(camera="cam 0", lens="50mm", aperture=2.8, band="450"),
        Tags(camera="cam 1", lens="50mm", focal_length=24.5, band="550"),
        Tags(camera="cam 0", lens="50mm", aperture=2.8, band="650"),
    ]


def test_other_dimensions_are_explained_and_can_be_named(tmp_path):
    data = xr.Dataset({"frames": (("t", "c", "down", "across"), noise(4, 3, 10, 12))})
    path = save(data, tmp_path / "in.zarr", chunks=(3, 1, 10, 12))
    with pytest.raises(VigpipeError, match=r"dims: {image: t, band: c, y: down, x: across}"):
        source_at(path)
    dims = {"image": "t", "channel": "c", "y": "down", "x": "across"}
    frames = pixels_of(source_at(path, dims=dims))
    np.testing.assert_array_equal(frames, data.frames.values.transpose(0, 2, 3, 1))
    Job(path, tmp_path / "out", dims=dims).run()
    assert_halved(tmp_path / "out", data)


def test_a_named_variable_is_chosen_and_the_rest_are_copied(tmp_path):
    data = dataset().assign(mask=(DIMS, noise(7, 10, 12, seed=5)))
    path = save(data, tmp_path / "in.zarr")
    with pytest.raises(VigpipeError, match="has no variable frame; it has"):
        source_at(path, variable="frame")
    Job(path, tmp_path / "out", variable="mask").run()
    job = Job(path, tmp_path / "out", variable="frames")
    job.run(finish=False)
    assert_unopenable(tmp_path / "out/corrected.zarr")
    job.run()
    assert_halved(tmp_path / "out", data)


def test_a_variable_in_a_subgroup(tmp_path):
    dataset().to_zarr(tmp_path / "in.zarr", group="day")
    Job(tmp_path / "in.zarr", tmp_path / "out", variable="day/frames").run()
    written = xr.open_zarr(tmp_path / "out/corrected.zarr", group="day", chunks=None)
    np.testing.assert_array_equal(written.frames, dataset().frames // 2)


def test_a_bare_big_endian_array_with_unwritten_chunks(tmp_path):
    array = zarr.create_array(
        tmp_path / "in", shape=(3, 4, 5), chunks=(1, 4, 5), dtype=">u2", fill_value=8, zarr_format=2
    )
    array[0] = noise(4, 5)
    Job(tmp_path / "in", tmp_path / "out").run()
    expected = [noise(4, 5) // 2, *array[1:]]
    np.testing.assert_array_equal(zarr.open(tmp_path / "out/corrected.zarr")[:], expected)


def test_deep_chunks_are_shared_out_and_huge_frames_are_tiled(tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "BLOCK_BYTES", 3 * 240)
    monkeypatch.setattr(layout, "LARGEST_CHUNK_BYTES", 100)
    monkeypatch.setattr(layout, "TILE_PX", 8)
    job = Job(
        save(dataset(), tmp_path / "in.zarr", chunks=(5, 3, 3)), tmp_path / "out", output=BY_FRAME
    )
    job.run()
    assert [len(item.frames) for item in job.listed()] == [3, 2, 2]
    assert zarr.open_array(tmp_path / "out/corrected.zarr/frames").chunks == (1, 8, 8)
    assert_halved(tmp_path / "out", dataset())
    assert job.run() == []


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_growth_writes_only_new_blocks_and_ends_as_a_fresh_run_would(tmp_path, zarr_format):
    path = save(dataset(5), tmp_path / "in.zarr", zarr_format)
    job = Job(path, tmp_path / "out", output={"chunks": 2})
    job.run()
    dataset(3, first=5).to_zarr(path, append_dim="image")
    assert job.run() == ["frames/000000004", "frames/000000006"]
    assert_halved(tmp_path / "out", xr.open_zarr(path, chunks=None))
    Job(path, tmp_path / "fresh", output={"chunks": 2}).run()
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "fresh")


def test_growth_during_a_run_waits_for_the_next(tmp_path):
    job = Job(save(dataset(4), tmp_path / "in.zarr"), tmp_path / "out")
    job.run(finish=False)
    dataset(2, first=4).to_zarr(job.location, append_dim="image")
    job.sink.finish(job.listed)
    assert_halved(tmp_path / "out", dataset(4))


def test_an_edit_to_pixels_or_coordinates_or_a_lost_chunk_touches_one_block(tmp_path):
    job = Job(save(dataset(), tmp_path / "in.zarr"), tmp_path / "out", output=BY_FRAME)
    job.run()
    group = zarr.open_group(job.location)
    group["frames"][0] = 6
    group["aperture"][5] = 8
    (tmp_path / "out/corrected.zarr/frames/c.6.0.0").unlink()
    shutil.rmtree(tmp_path / "out/corrected.zarr/exposure")
    assert job.run() == ["frames/000000000", "frames/000000004", "frames/000000006"]
    assert_halved(tmp_path / "out", xr.open_zarr(job.location, chunks=None))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unfinished_output_does_not_open(tmp_path, zarr_format):
    job = Job(save(dataset(), tmp_path / "in.zarr", zarr_format), tmp_path / "out")
    job.run(finish=False)
    assert_unopenable(tmp_path / "out/corrected.zarr")
    job.run()
    zarr.open_group(job.location)["frames"][0] = 6
    job.run(finish=False)
    assert_unopenable(tmp_path / "out/corrected.zarr")
    assert job.run() == []
    assert_halved(tmp_path / "out", xr.open_zarr(job.location, chunks=None))


@pytest.mark.parametrize(
    "storage",
    [{}, {"compressors": None}, {"compressors": zarr.codecs.BloscCodec()}, {"shards": (2, 10, 12)}],
)
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_chunk_fails_its_block_and_the_gap_is_recorded(tmp_path, storage, kept):
    job = Job(save(dataset(), tmp_path / "in.zarr", **storage), tmp_path / "out", output=BY_FRAME)
    chunk = tmp_path / "in.zarr/frames/c/1/0/0"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    assert len(job.run()) == 3
    assert "damaged" in job.failed["frames/000000002"]
    output = tmp_path / "out/corrected.zarr"
    assert zarr.open_array(output / "frames").attrs["vigpipe_missing"] == "2-3"
    entries = source_at(output, output=BY_FRAME).entries()
    failed = [entry.path for entry in entries if entry.fail_because]
    assert failed == ["frames/000000002", "frames/000000003"]


def test_only_a_corrected_output_reads_back_as_corrected(tmp_path):
    path = save(dataset(2), tmp_path / "in.zarr")
    Job(path, tmp_path / "out").run()
    Job(path, tmp_path / "copy", name="").run()
    for output, expected in [("out/corrected.zarr", True), ("copy", False)]:
        assert {f.tags.corrected for f in frames_of(source_at(tmp_path / output))} == {expected}


def test_frames_past_the_limit_are_refused_from_the_metadata(tmp_path):
    source = source_at(save(dataset(2), tmp_path / "in.zarr"), max_pixels=119)
    assert "over the limit" in str(*source.describe(list(source.entries())))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda document: "{", "not a JSON object"),
        (lambda document: json.dumps(document | {"dtype": "<c8", "fill_value": None}), "complex"),
        (lambda document: json.dumps(document | {"compressor": {"id": "pickle"}}), "pickle"),
        (lambda document: json.dumps(document | {"compressor": {"id": "novel"}}), "novel"),
        (lambda document: json.dumps(document | {"shape": [9, 10, 12]}), "9 images but 7"),
        (lambda document: json.dumps(document | {"chunks": [0, 10, 12]}), "chunk"),
    ],
)
def test_unusable_metadata_gets_one_line(tmp_path, edit, message):
    file = save(dataset(), tmp_path / "in.zarr", 2) / "frames/.zarray"
    file.write_text(edit(json.loads(file.read_text())))
    with pytest.raises(VigpipeError, match=message) as caught:
        source_at(tmp_path / "in.zarr")
    assert "\n" not in str(caught.value)


def test_some_frames_of_a_block_are_read(tmp_path):
    source = source_at(save(dataset(), tmp_path / "in.zarr", chunks=(4, 5, 5)), output=BY_FRAME)
    frames = list(source.read(described(source)[1], [0, 2], reduced=True))
    np.testing.assert_array_equal(frames, dataset().frames[[4, 6]])


def test_zarr_to_files(tmp_path):
    job = Job(save(dataset(3), tmp_path / "in.zarr"), tmp_path / "out", "files")
    job.run()
    (tmp_path / "out/files/frames/1.tif").unlink()
    assert job.run() == ["frames/000000000"]
    written = [tifffile.imread(tmp_path / f"out/files/frames/{n}.tif") for n in range(3)]
    np.testing.assert_array_equal(written, dataset(3).frames // 2)


def test_bucket_to_bucket_gives_the_bytes_of_a_local_run(tmp_path, bucket):
    path = save(dataset(3), tmp_path / "in.zarr", chunks=(1, 10, 12), shards=(2, 10, 12))
    for key, data in snapshot(path).items():
        open_store(bucket).write(f"in.zarr/{key}", data)
    Job(path, tmp_path / "out").run()
    job = Job(f"{bucket}/in.zarr", f"{bucket}/out")
    job.run()
    assert job.run() == []
    remote = {found.key: job.out.read(found.key) for found in job.out.list("corrected.zarr")}
    assert remote == snapshot(tmp_path / "out")
