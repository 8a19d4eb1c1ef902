"""The tags that choose calibration frames and lenses, and a DNG's own shading."""

import io
import json
import struct

import numpy as np
import pytest
import tifffile
from PIL import ExifTags
from scenes import jpeg, offsets

from vigpipe.errors import NoEstimateError
from vigpipe.exchange import factory
from vigpipe.io.files import formats
from vigpipe.io.files.tags.ifd import TiffBlock
from vigpipe.io.files.tags.opcodes import shading_json
from vigpipe.optics.geometry import Grid

SHAPE = (40, 60)
METAMORPH = (
    '<MetaData><prop id="Description" value="Exposure: 250 ms"/>'
    '<prop id="camera-binning-x" type="int" value="2"/>'
    '<prop id="camera-chip-offset-x" value="16"/><prop id="camera-chip-offset-y" value="8"/>'
)


def tiff(planes=(), **options):
    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((*planes, *SHAPE), "u2"), photometric="minisblack", **options)
    file.seek(0)
    return file


def tags_of(file, name="a.tif"):
    return [frame.tags for frame in formats.describe(file, name, max_pixels=10**6)]


def micro_manager(**stated):
    return {"extratags": [(51123, "s", 0, json.dumps(stated | {"Exposure-ms": 12.5}))]}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (micro_manager(Binning="2x2", ROI="10-4-60-40"), (0.0125, 2, "20 8")),
        (micro_manager(Binning=1, ROI="10-4-600-400"), (0.0125, 1, "")),
        ({"description": METAMORPH, "metadata": None}, (0.25, 2, "16 8")),
        ({"extratags": [(33434, "2I", 1, (1, 8000))]}, (0.000125, 0, "")),
        ({}, (0, 0, "")),
    ],
)
def test_exposure_binning_and_region(options, expected):
    [tags] = tags_of(tiff(**options))
    assert (tags.exposure, tags.binning, tags.region) == expected


def test_each_ome_channel_has_its_own_exposure():
    planes = {"ExposureTime": [10, 500], "ExposureTimeUnit": ["ms"] * 2}
    file = tiff([2], ome=True, metadata={"axes": "CYX", "Plane": planes})
    assert [tags.exposure for tags in tags_of(file)] == [0.01, 0.5]


@pytest.mark.parametrize(("stated_size", "expected"), [(True, 1.61), (False, 0)])
def test_crop_factor_from_the_focal_plane(stated_size, expected):
    names = ExifTags.Base
    tags = {names.FocalPlaneXResolution: 6000 / 2.23, names.FocalPlaneResolutionUnit: 3}
    tags |= {names.ExifImageWidth: 6000, names.ExifImageHeight: 4000} if stated_size else {}
    file = io.BytesIO(jpeg(np.zeros((*SHAPE, 3), "u1"), exif_tags=tags))
    assert tags_of(file, "a.jpg")[0].crop_factor == expected


def gain_map(stops, top=0, left=0, planes=1, pitch=2):
    rows, columns, depth = stops.shape
    area = top, left, *SHAPE, 0, planes, pitch, pitch, rows, columns
    head = struct.pack(">10I4dI", *area, 1 / (rows - 1), 1 / (columns - 1), 0, 0, depth)
    return 9, head + np.exp2(stops).astype(">f4").tobytes()


def loss_in_dng(code, opcodes, pattern=(0, 1, 1, 2)):
    data = len(opcodes).to_bytes(4)
    data += b"".join(struct.pack(">4I", op, 0, 1, len(body)) + body for op, body in opcodes)
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, pattern), (code, 7, len(data), data)]
    text = shading_json(TiffBlock.of_stream(tiff(extratags=tags)).first(), (*SHAPE, 3))
    return factory.shading(text, SHAPE).stops(Grid.of_pixels(SHAPE))


def colour_loss(x, y):
    return (x**2 + y**2)[..., None] * [2.1, 1.8, 1.5] + (x + 0.9)[..., None] * [0.1, 0, 0]


AT_NODES = colour_loss(
    *np.meshgrid(np.linspace(-3, 3, 33), np.linspace(-2, 2, 25)) / np.hypot(3, 2)
)


@pytest.mark.parametrize("pattern", [(0, 1, 1, 2), (1, 2, 0, 1)])
def test_a_gain_map_for_each_cell_of_the_mosaic(pattern):
    maps = [gain_map(AT_NODES[..., [c]], *divmod(at, 2)) for at, c in enumerate(pattern)]
    loss = loss_in_dng(51009, [(4, bytes(8)), *maps], pattern)
    np.testing.assert_allclose(loss, colour_loss(*offsets(SHAPE)), atol=0.015)


def test_one_gain_map_with_three_planes():
    loss = loss_in_dng(51022, [gain_map(AT_NODES, planes=3, pitch=1)])
    np.testing.assert_allclose(loss, colour_loss(*offsets(SHAPE)), atol=0.015)


def test_a_radial_gain():
    loss = loss_in_dng(51022, [(3, struct.pack(">7d", 1, 0.5, 0, 0, 0, 0.5, 0.5))])
    squared = (offsets(SHAPE) ** 2).sum(axis=0)
    np.testing.assert_allclose(loss, np.log2(1 + squared + 0.5 * squared**2), atol=0.01)


@pytest.mark.parametrize("opcode", [(9, bytes(20)), gain_map(AT_NODES * np.nan)])
def test_a_damaged_map_is_refused(opcode):
    with pytest.raises(NoEstimateError, match="damaged"):
        loss_in_dng(51009, [opcode])
