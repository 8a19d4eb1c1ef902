import numpy as np
import pytest
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from storage.driving import Job, frames_of, noise, snapshot, source_at

from vigpipe.errors import VigpipeError
from vigpipe.io.zarr.pyramid import level_positions, shrink, source_position

AXES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def describe(group, **metadata):
    if group.metadata.zarr_format == 3:
        group.attrs["ome"] = {"version": "0.5", **metadata}
        return
    for key in metadata.keys() & {"plate", "well"}:
        metadata[key]["version"] = "0.4"
    for multiscale in metadata.get("multiscales", ()):
        multiscale["version"] = "0.4"
    group.attrs.update(metadata)


def add_image(group, axes, levels, **more):
    datasets = []
    for number, values in enumerate(levels):
        names = {"dimension_names": list(axes)} if group.metadata.zarr_format == 3 else {}
        chunks = (*(2,) * (values.ndim - 2), 8, 8)
        group.create_array(f"s{number}", data=values, chunks=chunks, **names)
        scale = [a / b for a, b in zip(levels[0].shape, values.shape, strict=True)]
        transformations = [{"type": "scale", "scale": scale}]
        datasets.append({"path": f"s{number}", "coordinateTransformations": transformations})
    listed = [{"name": axis, "type": AXES[axis]} for axis in axes]
    describe(group, multiscales=[{"axes": listed, "datasets": datasets}], **more)


def make_plate(path, zarr_format):
    root = zarr.create_group(path, zarr_format=zarr_format)
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    columns = [{"name": "1"}, {"name": "2"}]
    describe(root, plate={"rows": [{"name": "A"}], "columns": columns, "wells": wells})
    for seed, listed in enumerate(wells):
        well = root.create_group(listed["path"])
        describe(well, well={"images": [{"path": "0"}]})
        field, values = well.create_group("0"), noise(2, 12, 16, seed=seed)
        omero = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
        add_image(field, "cyx", [values, values[:, ::2, ::2]], omero=omero)
        describe(field.create_group("labels"), labels=["cells"])
        add_image(field.create_group("labels/cells"), "yx", [noise(12, 16, dtype="uint32")])
    return root


def block_means(values):
    *others, height, width = values.shape
    return np.rint(values.reshape(*others, height // 2, 2, width // 2, 2).mean((-3, -1)))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plate_opens_in_another_reader_with_new_pyramids_and_old_labels(tmp_path, zarr_format):
    plate = make_plate(tmp_path / "in.zarr", zarr_format)
    frames = frames_of(source_at(tmp_path / "in.zarr"))
    assert [frame.tags.band for frame in frames] == ["DAPI", "GFP"] * 2
    assert {frame.stack for frame in frames} == {"plate"}
    assert len({frame.name for frame in frames}) == 4

    job = Job(tmp_path / "in.zarr", tmp_path / "out")
    job.run()
    output = tmp_path / "out/corrected.zarr"
    full, small = next(iter(Reader(parse_url(output))())).data
    expected = np.concatenate([plate[f"A/{n}/0/s0"][:] for n in (1, 2)], axis=-1) // 2
    np.testing.assert_array_equal(full.compute(scheduler="synchronous"), expected)
    np.testing.assert_array_equal(small.compute(scheduler="synchronous"), block_means(expected))
    assert snapshot(output / "A/2/0/labels") == snapshot(tmp_path / "in.zarr/A/2/0/labels") != {}
    assert all(frame.tags.corrected for frame in frames_of(source_at(output)))

    assert job.run() == []
    (output / "A/2/0/s1" / ("c/1/0/0" if zarr_format == 3 else "1/0/0")).unlink()
    assert job.run() == ["A/2/0/s0/000000000"]


def test_five_axes_and_a_pyramid_that_also_shrinks_z(tmp_path):
    values = noise(2, 3, 5, 8, 12)
    levels = [values, values[:, :, ::2, ::2, ::2]]
    add_image(zarr.create_group(tmp_path / "in.zarr"), "tczyx", levels)
    bands = [frame.tags.band for frame in frames_of(source_at(tmp_path / "in.zarr"))]
    assert sorted(bands) == [f"channel {number}" for number in range(3) for _ in range(10)]
    job = Job(tmp_path / "in.zarr", tmp_path / "out")
    job.run()
    written = zarr.open_group(tmp_path / "out/corrected.zarr")
    np.testing.assert_array_equal(written["s0"][:], values // 2)
    np.testing.assert_array_equal(written["s1"][:], block_means(values[:, :, ::2] // 2))
    assert job.run() == []


def test_a_series_of_single_planes(tmp_path):
    root = zarr.create_group(tmp_path / "in.zarr", zarr_format=2)
    describe(root, **{"bioformats2raw.layout": 3})
    for number in range(2):
        add_image(root.create_group(str(number)), "yx", [noise(9, 9, seed=number)])
    (tmp_path / "in.zarr/OME").mkdir()
    (tmp_path / "in.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    job = Job(tmp_path / "in.zarr", tmp_path / "out")
    assert (job.run(), job.run()) == (["0/s0/0", "1/s0/0"], [])
    output = tmp_path / "out/corrected.zarr"
    np.testing.assert_array_equal(zarr.open(output / "1/s0")[:], noise(9, 9, seed=1) // 2)
    assert (output / "OME/METADATA.ome.xml").read_text() == "<OME/>"


@pytest.mark.parametrize(
    ("well", "message"),
    [
        ({"path": "../elsewhere"}, "not a plain path"),
        ({"path": "B/9"}, "lists B/9, which is missing"),
        ({}, "'path' is missing"),
    ],
)
def test_a_plate_with_a_bad_well_gets_one_line(tmp_path, well, message):
    describe(zarr.create_group(tmp_path / "in.zarr"), plate={"wells": [well]})
    with pytest.raises(VigpipeError, match=message):
        source_at(tmp_path / "in.zarr")


@pytest.mark.parametrize("length", [5, 6, 4, 8, 1])
def test_shrinking_keeps_a_ramp_in_place(length):
    ramp = np.tile(np.arange(11, dtype="float32"), (2, 1))
    centres = (np.arange(length) + 0.5) * 11 / length - 0.5
    np.testing.assert_allclose(shrink(ramp, (1, length))[0], centres, atol=1)


def test_each_plane_of_a_level_has_exactly_one_writer():
    for base in range(1, 20):
        for count in range(1, 24):
            made = [
                (plane, at)
                for at in range(base)
                for plane in level_positions((range(at, at + 1),), (count,), (base,))[0]
            ]
            assert made == [(n, *source_position((n,), (count,), (base,))) for n in range(count)]
