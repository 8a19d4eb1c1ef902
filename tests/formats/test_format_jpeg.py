import struct
from io import BytesIO

import numpy as np
import pytest
import simplejpeg
from formats import specimens as make
from formats.specimens import error, frames, opened, planes, rewritten, saved, scene, segment
from PIL import Image

from vigpipe.errors import ImageError
from vigpipe.io.files import formats


@pytest.mark.parametrize("quality", [20, 50, 75, 92, 99, 100])
@pytest.mark.parametrize("subsampling", ["444", "422", "420", "440", "411"])
def test_quality_and_subsampling_are_the_sources(quality, subsampling):
    source = simplejpeg.encode_jpeg(scene(), quality, colorsubsampling=subsampling)
    before, after = opened(source), opened(rewritten(source))
    assert (after.quantization, after.layer) == (before.quantization, before.layer)


def test_a_cameras_own_tables_get_a_quality_as_fine():
    steps = opened(rewritten(saved("JPEG", qtables=[[6] * 64] * 2))).quantization[0]
    assert 5 < np.exp(np.log(steps).mean()) <= 6


@pytest.mark.parametrize(
    ("mode", "options"),
    [("L", {}), ("RGB", {"progressive": True}), ("RGB", {"keep_rgb": True}), ("CMYK", {})],
)
def test_kinds_of_jpeg(mode, options):
    source = saved("JPEG", Image.fromarray(scene()).convert(mode), quality=95, **options)
    shown = "L" if mode == "L" else "RGB"
    expected = np.asarray(opened(source).convert(shown))
    assert error(planes(source)[0], expected) < 0.6
    result = opened(rewritten(source))
    assert result.mode == mode
    assert error(result.convert(shown), make.darker(expected)) < 1.5


def test_grey_is_a_photo_not_linear_data():
    assert frames(saved("JPEG", scene((8, 8))))[0].transfer == "srgb"


def test_every_segment_and_the_trailer_survive():
    extras = [
        segment(0xE1, make.exif()),
        segment(0xED, b"Photoshop 3.0\08BIM\4\4\0\0\0\0\0\7\x1c\2\5\0\2hi\0"),
        segment(0xE5, b"private \xff\xd9\xff\xda"),
        segment(0xFE, b"a comment"),
    ]
    trailer = b"\0\0\0\x18ftypmp42 \xff\xd9 a motion photo"
    result = rewritten(make.with_segments(saved("JPEG", progressive=True), *extras) + trailer)
    assert all(extra in result for extra in extras)
    assert result.endswith(b"\xff\xd9" + trailer)


def test_embedded_pictures_can_still_be_found():
    second = Image.fromarray(scene((24, 32, 3))[::-1])
    source = saved("MPO", make.grainy((48, 64, 3)), save_all=True, append_images=[second])
    assert len(frames(source)) == 1
    result = opened(rewritten(source))
    first, other = result.mpinfo[0xB002]
    assert first["Size"] + other["Size"] == len(rewritten(source))
    result.seek(1)
    assert error(result, second) < 3


@pytest.mark.parametrize("filler", [" ", "x"])
def test_a_full_xmp_segment_still_gets_the_mark(filler):
    room = 65504 - len(make.xmp(elements="<dc:title></dc:title>"))
    source = saved("JPEG", xmp=make.xmp(elements=f"<dc:title>{filler * room}</dc:title>"))
    result = rewritten(source)
    assert make.tags(result).corrected and "Zoë".encode() in result


@pytest.mark.parametrize(
    ("shape", "reduced"),
    [((600, 800), (600, 800)), ((600, 896), (300, 448)), ((3600, 800), (450, 100))],
)
def test_reduced_decoding(shape, reduced):
    source = BytesIO(saved("JPEG", scene(shape), quality=95))
    (pixels,) = formats.read(source, "a", [0], reduced=True)
    assert error(pixels, scene(reduced)) < 1


def zeroed_scan_parameters(data):
    at = data.index(b"\xff\xda") + 11
    return data[:at] + bytes(3) + data[at + 3 :]


@pytest.mark.parametrize(
    "slip",
    [
        lambda data: data[:-2],
        lambda data: data[:-2] + bytes(40) + data[-2:],
        lambda data: data.replace(b"\xff\xdb", b"junk\xff\xff\xdb", 1),
        lambda data: data.replace(b"JFIF\0\1", b"JFIF\0\7"),
        lambda data: make.with_segments(data, segment(0xE1, b"Exif\0\0II*\0\xff\xff\xff\x7f")),
        zeroed_scan_parameters,
    ],
)
@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_slips_that_leave_the_picture_whole_are_read(slip):
    data = saved("JPEG", make.grainy((48, 64, 3)))
    np.testing.assert_array_equal(planes(slip(data))[0], planes(data)[0])
    assert error(opened(rewritten(slip(data))), opened(rewritten(data))) == 0


def test_half_a_picture_is_never_returned():
    data = saved("JPEG", make.grainy((96, 96, 3)), quality=95)
    progressive = saved("JPEG", make.grainy((96, 96, 3)), progressive=True)
    for bad in (
        data[:2000] + b"\xff\xd9",
        data[:2000] + data[3000:],
        data[:2000] + bytes(len(data) - 2000),
        data[:2000] + bytes(30000),
        data[:2000] + bytes(30000) + b"\xff\xd9",
        progressive[: progressive.rindex(b"\xff\xc4")],
    ):
        with pytest.raises(ImageError, match=r"cut off|damaged"):
            planes(bad)


def test_a_huge_picture_is_refused_from_its_header():
    data = saved("JPEG").replace(
        struct.pack(">BHH", 8, 48, 64), struct.pack(">BHH", 8, 60000, 60000)
    )
    with pytest.raises(ImageError, match="3600 MP"):
        frames(data)


def test_a_rare_chroma_layout_is_refused_by_name():
    data = saved("JPEG", subsampling=0).replace(b"\3\1\x11\0\2\x11", b"\3\1\x31\0\2\x11")
    with pytest.raises(ImageError, match="sampling 3×1, 1×1, 1×1"):
        planes(data)
