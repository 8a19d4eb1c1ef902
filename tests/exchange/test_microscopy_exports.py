"""Flat and dark fields for Ashlar and CellProfiler, and the catalogue as CSV."""

import csv
import io

import numpy as np
import pytest
import tifffile
import xarray
from exchange.exchange_cases import CENTRED, OFF_CENTRE, SHAPE, lens_profile

from vigpipe import exchange
from vigpipe.exchange.tables import tables
from vigpipe.optics.falloff import NO_SHADING, Field
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.transfer import SRGB, Encoding

RNG = np.random.default_rng(0)
TILE = RNG.uniform(1000, 2000, SHAPE).astype(np.uint16)
DARK_PARTS = [
    {"black_level": 200.0, "stray": Field(RNG.uniform(0, 100, (6, 6)))},
    {"black_level": 200.0, "dark": RNG.uniform(100, 300, SHAPE)},
]


def files(sources, format):
    return {
        name.rpartition("-")[2]: io.BytesIO(data)
        for name, data in exchange.export(sources, format).files.items()
    }


def assert_corrects_as_a_run(corrected, profile):
    encoding = Encoding(black_level=profile.black_level)
    ours, _ = apply_gain(TILE, profile, encoding, subtract_black=True, as_float=True)
    assert corrected / corrected.mean() == pytest.approx(ours / ours.mean(), abs=1e-3)


@pytest.mark.parametrize("parts", DARK_PARTS)
def test_ashlars_fields_correct_as_a_run_does(parts):
    source = lens_profile(OFF_CENTRE, profile=parts)
    flat, dark = map(tifffile.imread, files([source], "ashlar").values())
    assert flat.mean() == pytest.approx(1, abs=1e-4)
    assert_corrects_as_a_run((TILE - dark) / flat, source.profile)


@pytest.mark.parametrize("parts", DARK_PARTS)
def test_cellprofilers_functions_correct_as_a_run_does(parts):
    source = lens_profile(OFF_CENTRE, profile=parts)
    made = files([source], "cellprofiler")
    flat, dark = np.load(made["illum.npy"]), np.load(made["dark.npy"])
    assert flat.min() == 1
    assert_corrects_as_a_run((TILE / 65535 - dark) / flat, source.profile)


def test_every_channel_keeps_its_plane_even_if_it_is_not_corrected():
    bands = [("Cy5", 2, CENTRED), ("DAPI", 0, OFF_CENTRE), ("GFP", 1, NO_SHADING)]
    sources = [lens_profile(shading, band=b, channel=at, stack="plate") for b, at, shading in bands]
    export = exchange.export(sources, "ashlar")
    flat, dark = (tifffile.imread(io.BytesIO(data)) for data in export.files.values())
    assert flat.shape == dark.shape == (3, *SHAPE)
    for source in sources:
        light = source.profile.falloff(SHAPE)
        assert np.allclose(flat[source.channel], light / light.mean(), atol=1e-4)
    assert "DAPI, GFP, Cy5" in export.notes[0].warnings[0]


def test_a_flat_for_encoded_slides_flattens_their_stored_values():
    source = lens_profile(profile={"transfer": "srgb"}, colours=3)
    flat = tifffile.imread(files([source], "ashlar")["ffp.tif"])
    flattened = SRGB.encode(0.8 * source.profile.falloff(SHAPE)) / flat
    assert len(flat) == 3 and np.ptp(flattened) < 0.01


def test_names_stay_text_in_csv():
    paths = ["=1+1", " @a", "-2", 'a,"b"\nc', "'q", "镜头.jpg"]
    catalogue = xarray.Dataset(
        {"own_corner_stops": ("image", [-0.5, np.nan, 1, 1, 1, 1]), "path": ("image", paths)},
        {"group": [0]},
    )
    text = tables(catalogue)["images.csv"].decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["path", "own_corner_stops"]
    assert [row[0] for row in rows] == ["'=1+1", "' @a", "'-2", paths[3], "''q", paths[5]]
    assert [row[1] for row in rows[:2]] == ["-0.5", ""]
