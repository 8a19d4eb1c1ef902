import struct
from io import BytesIO

import numpy as np
import pytest
import tifffile
from formats import specimens as make
from formats.specimens import darker, error, frames, planes, rewritten, scene
from PIL import ImageCms

from vigpipe.errors import ImageError
from vigpipe.io.files import formats
from vigpipe.io.files.formats.developed import find_tags, write_tiff
from vigpipe.io.files.tags import xmp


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


def box(kind, body):
    return struct.pack(">I4s", len(body) + 8, kind) + body


VIDEO = box(b"ftyp", b"mp42" + bytes(4)) + box(b"moov", b"") + box(b"mdat", bytes(range(200)))


@pytest.mark.parametrize("ending", [box(b"mpvd", VIDEO), VIDEO, b"no box at all"])
def test_a_heic_motion_photo_keeps_its_video(pillow_heif, ending):
    result = rewritten(make.heic() + ending)
    assert result.endswith(ending) and error(planes(result)[0], darker(scene())) < 2


@pytest.mark.parametrize("holder", [b"mpvd", b"mdat"])
def test_samsungs_pointer_follows_the_video(pillow_heif, holder):
    still = make.heic()
    pointer = b"MotionPhoto_Datampv2" + struct.pack(">II", len(still) + 8, len(VIDEO))
    result = rewritten(still + box(holder, VIDEO) + box(b"sefd", pointer + b"SEFT"))
    start, length = struct.unpack(">II", result[-12:-4])
    assert start != len(still) + 8 and result[start : start + length] == VIDEO


def developed_by_libraw(rawpy, source):
    options = {"use_camera_wb": True, "no_auto_bright": True, "adjust_maximum_thr": 0}
    with rawpy.imread(BytesIO(source)) as raw:
        return raw.postprocess(gamma=(1, 1), output_bps=16, user_flip=0, **options)


MATRIX = np.array([[1.7, -0.6, -0.1], [-0.2, 1.55, -0.35], [0.03, -0.5, 1.47]])
BALANCE = np.array([2, 1, 1.5])


def dng_of(colour):
    """Of one white-balanced sensor colour, in which 1 is where green saturates."""
    xyz_to_srgb = [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]
    to_sensor = np.linalg.inv(MATRIX) @ xyz_to_srgb / BALANCE[:, None]
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50717, "H", 1, 16000),
        (50721, "2i", 9, [n for each in to_sensor.ravel() for n in (round(each * 1e4), 10000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 2, 3)),
        (50778, "H", 1, 21),
    ]
    levels = 16000 * np.minimum(colour / BALANCE, 1)
    mosaic = np.tile(levels[[[0, 1], [1, 2]]], (24, 32)).round().astype("u2")
    return make.tiff(mosaic, photometric="cfa", extratags=tags, metadata=None)


def light_of(result):
    page = tifffile.TiffFile(BytesIO(result)).pages.first
    return page.asarray()[24, 32] / 65535 / (xmp.number(page.tags[700].value, "Scale") or 1)


def test_raw_is_multiplied_before_its_colour_matrix_and_keeps_its_highlights(rawpy):
    sky, gain = np.array([0.7, 0.9, 1.3]), np.float32([2.4, 2, 2])
    result = rewritten(dng_of(sky), lambda index, pixels: pixels * gain)
    np.testing.assert_allclose(light_of(result), MATRIX @ (sky * gain), rtol=0.01)


@pytest.mark.parametrize("level", [1.2, 1.8, 5])
def test_a_cloud_that_blew_the_sensor_stays_white(rawpy, level):
    light = light_of(rewritten(dng_of(np.full(3, level))))
    np.testing.assert_allclose(light, 0.75 * min(level, 2), rtol=0.01)


@pytest.mark.parametrize(("flag", "state"), [(257, "on"), (256, "off"), (511, "")])
def test_a_sony_raw_says_whether_its_mosaic_is_corrected(rawpy, flag, state):
    assert make.tags(make.dng(more={0x7031: make.shorts(flag)})).lens_correction == state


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
    pixels = developed_by_libraw(rawpy, source)
    np.testing.assert_allclose(page.asarray(), darker(pixels) if corrected else pixels, rtol=0.01)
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
