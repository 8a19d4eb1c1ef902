from io import BytesIO

import numpy as np
import pytest
import tifffile
from formats import specimens as make
from formats.specimens import darker, error, frames, planes, rewritten, scene, tiff
from numpy.testing import assert_array_equal
from PIL import Image

from vigpipe.errors import ImageError
from vigpipe.io.files import formats


def first_page(data):
    return tifffile.TiffFile(BytesIO(data)).pages.first


def stack(*sides):
    return np.arange(np.prod(sides) * 120, dtype="uint16").reshape(*sides, 10, 12)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float16", "float32"])
@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "rowsperstrip": 7},
        {"byteorder": ">", "compression": "lzw", "predictor": True},
        {"tile": (16, 32)},
        {"tile": (32, 16), "compression": "zlib", "bigtiff": True},
        {"compression": "packbits", "rowsperstrip": 5},
        {"compression": "zstd"},
    ],
    ids=str,
)
def test_layouts_are_kept(dtype, channels, options):
    pixels = scene((40, 50, *channels), dtype)
    source = tiff(pixels, photometric="rgb" if channels else None, **options)
    assert_array_equal(planes(source)[0], pixels)
    before, after = first_page(source), first_page(result := rewritten(source))
    assert_array_equal(after.asarray(), darker(pixels))
    for name in ("dtype", "compression", "predictor", "tile", "photometric"):
        assert getattr(after, name) == getattr(before, name)
    assert result[:4] == source[:4]


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_separate_planes(compression):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    source = tiff(np.moveaxis(scene(), 2, 0), **options)
    assert_array_equal(planes(source)[0], scene())
    assert_array_equal(make.opened(rewritten(source)), darker(scene()))


@pytest.mark.parametrize(
    "source",
    [
        tiff(scene(), compression="jpeg", compressionargs={"level": 95}, tile=(32, 32)),
        tiff(scene((48, 64)), compression="jpeg"),
        make.saved("TIFF", compression="jpeg", quality=95),
    ],
    ids=["YCbCr", "grey", "RGB with shared tables"],
)
def test_jpeg_inside_stays_jpeg(source):
    result = rewritten(source)
    assert first_page(result).compression == 7
    assert first_page(result).photometric == first_page(source).photometric
    assert error(make.opened(result), darker(planes(source)[0])) < 1.5


def test_a_compression_that_may_lose_becomes_deflate():
    result = first_page(rewritten(tiff(scene(), compression="jpeg2000")))
    assert result.compression == 8 and error(result.asarray(), darker(scene())) < 1


@pytest.mark.parametrize("compress", [False, True])
def test_maker_notes_stay_in_place_and_the_file_does_not_double(compress):
    iptc = b"\x1c\2\5\0\3abc"
    source = make.camera_tiff(make.grainy((256, 64), "uint16"), {33723: (7, 8, iptc)}, compress)
    noise = np.random.default_rng(1).integers(0, 9, (256, 64), "uint16")
    result = rewritten(source, lambda index, pixels: pixels + noise)
    assert result[8:1024] == source[8:1024] and make.tags(result).lens_correction == "on"
    assert first_page(result).tags[33723].value == iptc
    assert_array_equal(make.opened(result), planes(source)[0] + noise)
    assert len(result) < 1.15 * len(source)


@pytest.mark.parametrize(
    ("axes", "options", "names"),
    [
        ("ZCYX", {"imagej": True}, None),
        ("ZCYX", {"imagej": True, "truncate": True}, None),
        ("CZYX", {}, None),
        ("CZYX", {"truncate": True}, None),
        ("ZCYX", {"ome": True}, None),
        ("CZYX", {"ome": True, "compression": "zlib"}, ["DAPI", "A&B"]),
    ],
)
def test_stacks_are_corrected_by_channel(axes, options, names):
    pixels = stack(*({"C": 2, "Z": 5}[axis] for axis in axes[:2]))
    metadata = {"axes": axes} | ({"Channel": {"Name": names}} if names else {})
    source = tiff(pixels, metadata=metadata, photometric="minisblack", **options)
    channels = np.indices(pixels.shape[:2])[axes.index("C")].ravel()
    bands = [frame.tags.band for frame in frames(source)]
    assert bands == [(names or ["channel 1", "channel 2"])[channel] for channel in channels]
    (seventh,) = formats.read(BytesIO(source), "a", [7], reduced=True)
    assert_array_equal(seventh, pixels.reshape(10, 10, 12)[7])
    result = rewritten(source, lambda index, plane: darker(plane) if channels[index] else None)
    make.darken(0, np.moveaxis(pixels, axes.index("C"), 0)[1])
    with tifffile.TiffFile(BytesIO(result)) as written:
        assert written.series[0].axes == axes
        assert_array_equal(written.asarray(), pixels)
    assert [frame.tags.band for frame in frames(result) if frame.tags.corrected] == bands


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"imagej": True, "truncate": True}]
)
def test_a_stack_that_lost_its_last_pages_fails(options):
    source = tiff(stack(20), **options)
    with pytest.raises(ImageError, match="cut off"):
        frames(source[: len(source) * 2 // 3])


def test_pyramid_levels_are_rebuilt_and_are_no_frames():
    pixels, source = scene((64, 64), "uint16"), BytesIO()
    with tifffile.TiffWriter(source, ome=True) as writer:
        writer.write(pixels, subifds=1, tile=(16, 16), compression="zlib")
        writer.write(pixels[::2, ::2], subfiletype=1, tile=(16, 16), compression="zlib")
    assert len(frames(source.getvalue())) == 1
    small = tifffile.imread(BytesIO(rewritten(source.getvalue())), level=1)
    assert error(small, darker(pixels).reshape(32, 2, 32, 2).mean((1, 3))) < 0.5


def test_each_band_of_a_page_is_a_frame():
    pixels = scene((8, 9, 5), "uint16")
    source = tiff(pixels, photometric="minisblack", planarconfig="contig")
    assert [frame.tags.band for frame in frames(source)] == [f"band {n}" for n in range(1, 6)]
    result = rewritten(source, lambda index, band: darker(band) if index == 3 else None)
    make.darken(0, pixels[..., 3])
    assert_array_equal(first_page(result).asarray(), pixels)


def test_white_is_zero_is_read_as_light():
    source = tiff(255 - scene((8, 9)), photometric="miniswhite")
    assert_array_equal(planes(source)[0], scene((8, 9)))
    assert_array_equal(make.opened(rewritten(source)), darker(scene((8, 9))))


def test_cmyk_is_lightened_by_taking_black_away():
    source = make.saved("TIFF", Image.new("CMYK", (4, 4), (51, 0, 102, 155)))
    assert planes(source)[0][0, 0].tolist() == [80, 100, 60]
    result = make.opened(rewritten(source, lambda index, pixels: pixels * 2))
    assert result.getpixel((0, 0)) == (51, 0, 102, 55)


def test_premultiplied_colour_is_handed_over_straight():
    source = tiff(np.full((4, 4, 4), (20, 40, 8, 51), "uint8"), extrasamples=["assocalpha"])
    assert planes(source)[0][0, 0].tolist() == [100, 200, 40, 51]
    result = first_page(rewritten(source, make.darken_colours)).asarray()
    assert result[0, 0].tolist() == [15, 30, 6, 51]


def test_an_extra_sample_that_is_not_alpha_is_left():
    pixels = scene((8, 9, 4))
    result = rewritten(tiff(pixels, photometric="rgb", extrasamples=["unspecified"]))
    assert_array_equal(first_page(result).asarray(), make.darken_colours(0, pixels))


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({}, (None, None)),
        ({"extratags": [(50714, "H", 2, (60, 68)), (50717, "H", 1, 4000)]}, (64, 4000)),
        ({"extratags": [(281, "H", 1, 4095)]}, (None, 4095)),
        ({"extratags": [(281, "H", 1, 3277)]}, (None, None)),
        ({"ome": True, "metadata": {"SignificantBits": 12}}, (None, 4095)),
        ({"bitspersample": 12}, (None, 4095)),
    ],
)
def test_black_and_white_levels(options, levels):
    pixels = scene((8, 10), "uint16", 4095)
    result = rewritten(tiff(pixels, **options))
    assert (frames(result)[0].black_level, frames(result)[0].white_level) == levels
    assert_array_equal(first_page(result).asarray(), darker(pixels))


@pytest.mark.parametrize(
    "rows",
    [{273: make.longs(0)}, {273: make.longs(1100)}, {317: (99, 1, b"\2")}, {278: make.longs(2)}],
    ids=["on the header", "on the directory", "unreadable predictor", "missing strips"],
)
def test_a_damaged_layout_is_not_guessed_at(rows):
    with pytest.raises(ImageError, match="damaged"):
        planes(make.camera_tiff(scene((8, 8), "uint16"), rows))
