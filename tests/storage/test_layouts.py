"""Any layout by its names, and what its values mean. Whole runs, against known losses."""

import json
from functools import partial

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from storage.driving import frames_of, source_at
from storage.frames import BOWL, SHAPE, TILT, error, flat_file, textures

import vigpipe
from vigpipe.io.axes import Axes, UnclearError, find_axes, unnamed

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)
IMAGES = ("image", "y", "x")


def axes_of(names, shape, dtype="u2", labels=(), **dims):
    names = names.split() or unnamed(len(shape))
    return find_axes(names, shape, np.dtype(dtype), dims, lambda name: labels)


@pytest.mark.parametrize(
    ("names", "shape", "more", "expected"),
    [
        ("T C Z Y X", (2, 3, 4, 9, 9), {}, Axes((0, 1, 2), (3, 4), 1)),
        ("x y time", (9, 9, 3), {}, Axes((2,), (1, 0))),
        ("row column field y x", (2, 3, 4, 9, 9), {}, Axes((0, 1, 2), (3, 4))),
        ("frame row col", (2, 9, 9), {}, Axes((0,), (1, 2))),
        ("s t y x", (3, 2, 9, 9), {}, Axes((0, 1), (2, 3))),
        ("t c y x s", (2, 2, 9, 9, 3), {}, Axes((0, 1), (2, 3, 4), 1)),
        ("image y x channel", (2, 9, 9, 3), {}, Axes((0,), (1, 2, 3))),
        ("image y x channel", (2, 9, 9, 5), {}, Axes((0, 3), (1, 2), 3)),
        ("image y x c", (2, 9, 9, 3), {"labels": ["dapi", "gfp", "rfp"]}, Axes((0, 3), (1, 2), 3)),
        ("image channel y x", (2, 3, 9, 9), {"dtype": "u1"}, Axes((0, 1), (2, 3), 1)),
        ("image channel y x", (2, 3, 9, 9), {"labels": [*"RGB"]}, Axes((0,), (2, 3, 1))),
        ("image channel y x", (2, 3, 9, 9), {"channel": "channel"}, Axes((0,), (2, 3, 1))),
        ("band y x", (3, 9, 9), {"labels": ["red", "green", "blue"]}, Axes((0,), (1, 2), 0)),
        ("a c y x", (2, 3, 9, 9), {"image": ["a", "c"]}, Axes((0, 1), (2, 3))),
        ("", (5, 9, 9), {}, Axes((0,), (1, 2))),
        ("", (9, 9, 3), {}, Axes((), (0, 1, 2))),
        ("", (5, 2, 9, 9), {"band": "dim_1"}, Axes((0, 1), (2, 3), 1)),
    ],
)
def test_dimensions_go_by_their_names(names, shape, more, expected):
    assert axes_of(names, shape, **more) == expected


@pytest.mark.parametrize(
    ("names", "shape"),
    [("a b c", (5, 9, 9)), ("", (5, 2, 9, 9)), ("t band channel y x", (5, 2, 2, 9, 9))],
)
def test_the_advice_for_unclear_dimensions_settles_them(names, shape):
    import yaml

    with pytest.raises(UnclearError) as caught:
        axes_of(names, shape)
    advice = yaml.safe_load(str(caught.value).partition("config: ")[2])["dims"]
    assert axes_of(names, shape, **advice).frame == (len(shape) - 2, len(shape) - 1)


def test_a_misspelt_band_is_refused(tmp_path):
    xr.Dataset({"a": (("t", "dye", "y", "x"), np.ones((2, 2, 9, 9)))}).to_zarr(tmp_path / "in")
    with pytest.raises(vigpipe.VigpipeError, match="but dims names 'dyes'"):
        source_at(tmp_path / "in", dims={"band": "dyes"})


def test_each_stain_of_each_node_of_a_tree_gets_its_own_profile(tmp_path):
    losses = np.array([BOWL, 0.4 * BOWL])
    stains = np.stack([textures(16, loss, 90, seed) for seed, loss in enumerate(losses)], 1)
    day = xr.Dataset(
        {
            "cells": (("z", "t", "c", "y", "x"), stains.reshape(4, 4, 2, *SHAPE).astype("u1")),
            "mask": (("t", "y", "x"), np.full((4, *SHAPE), 7, "u1")),
            "mean": (("y", "x"), stains.mean((0, 1))),
        },
        {"c": ["dapi", "gfp"], "camera": "Acme"},
    )
    night = xr.Dataset({"cells": (IMAGES, textures(16, 0.7 * BOWL).astype("u2"))})
    tree = xr.DataTree.from_dict({"day": day, "night/late": night})
    tree.to_zarr(tmp_path / "in.zarr")

    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "out")
    written = results.corrected()
    gained = np.log2(written["day"].cells / day.cells).mean(["z", "t"])
    assert error(gained.sel(c="dapi"), BOWL) < 0.04 and error(gained.sel(c="gfp"), losses[1]) < 0.04
    assert error(np.log2(results.corrected("night/late") / night.cells)[0], 0.7 * BOWL) < 0.04
    xr.testing.assert_equal(written["day"].to_dataset()[["mask", "mean"]], day[["mask", "mean"]])
    assert results.corrected("day").name == "cells"
    catalogue = results.catalogue
    assert set(catalogue.band.values) == {"", "dapi", "gfp"}
    assert set(catalogue.transfer.values) == {"linear"}
    assert sum("label image" in reason for reason in catalogue.reason.values) == 4


def test_tables_and_calibration_frames_beside_the_images_are_not_corrected(tmp_path):
    root = zarr.create_group(tmp_path / "in.zarr")
    shapes = {
        "raw/a": (3, 20, 20),
        "raw/darks": (3, 20, 20),
        "counts": (50, 30),
        "tracks": (9, 50, 2),
    }
    for path, shape in shapes.items():
        root.create_array(path, data=np.ones(shape))
    stacks = source_at(tmp_path / "in.zarr").stacks
    assert {name: bool(each.keep_because) for name, each in stacks.items()} == {
        "raw/a": False,
        "raw/darks": True,
    }


def test_variables_under_one_cameras_tags_are_bands(tmp_path):
    ones = np.ones((2, 3, 9, 9))
    data = xr.Dataset(
        dict.fromkeys(("red", "nir"), (("t", "site", "y", "x"), ones)),
        {"camera": "Acme", "aperture": ("site", [2, 4, 8]), "lens": (("site", "t"), [[*"ab"]] * 3)},
    )
    data.to_zarr(tmp_path / "in.zarr")
    tags = [frame.tags for frame in frames_of(source_at(tmp_path / "in.zarr"))]
    expected = [(band, lens, f) for band in ("nir", "red") for lens in "ab" for f in (2, 4, 8)]
    assert [(each.band, each.lens, each.aperture) for each in tags] == expected


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [
        ({"units": "K"}, "thermal"),
        ({"standard_name": "surface_altitude"}, "elevation"),
        ({"flag_values": [1, 2]}, "label"),
        ({"units": "days since 2000-01-01"}, "times"),
        ({"add_offset": 5}, "add_offset"),
        ({"scale_factor": -1}, "negative"),
    ],
)
def test_a_variable_that_is_not_light_is_kept(tmp_path, attributes, reason):
    array = np.ones((1, 9, 9), "u2")
    zarr.create_array(tmp_path / "a", data=array, attributes=attributes, dimension_names=IMAGES)
    assert reason in frames_of(source_at(tmp_path / "a"))[0].keep_because


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize(
    ("stored", "attributes", "masked"),
    [
        ("i2", {"_FillValue": -9999, "missing_value": [-1, 77]}, [-9999, -1, 77]),
        ("i2", {"_Unsigned": "true", "_FillValue": -2}, [65534]),
        ("u2", {"valid_range": [10, 60000]}, [3, 60001, 65000]),
        ("f4", {"missing_value": 1e20, "valid_min": 0}, [1e20, -5]),
    ],
)
def test_no_data_passes_through(tmp_path, stored, attributes, masked, dtype):
    level = 20_000 if stored == "i2" and "_Unsigned" not in attributes else 50_000
    values = (level * 2.0**-BOWL)[None].astype("u2" if "_Unsigned" in attributes else stored)
    values[0, 0, : len(masked)] = masked
    group = zarr.create_group(tmp_path / "in.zarr")
    group.create_array("a", data=values.view(stored), attributes=attributes, dimension_names=IMAGES)
    flat, output = flat_file(tmp_path), {"dtype": dtype}
    vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", profiles=flat, output=output)

    written = zarr.open_array(tmp_path / "out/corrected.zarr/a")
    assert written.dtype == (dtype or stored)
    pixels = written[0] if dtype else written[0].view(values.dtype)
    np.testing.assert_array_equal(pixels[0, : len(masked)], values[0, 0, : len(masked)])
    np.testing.assert_allclose(pixels[1:], level, rtol=0.02)
    with pytest.warns() if len(masked) == 3 and stored == "i2" else np.errstate():
        before, after = (
            xr.open_zarr(tmp_path / name, consolidated=False).a.isnull().values
            for name in ("in.zarr", "out/corrected.zarr")
        )
    np.testing.assert_array_equal(before, after)


def test_format_2_masks_by_its_fill_value(tmp_path):
    frames = xr.DataArray((3000 * 2.0**-BOWL)[None], dims=IMAGES, name="a")
    frames[0, :9, :9] = np.nan
    encoding = {"a": {"dtype": "u2", "_FillValue": 999, "scale_factor": 0.5}}
    frames.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding=encoding)
    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", profiles=flat_file(tmp_path))
    np.testing.assert_allclose(results.corrected(), frames * 0 + 3000, rtol=0.02)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -9999), ("u2", 9), ("f4", 0)])
def test_the_fill_value_is_no_data(tmp_path, dtype, fill):
    """Zero is so only where no chunk was written, since elsewhere it may be a dark pixel."""
    options = {"chunks": (1, 120, 80), "dtype": dtype, "fill_value": fill}
    array = zarr.create_array(tmp_path / "in.zarr", shape=(1, *SHAPE), **options)
    array[0, :, 80:] = (100 + 3000 * 2.0**-BOWL)[:, 80:]
    array[0, 9, 150] = fill
    flat = flat_file(tmp_path)
    written = vigpipe.run(array, tmp_path / "out", profiles=flat, black_level=100).corrected()[0]
    assert (written[:, :80] == fill).all() and (written[9, 150] == fill) == bool(fill)
    np.testing.assert_allclose(written[10:, 80:], 3100, rtol=0.02)


@pytest.mark.parametrize(
    ("limits", "white"),
    [([0.0, 1.5], 15_000), ([0, 1], 10_000), ([0, 9000], 9000), ([0.0, 9000.0], 9000)],
)
def test_a_valid_range_may_be_packed_or_unpacked(tmp_path, limits, white):
    attributes = {"valid_range": limits, "scale_factor": 1e-4}
    zarr.create_array(tmp_path / "a", data=np.ones((1, 9, 9), "u2"), attributes=attributes)
    assert frames_of(source_at(tmp_path / "a"))[0].white_level == white


@pytest.mark.parametrize(
    "attributes", [{"long_name": ("Red", "LWIR", "NIR")}, {"units": ["1", "K", "1"]}]
)
def test_each_band_goes_by_its_own_name_and_units(attributes):
    bands = xr.DataArray(np.ones((3, 9, 9)), dims=("band", "y", "x"), attrs=attributes)
    assert ["thermal" in f.keep_because for f in frames_of(source_at(bands))] == [
        False,
        True,
        False,
    ]


def test_a_frame_with_no_chunk_or_a_damaged_one_is_not_counted_as_corrected(tmp_path):
    source, frames = tmp_path / "in.zarr", textures(5, BOWL).astype("u2")
    array = zarr.create_array(source, shape=(6, *SHAPE), chunks=(1, *SHAPE), dtype="u2")
    array[:5] = frames
    run = partial(vigpipe.run, source, tmp_path / "out", profiles=flat_file(tmp_path))
    chunk = source / "c/3/0/0"
    sound = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    for write in "none", "zarr":
        results = run(write=write)
        statuses = dict(enumerate(results.catalogue.status.values))
        assert (statuses.pop(3), statuses.pop(5)) == ("failed", "unchanged")
        assert set(statuses.values()) == {"corrected"}
    assert "fill value" in results.catalogue.reason.values[5]
    assert results.corrected().attrs["vigpipe_missing"] == "3"
    assert error(np.log2(results.corrected()[4] / frames[4]), BOWL) < 0.05

    chunk.write_bytes(sound)
    mended = run().corrected().load()
    assert "vigpipe_missing" not in mended.attrs and mended[3].all()
    chunk.write_bytes(b"damaged")
    np.testing.assert_array_equal(run().corrected()[3], mended[3])


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**12, 64, 64), (1, 64, 64), "the limit is 200,000,000"),
        ((9, 64, 64), (10**9, 64, 64), "over the limit of 16 GiB"),
        ((9, 9000, 9000), (1, 1, 1), "over 1,000,000 chunks"),
        ((10**8, 900, 900), (1, 1, 1), "over 2,000,000,000 chunks"),
    ],
)
def test_a_store_past_any_real_size_is_refused_from_its_metadata(tmp_path, shape, chunks, message):
    zarr.create_array(tmp_path / "in", shape=shape, chunks=chunks, dtype="u1")
    with pytest.raises(vigpipe.VigpipeError, match=message):
        source_at(tmp_path / "in")


def mosaic_image(path, fields, backend="anndata", origin=0.0, step=1.0):
    """Two by three fields side by side, in pixels of half a micrometre."""
    image = zarr.create_group(path, zarr_format=2)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 0.5, 0.5]}]
    datasets = [{"path": str(n), "coordinateTransformations": scale} for n in range(2)]
    image.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    planes = np.array([np.block([[*row] for row in z]) for z in fields.reshape(-1, 2, 3, *SHAPE)])
    image.create_array("0", data=planes, chunks=(1, 100, 100))
    image.create_array("1", data=planes[:, ::2, ::2])
    if not backend:
        return planes
    height, width = SHAPE
    corners = [
        (origin + step * x * width / 2, step * y * height / 2) for y in range(2) for x in range(3)
    ]
    rows = [(*corner, width / 2, height / 2) for corner in corners]
    names = [f"{kind}{axis}_micrometer" for kind in ("", "len_") for axis in "xy"]
    table = image.require_group("tables/FOV_ROI_table")
    table.attrs["backend"] = backend
    if backend == "csv":
        lines = "\n".join(",".join(map(str, row)) for row in [names, *rows])
        (path / "tables/FOV_ROI_table/table.csv").write_text(lines)
    elif backend == "json":
        table.create_group("table", attributes=dict(zip(names, zip(*rows), strict=True)))  # noqa: B905
    elif backend == "anndata_v1":  # as under pandas 3, and with whole numbers in `obs`
        table.create_array("X", data=np.array(rows, "f4")[:, :3])
        index = table.create_group(
            "var/_index", attributes={"encoding-type": "nullable-string-array"}
        )
        index.create_array("values", shape=(3,), dtype=str)[:] = names[:3]
        index.create_array("mask", data=np.zeros(3, bool))
        column = table.create_group(f"obs/{names[3]}", attributes={"encoding-type": "categorical"})
        column.create_array("categories", data=np.array([height // 2]))
        column.create_array("codes", data=np.zeros(6, "i1"))
    else:
        table.create_array("X", data=np.array(rows, "f4"))
        table.require_group("var").create_array("_index", shape=(4,), dtype=str)[:] = names
    return planes


def test_a_mosaic_is_measured_and_corrected_field_by_field(tmp_path):
    planes = mosaic_image(tmp_path / "in.zarr", textures(18, BOWL).astype("u2"))
    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "out")
    assert results.catalogue.path.values[7] == "0/1/field_2"
    corrected = results.corrected()
    assert corrected.dims == ("z", "y", "x")
    assert error(np.log2(corrected / planes)[2], np.tile(BOWL, (2, 3))) < 0.04
    smaller = zarr.open_array(tmp_path / "out/corrected.zarr/1")[:]
    np.testing.assert_allclose(smaller, corrected.coarsen(y=2, x=2).mean(), atol=0.51)


@pytest.mark.parametrize(("backend", "origin"), [("anndata", -1448.3), ("csv", 0)])
def test_a_mosaic_takes_one_fields_flat(tmp_path, backend, origin):
    loss = BOWL + TILT
    fields = np.tile(3000 * 2.0**-loss, (6, 1, 1)).astype("u2")
    mosaic_image(tmp_path / "in.zarr", fields, backend, origin)
    flat = flat_file(tmp_path, loss)
    vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", profiles=flat, write="files")
    assert np.log2(tifffile.imread(tmp_path / "out/files/0/0.tif")).std() < 0.01


@pytest.mark.parametrize("backend", ["json", "anndata_v1"])
def test_tables_of_fields_as_ngio_writes_them(tmp_path, backend):
    mosaic_image(tmp_path / "in.zarr", np.ones((6, *SHAPE), "u2"), backend)
    assert [frame.shape for frame in frames_of(source_at(tmp_path / "in.zarr"))] == [SHAPE] * 6


def test_fields_that_share_their_pixels_do_not_hide_the_fall_off(tmp_path):
    fields, (height, width) = textures(18, BOWL).astype("u2"), SHAPE
    planes = mosaic_image(tmp_path / "in.zarr", fields, step=7 / 8)
    for field, (z, y, x) in zip(fields, np.ndindex(3, 2, 3), strict=True):
        planes[z, y * height * 7 // 8 :, x * width * 7 // 8 :][:height, :width] = field
    zarr.open_array(tmp_path / "in.zarr/0")[:] = planes
    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "out", write="none")
    assert results.profiles[0].corner_stops > 0.6


def test_a_stitched_image_with_no_table_is_given_no_curve(tmp_path):
    planes = np.block([[*row] for row in textures(9, BOWL).reshape(3, 3, *SHAPE)]).astype("u2")
    zarr.create_array(tmp_path / "in.zarr", data=planes)
    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "out")
    np.testing.assert_array_equal(results.corrected(), planes)
    assert "stitched" in results.catalogue.reason.item()
    results = vigpipe.run(tmp_path / "in.zarr", tmp_path / "flat", profiles=flat_file(tmp_path))
    assert "does not fit" in results.catalogue.reason.item()


def test_a_mosaic_whose_table_cannot_be_used_is_left_as_it_is(tmp_path):
    mosaic_image(tmp_path / "in.zarr", textures(6, BOWL).astype("u2"), "parquet")
    assert "table of fields" in frames_of(source_at(tmp_path / "in.zarr"))[0].keep_because


def test_a_series_goes_by_its_listed_paths(tmp_path):
    root = zarr.create_group(tmp_path / "in.zarr", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    root.create_group("OME").attrs["series"] = ["slide/left", "right"]
    root.create_group("slide")
    for name in "slide/left", "right":
        mosaic_image(tmp_path / "in.zarr" / name, textures(6, BOWL).astype("u2"), None)
    assert list(source_at(tmp_path / "in.zarr").stacks) == ["slide/left/0", "right/0"]


def test_a_label_image_is_never_taken_for_light(tmp_path):
    mosaic_image(tmp_path / "in.zarr", textures(6, BOWL).astype("u2"), None)
    file = tmp_path / "in.zarr/.zattrs"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"image-label": {}}))
    with pytest.raises(vigpipe.VigpipeError, match="label image"):
        source_at(tmp_path / "in.zarr")
