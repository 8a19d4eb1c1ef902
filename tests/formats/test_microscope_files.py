"""CZI, LIF and ND2 files, and the OME-Zarr stores that they become."""

from io import BytesIO

import numpy as np
import pytest
import zarr
from formats import microscopes as make
from formats.specimens import darken, darker, frames, planes
from numpy.testing import assert_array_equal
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

from vigpipe.errors import ImageError
from vigpipe.io.files import formats
from vigpipe.io.files.formats.options import WriteOptions


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 250, shape).astype(dtype)


@pytest.fixture
def convert(tmp_path):
    """Gives the root's images, as (metadata, pixels) by name."""

    def convert(data, name, change=darken, **writing):
        for key, content in formats.as_ome_zarr(
            BytesIO(data), name, change, WriteOptions(**writing)
        ):
            (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / key).write_bytes(content)
        root = zarr.open_group(tmp_path, mode="r")
        return {
            each["name"]: (each["datasets"][0], root[each["datasets"][0]["path"]][:])
            for each in root.attrs["ome"]["multiscales"]
        }

    return convert


def placement(dataset):
    scale, shift = dataset["coordinateTransformations"]
    return pytest.approx(scale["scale"] + shift["translation"][3:])


def test_a_czi_keeps_its_scenes_tiles_times_depths_and_channels(convert, tmp_path):
    pixels = noise(2, 2, 3, 2, 2, 8, 10)
    blocks = [
        (pixels[at], dict(zip("SMTCZ", at, strict=True)) | {"X": 9 * at[1], "Y": 100 * at[0]})
        for at in np.ndindex(pixels.shape[:5])
    ]
    source = make.czi([*reversed(blocks), (noise(4, 10), {"S": 0, "level": 2})])
    first, second, *_ = described = frames(source, "a.czi")
    assert len(described) == 48 and (first.tags.band, second.tags.band) == ("DAPI", "EGFP")
    assert (first.tags.objective, first.tags.exposure) == ("Plan 20x", 0.02)
    assert first.tags.microscope and first.white_level == 16383

    images = convert(source, "a.czi")

    assert list(images) == ["A1, tile 1", "A1, tile 2", "B2, tile 1", "B2, tile 2"]
    assert_array_equal(
        [each for _, each in images.values()], darker(pixels).reshape(4, 3, 2, 2, 8, 10)
    )
    assert placement(images["B2, tile 2"][0]) == [1, 1, 1, 0.5, 0.5, 50, 4.5]
    assert (tmp_path / "source/metadata.xml").read_text() == make.CZI_XML
    for path, expected in (tmp_path, pixels[0, 0]), (tmp_path / "3", pixels[1, 1]):
        (node,) = Reader(parse_url(path))()
        assert_array_equal(node.data[0], darker(expected))
        assert node.metadata["channel_names"] == ["DAPI", "EGFP"]


@pytest.mark.parametrize("compression", [0, 4, 5, 6])
@pytest.mark.parametrize("colours", [(), (3,)])
def test_czi_compressions(compression, colours):
    pixels = 200 * noise(16, 20, *colours)
    assert_array_equal(planes(make.czi([(pixels, {})], compression), "a.czi"), [pixels])


def test_a_czi_loses_no_plane_that_does_not_fit_one_array(convert):
    colour, grey = noise(8, 10, 3, dtype="u1"), noise(2, 8, 10)
    unnumbered = [(grey[0], {"C": 1}), (grey[1], {"C": 1, "X": 9})]
    images = convert(make.czi([(colour, {}), *unnumbered]), "a.czi", lambda index, pixels: None)
    found = sorted((pixels[0, :, 0].tolist() for _, pixels in images.values()), key=len)
    assert found == [[grey[0].tolist()], [grey[1].tolist()], np.moveaxis(colour, 2, 0).tolist()]


def test_each_side_of_a_light_sheet_is_a_band_and_a_stitched_czi_is_left():
    sides = make.czi([(noise(8, 10), {"I": side}) for side in (0, 1)])
    assert [each.tags.band[-14:] for each in frames(sides, "a.czi")] == [
        "illumination 1",
        "illumination 2",
    ]
    pieces = make.czi([(noise(8, 10), {"M": 0}), (noise(8, 4), {"M": 1, "X": 10})])
    assert all("stitched" in each.keep_because for each in frames(pieces, "a.czi"))


def test_a_lif_keeps_its_images_and_tiles(convert):
    scan, colour = noise(2, 3, 4, 2, 8, 10), noise(8, 12, 3, dtype="u1")[:, :10]
    tiles = '<Tile PosX="0" PosY="1e-5"/><Tile PosX="4e-6" PosY="1e-5"/>'
    tiles = f'<Attachment Name="TileScanInfo" FlipX="1">{tiles}</Attachment>'
    zoom = '<Attachment><Setting ObjectiveName="HC PL  63x " Zoom="2.5"/></Attachment>'
    source = make.lif(
        make.lif_image("scan", scan, "MTZCYX", attachments=tiles + zoom),
        make.lif_image("photo", colour, "YXS"),
        make.lif_image("photo", noise(8, 10), "YX"),
        make.lif_image("scan_Merged", noise(8, 18), "YX"),
        make.lif_image("line", noise(5, 10), "TX"),
    )
    first, second, *_, merged, line = frames(source, "a.lif")
    assert (first.tags.band, second.tags.band, first.white_level) == ("Green", "Red", 4095)
    assert (first.tags.objective, first.tags.crop) == ("HC PL 63x", "zoom 2.5")
    assert "stitched" in merged.keep_because and "line" in line.keep_because

    images = convert(source, "a.lif")

    assert_array_equal(images["scan, tile 2"][1], darker(scan[1]).swapaxes(1, 2))
    assert placement(images["scan, tile 2"][0]) == [2, 1, 0.5, 0.5, 0.5, 10, -4]
    assert_array_equal(images["photo"][1][0, :, 0], darker(np.moveaxis(colour, 2, 0)[::-1]))
    assert_array_equal(images["photo (2)"][1].squeeze(), darker(noise(8, 10)))
    assert_array_equal(images["line"][1].squeeze(), darker(noise(5, 10)))


def test_an_nd2_keeps_its_positions_even_if_it_was_stopped_early(convert):
    pixels = noise(3, 2, 8, 10, 2)
    source = make.nd2(pixels, frames=5)
    assert [each.tags.band for each in frames(source, "a.nd2")] == ["DAPI", "GFP"] * 5

    images = convert(source, "a.nd2", lambda index, pixels: pixels * np.float32(900), as_float=True)

    expected = 900.0 * np.moveaxis(pixels, 4, 2)
    assert_array_equal(images["site 0"][1][:, :, 0], expected[:, 0])
    assert_array_equal(images["site 1"][1][:, :, 0], expected[:2, 1])
    assert placement(images["site 1"][0]) == [2, 1, 1, 0.5, 0.5, -2, 97.5]


def test_an_nd2_loses_no_frame_beyond_its_loops(convert):
    pixels = noise(3, 2, 8, 10, 2)
    images = convert(make.nd2(pixels, planned_times=2), "a.nd2")
    assert_array_equal(images["site 1"][1][:, 1, 0], darker(pixels[:, 1, ..., 1]))


def test_a_colour_nd2_is_read_as_red_green_and_blue():
    pixels = noise(2, 2, 8, 10, 3)
    assert_array_equal(planes(make.nd2(pixels, ["RGB"]), "a.nd2")[3], pixels[1, 1, ..., ::-1])


FILES = {
    "a.czi": make.czi([(noise(40, 50), {})]),
    "a.lif": make.lif(make.lif_image("a", noise(40, 50), "YX")),
    "a.nd2": make.nd2(noise(2, 2, 8, 10, 2)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_off_or_something_else_is_refused(name):
    with pytest.raises(ImageError, match=r"cut off|damaged"):
        planes(FILES[name][:-200], name)
    with pytest.raises(ImageError, match=f"not {name[2:].upper()}"):
        frames(b"II*\0" + bytes(99), name)


@pytest.mark.parametrize("name", FILES)
def test_without_the_extra_the_message_names_it(name, monkeypatch):
    monkeypatch.setattr(formats, "find_spec", lambda library: None)
    with pytest.raises(ImageError, match=rf"pip install 'vigpipe\[{name[2:]}\]'"):
        frames(FILES[name], name)
