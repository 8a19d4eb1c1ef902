import struct
from io import BytesIO

import numpy as np
import pytest
import tifffile
from formats import specimens as make
from formats.specimens import darker, error, frames, planes, rewritten, scene
from PIL import ImageCms

from vigpipe.errors import ImageError
from vigpipe.images import formats
from vigpipe.images.formats.developed import find_tags, write_tiff


@pytest.fixture
def pillow_heif():
    return pytest.importorskip("pillow_heif")


@pytest.fixture
def rawpy():
    return pytest.importorskip("rawpy")


@pytest.mark.parametrize("shape", [(48, 64), (47, 65, 3), (48, 64, 4)])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_heic_keeps_its_depth_and_channels(pillow_heif, shape, dtype):
    result = rewritten(make.heic(scene(shape, dtype)))
    white = 255 if dtype == "uint8" else 1023
    (frame,) = frames(result)
    assert (frame.white_level or 255, frame.transfer, frame.alpha) == (white, "srgb", 4 in shape)
    assert error(planes(result)[0], darker(scene(shape, dtype, white))) < white / 100


def test_heic_is_shown_as_before_even_if_exif_disagrees(pillow_heif):
    turned, upright = (make.exif(main={274: orientation}) for orientation in (6, 1))
    source = make.heic(exif=turned).replace(turned, upright)
    before, after = (np.asarray(pillow_heif.open_heif(d)) for d in (source, rewritten(source)))
    assert before.shape == (64, 48, 3) and error(after, darker(before)) < 2


def test_raw_is_linear_in_sensor_orientation(rawpy):
    source = make.dng(orientation=6)
    (frame,) = frames(source, "misnamed.tif")
    assert (frame.transfer, frame.black_level, frame.tags.raw) == ("linear", None, True)
    assert error(planes(source)[0][..., 1], scene((48, 64), "uint16")) < 200


@pytest.mark.parametrize("corrected", [True, False])
def test_raw_always_becomes_a_tiff_with_the_cameras_tags(rawpy, corrected):
    source = make.dng(orientation=6)
    result = rewritten(source, make.darken if corrected else lambda index, pixels: None)
    page = tifffile.TiffFile(BytesIO(result)).pages.first
    (pixels,) = planes(source)
    np.testing.assert_array_equal(page.asarray(), darker(pixels) if corrected else pixels)
    assert (page.tags[274].value, page.tags[272].value) == (6, "Canon EOS 5D")
    assert 50706 not in page.tags and result[make.NOTE_OFFSET :].startswith(make.canon_note())
    (frame,) = frames(result)
    assert (frame.transfer, frame.black_level) == ("linear", None)
    assert (frame.tags.raw, frame.tags.corrected) == (True, corrected)
    profiles = BytesIO(page.iccprofile), BytesIO(make.SRGB_PROFILE)
    shown = ImageCms.profileToProfile(make.Image.new("RGB", (1, 1), (55, 55, 55)), *profiles)
    assert shown.getpixel((0, 0)) == (128, 128, 128)


def test_reduced_raw_is_halved(rawpy):
    (pixels,) = formats.read(BytesIO(make.dng((64, 896))), "a.dng", [0], reduced=True)
    assert error(pixels[..., 1], scene((32, 448), "uint16")) < 300


def test_raw_whose_pixels_are_cut_off_fails(rawpy):
    mosaic = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    source = make.tiff(scene((48, 64), "uint16"), photometric="cfa", extratags=mosaic)
    assert planes(source)
    with pytest.raises(ImageError, match="cut off"):
        planes(source[:-500])


def raw_containers():
    block = make.camera_block("Canon", "Canon EOS R", make.canon_note())
    preview = make.with_segments(make.saved("JPEG"), make.segment(0xE1, b"Exif\0\0" + block))
    start = b"II*\0\x08\0\0\0"
    boxes = {
        b"CMT1": start
        + make.directory({271: make.text("Canon"), 272: make.text("Canon EOS R")}, 8),
        b"CMT2": start + make.directory({0xA405: make.shorts(50)}, 8),
        b"CMT3": start + make.directory({0x4016: make.longs(24, 0, 0, 0, 0, 1)}, 8),
    }
    packed = b"".join(
        struct.pack(">I", len(data) + 8) + name + data for name, data in boxes.items()
    )
    return {
        "CR3": b"\0\0\0\x0cftypcrx " + packed,
        "RAF": b"FUJIFILMCCD-RAW".ljust(84) + struct.pack(">I", 88) + preview,
        "RW2": b"IIU\0\x08\0\0\0" + make.directory({0x2E: (7, len(preview), preview)}, 8),
        "MRW": b"\0MRM\0\0\0\0\0TTW\0\0\0\0" + block,
    }


@pytest.mark.parametrize("kind", raw_containers())
def test_tags_are_found_in_containers_that_are_not_tiff(kind):
    target = BytesIO()
    write_tiff(
        target, scene(dtype="uint16"), find_tags(BytesIO(raw_containers()[kind])), make.xmp()
    )
    tags = make.tags(target.getvalue())
    assert (tags.camera, tags.lens_correction) == ("Canon EOS R", "on")
