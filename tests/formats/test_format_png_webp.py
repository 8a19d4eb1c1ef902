import struct

import imagecodecs
import numpy as np
import pytest
from formats import specimens as make
from formats.specimens import chunk, darker, frames, opened, planes, rewritten, saved, scene
from numpy.testing import assert_array_equal
from PIL import Image

from vigpipe.errors import ImageError


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_every_colour_type_keeps_its_depth(dtype, channels):
    pixels = scene((9, 7, *channels), dtype)
    source = imagecodecs.png_encode(pixels)
    assert frames(source)[0].alpha == (channels in ((2,), (4,)))
    assert_array_equal(planes(source)[0], pixels)
    assert_array_equal(imagecodecs.png_decode(rewritten(source)), darker(pixels))


def test_a_palette_becomes_true_colour_with_its_transparency():
    source = saved("PNG", Image.fromarray(scene()).quantize(200), transparency=3)
    expected = np.array(opened(source).convert("RGBA"))
    assert_array_equal(planes(source)[0], expected)
    result = opened(rewritten(source, make.darken_colours))
    assert_array_equal(result, make.darken_colours(0, expected))


def test_a_key_colour_marks_the_same_pixels_afterwards():
    source = saved("PNG", np.uint8([[75, 100, 200]]), transparency=75)
    result = opened(rewritten(source, make.darken_colours))
    assert (result.mode, result.info["transparency"]) == ("L", 75)
    assert np.asarray(result).tolist() == [[75, 74, 150]]


@pytest.mark.parametrize(
    ("chunks", "transfer"),
    [
        ([], ""),
        ([chunk(b"gAMA", struct.pack(">I", 45455))], "gamma:2.2"),
        ([chunk(b"gAMA", struct.pack(">I", 100000))], "linear"),
        ([chunk(b"gAMA", struct.pack(">I", 100000)), chunk(b"sRGB", b"\0")], "srgb"),
        ([chunk(b"gAMA", bytes(4)), chunk(b"iCCP", b"name\0\0not deflated")], ""),
    ],
)
def test_png_transfer(chunks, transfer):
    assert frames(make.with_chunks(saved("PNG"), *chunks))[0].transfer == transfer


def test_other_chunks_survive_and_a_damaged_one_does_no_harm():
    kept = chunk(b"tEXt", b"Author\0Zoe"), chunk(b"prVt", b"private")
    broken = chunk(b"tEXt", b"Title\0x")[:-1] + b"?"
    result = rewritten(make.with_chunks(saved("PNG"), kept[0], broken, kept[1]))
    assert b"".join(kept) in result
    assert_array_equal(opened(result), darker(scene()))


def test_exif_as_imagemagick_writes_it():
    block = make.exif()
    text = b"Raw profile type exif\0\nexif\n%8d\n%b\n" % (len(block), block.hex().encode())
    assert make.tags(make.with_chunks(saved("PNG"), chunk(b"tEXt", text))).lens == make.LENS


def test_damaged_pixels_fail():
    data = bytearray(saved("PNG"))
    data[100] ^= 1
    with pytest.raises(ImageError, match="checksum"):
        planes(bytes(data))


ANIMATED = {"save_all": True, "append_images": [Image.fromarray(darker(scene()))]}


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (saved("PNG", scene((8, 8)) > 99), "1-bit"),
        (saved("TIFF", scene((8, 8)) > 99, compression="group4"), "1-bit"),
        (saved("TIFF", Image.fromarray(scene()).quantize(99)), "palette"),
        (saved("TIFF", Image.new("LAB", (8, 8))), "CIELAB"),
        (saved("PNG", **ANIMATED), "animation"),
        (saved("WEBP", **ANIMATED), "animation"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_corrected_says_why(data, reason):
    assert reason in frames(data)[0].keep_because
    assert planes(data)
    with pytest.raises(ImageError, match=reason):
        rewritten(data)


@pytest.mark.parametrize("lossless", [True, False])
def test_webp_stays_lossless_or_lossy_and_keeps_alpha(lossless):
    pixels = scene((48, 64, 4))
    result = rewritten(saved("WEBP", pixels, lossless=lossless), make.darken_colours)
    assert (b"VP8L" in result) == lossless and frames(result)[0].alpha
    assert_array_equal(np.asarray(opened(result))[..., 3], pixels[..., 3])
    assert make.error(opened(result), make.darken_colours(0, pixels)) <= (0 if lossless else 2)


def test_webp_keeps_what_follows_the_picture():
    assert rewritten(make.saved("WEBP") + b"a video").endswith(b"a video")
