"""What every format promises."""

import json
import shutil
import subprocess
import sys
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
from formats import specimens as make
from formats.specimens import error, frames, planes, rewritten, scene

from vigpipe.errors import ImageError, StorageError
from vigpipe.io.files import formats


@pytest.fixture(params=["JPEG", "PNG", "TIFF", "WEBP", "HEIC"])
def format(request):
    if request.param == "HEIC":
        pytest.importorskip("pillow_heif")
    return request.param


def blocks(data):
    """EXIF, XMP and ICC as another reader finds them."""
    if data[4:8] == b"ftyp":
        import pillow_heif

        info = pillow_heif.open_heif(data).info
        return info["exif"], info["xmp"], info["icc_profile"]
    image = make.opened(data)
    exif = image.getexif()
    found = exif[271], exif[274], exif.get_ifd(34665), exif.get_ifd(34853)
    return found, image.info["xmp"], image.info["icc_profile"]


def test_a_rewritten_file_has_the_new_pixels_and_the_old_tags(format):
    source = make.tagged(format)
    result = rewritten(source)
    assert error(planes(result)[0], make.darker(scene())) < 2
    (old_exif, _, old_icc), (exif, packet, icc) = blocks(source), blocks(result)
    assert (exif, icc) == (old_exif, old_icc)
    (description,) = ElementTree.fromstring(packet)[0]
    assert description.get("{http://purl.org/dc/elements/1.1/}source") == "Zoë"
    assert [item.text for item in description[2][0]] == ["0", "0"]
    before, after = make.tags(source), make.tags(result)
    assert (before.corrected, after.corrected) == (False, True)
    assert before.factory and not after.factory
    assert (after.lens, after.aperture, after.band) == (make.LENS, 2.8, "Red edge")
    assert rewritten(source) == result


@pytest.mark.skipif(not shutil.which("exiftool"), reason="needs exiftool")
def test_exiftool_finds_no_tag_lost(format, tmp_path):
    source = make.tagged(format)
    (tmp_path / "before").write_bytes(source)
    (tmp_path / "after").write_bytes(rewritten(source))
    groups = ["-EXIF:all", "-XMP:all", "-ICC_Profile:all", "-ExifTool:all"]
    command = ["exiftool", "-json", "-G1", *groups, "before", "after"]
    before, after = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert {"GPS:GPSLatitude", "ExifIFD:LensModel", "XMP-dc:Source"} < before.keys()
    changed = {key for key in before | after if before.get(key) != after.get(key)}
    assert changed == {"SourceFile", "XMP-Camera:VignettingPolynomial", "XMP-vigpipe:Corrected"}


@pytest.mark.parametrize("orientation", range(1, 9))
def test_pixels_stay_in_sensor_orientation(format, orientation):
    source = make.tagged(format, orientation)
    assert error(planes(source)[0], scene()) < 2
    result = rewritten(source)
    assert error(planes(result)[0], make.darker(scene())) < 2
    assert blocks(result)[0] == blocks(source)[0]


def test_a_file_without_tags_gets_the_mark(format):
    source = make.heic() if format == "HEIC" else make.saved(format)
    assert make.tags(rewritten(source)).corrected


def test_nothing_is_written_when_nothing_changes(format):
    target, calls = BytesIO(), []
    source = BytesIO(make.tagged(format))
    assert not formats.rewrite(source, "a.png", target, lambda index, _: calls.append(index))
    assert (calls, target.getvalue(), source.closed) == ([0], b"", False)


@pytest.mark.parametrize("lost", [0.01, 0.05, 0.5, 0.95])
def test_a_cut_off_file_fails(format, lost):
    pixels = make.grainy((128, 128, 3))
    data = make.heic(pixels) if format == "HEIC" else make.saved(format, pixels)
    with pytest.raises(ImageError, match="cut off"):
        planes(data[: -int(lost * len(data))])


def test_the_limit_on_pixels(format):
    stream = BytesIO(make.tagged(format))
    assert formats.describe(stream, "a", max_pixels=48 * 64)
    with pytest.raises(ImageError, match=r"64 × 48 pixels .* past the limit"):
        formats.describe(stream, "a", max_pixels=48 * 64 - 1)


class Failing(BytesIO):
    def __init__(self, data, fault, after):
        super().__init__(data)
        self.fault, self.left = fault, after

    def _spend(self):
        self.left -= 1
        if self.left == -1:
            raise self.fault

    def read(self, size=-1):
        self._spend()
        return super().read(size)

    def write(self, data):
        self._spend()
        return super().write(data)


def test_a_storage_fault_passes_through_whenever_it_comes(format):
    data = make.tagged(format)
    counted = Failing(data, None, 10**6)
    formats.describe(counted, "a", max_pixels=10**6)
    for after in range(10**6 - counted.left):
        with pytest.raises(StorageError, match="gone"):
            formats.describe(Failing(data, StorageError("gone"), after), "a", max_pixels=10**6)


def test_faults_of_the_target_and_the_change_pass_through(format):
    source = BytesIO(make.tagged(format))
    with pytest.raises(OSError, match="full"):
        formats.rewrite(source, "a", Failing(b"", OSError(28, "full"), 0), make.darken)
    with pytest.raises(ZeroDivisionError):
        formats.rewrite(source, "a", BytesIO(), lambda index, pixels: 1 / index)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html>", "HTML"),
        (b"GIF89a", "GIF"),
        (b"\0\0\0\x18ftypmp42", "video"),
        (bytes(99), "not JPEG"),
    ],
)
def test_what_is_no_image_is_named(data, cause):
    with pytest.raises(ImageError, match=cause):
        frames(data, "a.jpg")


@pytest.mark.parametrize(
    ("library", "data", "extra"),
    [("rawpy", make.dng(), "raw"), ("pillow_heif", b"\0\0\0\x18ftypheic", "heic")],
    ids=["raw", "heic"],
)
def test_a_missing_extra_is_named(monkeypatch, library, data, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImageError, match=rf"vigpipe\[{extra}\]"):
        frames(data)


def test_names():
    assert all(map(formats.is_image_name, ["a.JPG", "b c/é.Tiff", "x.ome.tif", "a.CR3"]))
    assert not any(map(formats.is_image_name, ["jpg", "a.jpg.xmp", "a.png/b", "a.mov", ""]))
    assert formats.output_name("a.DNG") == formats.output_name("a.DNG.tif") == "a.DNG.tif"


def test_a_jpeg_needs_no_other_codec(tmp_path):
    (tmp_path / "a.jpg").write_bytes(make.tagged("JPEG"))
    script = """
import io, sys
from vigpipe.io.files import formats
assert "numpy" not in sys.modules
with open("a.jpg", "rb") as stream:
    formats.describe(stream, "a.jpg", max_pixels=10**6)
    formats.rewrite(stream, "a.jpg", io.BytesIO(), lambda index, pixels: pixels)
assert not {"tifffile", "imagecodecs", "PIL", "exiv2"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("shape", [(5, 3), (5, 7, 3), (5, 7, 4)])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int32", "float32"])
def test_encode_tiff_is_lossless(shape, dtype):
    pixels = scene(shape, dtype)
    np.testing.assert_array_equal(planes(formats.encode_tiff(pixels))[0], pixels)
