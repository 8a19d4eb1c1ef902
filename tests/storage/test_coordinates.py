"""A source's coordinates reach the catalogue, frame by frame."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from storage.driving import noise, source_at
from storage.frames import BOWL, SHAPE, flat_file, textures
from storage.test_layouts import mosaic_image
from storage.test_ome_zarr import make_plate

import vigpipe

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)


def test_an_xarray_sources_coordinates_are_catalogued_and_kept_up_to_date(tmp_path):
    times = pd.to_datetime(["2024-05-31T14:02:09.25", None])
    frames = xr.DataArray(
        textures(6, BOWL).astype("u2").reshape(3, 2, *SHAPE),
        {"well": ["A1", "A2", "B1"], "time": times, "status": ("well", [1.5, np.nan, 3])},
        ("well", "time", "y", "x"),
        "cells",
    )
    source, flat = tmp_path / "in.zarr", flat_file(tmp_path)
    frames.transpose("time", "y", "x", "well").to_zarr(source)
    results = vigpipe.run(source, tmp_path / "out", profiles=flat, write="none")
    table = results.images()
    assert table.well.tolist() == ["A1", "A2", "B1"] * 2 and set(table.status) == {"corrected"}
    np.testing.assert_array_equal(table.time, times.repeat(3))
    np.testing.assert_array_equal(table.source_status, [1.5, np.nan, 3] * 2)
    assert results.catalogue.time.values[[0, 3]].tolist() == ["2024-05-31T14:02:09", ""]

    zarr.open_group(source)["status"][1] = 2
    later = vigpipe.run(source, tmp_path / "out", profiles=flat, write="none").catalogue
    assert later.source_status.values.tolist() == [1.5, 2, 3] * 2


def test_a_plate_gives_wells_fields_and_channels(tmp_path):
    make_plate(tmp_path / "in.zarr", 3)
    columns = source_at(tmp_path / "in.zarr").columns()
    expected = {"well": ["A2", "A2"], "field": ["0", "0"], "channel": ["DAPI", "GFP"]}
    assert columns.values("A/2/0/s0/000000000", 2) == expected
    assert columns.values("gone/0", 1) == {"well": [""], "field": [""], "channel": [""]}
    assert columns.columns({"Channel"})["channel"].name == "source_channel"


def test_the_fields_of_a_mosaic_are_numbered(tmp_path):
    mosaic_image(tmp_path / "in.zarr", noise(12, *SHAPE))
    values = source_at(tmp_path / "in.zarr").columns().values("0/000000001", 6)
    assert values == {"z": [1] * 6, "fov": [1, 2, 3, 4, 5, 6]}


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.array(["1970-01-02", "NaT"], "M8[D]"), {}, [86_400 * 10**9, -(2**63)]),
        (np.array([0.5, np.nan]), {"units": "days since 1970-01-01"}, [43_200 * 10**9, -(2**63)]),
        (np.array([1, 2]), {"units": "days since 0001-01-01", "calendar": "noleap"}, [1, 2]),
        (np.array([1, 2]), {"units": "days since the flood"}, [1, 2]),
        (np.array([5, 9], "i2"), {"scale_factor": 0.5, "_FillValue": 9}, [2.5, np.nan]),
        (np.array([b"a", b"\xff"]), {}, ["a", "\ufffd"]),
        (np.array([1, 90], "m8[s]"), {}, ["1 seconds", "90 seconds"]),
        (np.array([1, 2**63], "u8"), {}, [1, -1]),
    ],
)
def test_any_kind_of_coordinate_has_a_column(stored, attributes, expected):
    group = zarr.create_group(zarr.storage.MemoryStore())
    group.create_array("a", data=noise(2, 9, 9), dimension_names=("t", "y", "x"))
    group.create_array("t", data=stored, dimension_names=["t"], attributes=attributes)
    np.testing.assert_array_equal(
        source_at(group).columns().values("a/000000000", 2)["t"], expected
    )
