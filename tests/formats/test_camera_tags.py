import json
import struct
import sys

import numpy as np
import pytest
from formats import specimens as make
from formats.specimens import NOTE_OFFSET, directory, longs, sequence, shorts

from vigpipe.exchange.factory import shading
from vigpipe.io.files.tags import icc, makernotes
from vigpipe.io.frames import Tags
from vigpipe.optics.transfer import Transfer, parse_transfer


def photo(settings=None, main=None, attributes="", elements=""):
    return make.saved("JPEG", exif=make.exif(settings, main), xmp=make.xmp(attributes, elements))


def with_note(maker, model, note):
    block = b"Exif\0\0" + make.camera_block(maker, model, note)
    return make.with_segments(make.saved("JPEG"), make.segment(0xE1, block))


def test_exif():
    assert make.tags(photo({0xA405: 80, 0xA431: " 123 "})) == Tags(
        "Canon", "Canon EOS 5D", "123", make.LENS, 50, 80, 2.8, time="2024-05-31T14:02:09"
    )


@pytest.mark.parametrize("lens", ["----", "0.0 mm f/0.0", "", "Unknown"])
def test_zeros_and_placeholders_mean_unknown(lens):
    blank = {33437: 0.0, 37386: 0.0, 36867: "0000:00:00 00:00:00", 0xA434: lens, 0xA431: "0000"}
    assert make.tags(photo(blank)) == Tags("Canon", "Canon EOS 5D")


def test_what_stands_in_for_missing_tags():
    tags = make.tags(photo({33437: None, 37378: 4.0, 0xA434: None, 0xA432: (18.0, 55.0, 3.5, 5.6)}))
    assert (tags.aperture, tags.lens) == (4, "18-55mm f/3.5-5.6")
    assert make.tags(photo({0xA434: None}, attributes="aux:Lens='A &amp; B'")).lens == "A & B"


APPLIED, PENDING = ' crs:AlreadyApplied="True"', ' crs:AlreadyApplied="False"'
CROP = 'crs:HasCrop="True" crs:CropLeft="{}" crs:CropTop="0" crs:CropRight="1" crs:CropBottom="1"'


@pytest.mark.parametrize(
    ("settings", "attributes", "crop"),
    [
        ({0xA002: 4000, 0xA003: 3000, 0xA404: 1.0}, "", ""),
        ({0xA002: 3000, 0xA003: 4000}, "", ""),
        ({}, CROP.format(0.25) + PENDING, ""),
        ({}, CROP.format(0.25), ""),
        ({0xA002: 6000, 0xA003: 4000}, "", "cropped to 1.33:1"),
        ({0xA404: 2.0}, "", "digital zoom 2"),
        ({}, CROP.format(0.25) + APPLIED, "cropped to 0.25 0.00 1.00 1.00"),
        ({}, CROP.format(0), ""),
    ],
)
def test_crops(settings, attributes, crop):
    assert make.tags(photo(settings, attributes=attributes)).crop == crop


def test_panoramas():
    assert make.tags(photo({0xA401: 6})).panorama
    assert make.tags(photo(main={305: "Hugin 2023"})).panorama
    assert make.tags(photo(attributes='GPano:ProjectionType="equirectangular"')).panorama


@pytest.mark.parametrize(
    ("settings", "attributes", "state"),
    [
        ({0xA411: 1}, "", "on"),
        ({0xA411: 0}, "", "off"),
        ({0xA411: 0}, 'aux:VignetteCorrectionAlreadyApplied="True"', "on"),
        ({}, 'crs:LensProfileEnable="1"' + APPLIED, "on"),
        ({}, 'crs:LensProfileEnable="1"' + PENDING, ""),
        ({}, 'crs:LensProfileEnable="1" crs:LensProfileVignettingScale="0"' + APPLIED, "off"),
    ],
)
def test_earlier_correction(settings, attributes, state):
    assert make.tags(photo(settings, attributes=attributes)).lens_correction == state


def nikon_note(rows):
    return b"Nikon\0\2\x10\0\0II*\0\x08\0\0\0" + directory(rows, 8)


def maker_notes(on):
    olympus = directory({0x2020: longs(30)}, 12) + directory({0x50C: shorts(on)}, 30)
    return {
        "Canon": directory({0x4016: longs(24, 0, 0, 0, 0, on)}, NOTE_OFFSET),
        "Canon Inc.": directory({0x4015: (7, 6, bytes([0, 16, 6, 0, on, 0]))}, NOTE_OFFSET),
        "NIKON": nikon_note({0x2A: shorts(3 * on)}),
        "SONY": b"SONY DSC \0\0\0" + directory({0x2011: longs(2 * on)}, NOTE_OFFSET + 12),
        "Panasonic": b"Panasonic\0\0\0" + directory({0x8A: shorts(on)}, NOTE_OFFSET + 12),
        "OLYMPUS": b"OLYMPUS\0II\3\0" + olympus,
    }


@pytest.mark.parametrize("maker", maker_notes(0))
def test_correction_flags_in_maker_notes(maker):
    files = (with_note(maker, "X", maker_notes(on)[maker]) for on in (0, 1))
    assert [make.tags(data).lens_correction for data in files] == ["off", "on"]


def test_nikon_crop_mode():
    notes = (nikon_note({0x1B: shorts(mode, 0, 0, 0, 0, 0, 0)}) for mode in (2, 11))
    assert [make.tags(with_note("NIKON", "X", note)).crop for note in notes] == ["crop mode DX", ""]


def test_exiv2_names_the_lens_only_when_exif_does_not(monkeypatch):
    exiv2 = pytest.importorskip("exiv2")
    assert make.tags(with_note("Canon", "Canon EOS 5D", make.canon_note())).lens == make.LENS
    assert make.tags(make.camera_tiff(make.scene((8, 8)))).lens == make.LENS
    monkeypatch.delattr(exiv2, "ImageFactory")
    assert make.tags(photo({37500: make.canon_note()})).lens == make.LENS


def test_without_exiv2_the_lens_is_unknown(monkeypatch):
    monkeypatch.setitem(sys.modules, "exiv2", None)
    monkeypatch.setattr(makernotes, "_has_exiv2", makernotes._has_exiv2.__wrapped__)
    tags = make.tags(with_note("Canon", "Canon EOS 5D", make.canon_note()))
    assert (tags.lens, tags.lens_correction) == ("", "on")


DJI = (
    'xmlns:drone-dji="urn:example:dji" drone-dji:VignettingFlag="0" '
    'drone-dji:VignettingData="0.001, 2e-4" drone-dji:CalibratedOpticalCenterX="32" '
    'drone-dji:CalibratedOpticalCenterY="24"'
)
SEQUOIA = (
    "<Camera:VignettingPolynomial2DName>1,0,0,0,2,0</Camera:VignettingPolynomial2DName>"
    + sequence("VignettingPolynomial2D", "0.8,0.8,-0.8")
)
SERIES = sequence("VignettingCenter", 32, 24) + sequence("VignettingPolynomial", -2e-4, -0.001)


@pytest.mark.parametrize(
    ("maker", "attributes", "elements", "expected", "neutral"),
    [
        ("MicaSense", "", SERIES, {"kind": "falloff", "coefficients": [-2e-4, -0.001]}, b">0<"),
        ("Sentera", "", SERIES, {"kind": "falloff", "coefficients": [-0.001, -2e-4]}, b">0<"),
        (
            "DJI",
            DJI,
            "",
            {"kind": "gain", "centre": [32, 24]},
            b'"1" drone-dji:VignettingData="0, 0"',
        ),
        ("Parrot", "", SEQUOIA, {"terms": [[1, 0, 0.8], [0, 0, 0.8], [2, 0, -0.8]]}, b">0,1,0<"),
    ],
)
def test_factory_polynomials(maker, attributes, elements, expected, neutral):
    source = photo(main={271: maker}, attributes=attributes, elements=elements)
    assert json.loads(make.tags(source).factory).items() >= (expected | {"size": [48, 64]}).items()
    result = make.rewritten(source)
    assert neutral in result and not make.tags(result).factory


def test_a_resized_copy_keeps_the_calibrations_scale():
    source = photo({0xA002: 128, 0xA003: 96}, attributes=DJI.replace("2e-4", "2e-5"))
    factory = make.tags(source).factory
    assert json.loads(factory)["size"] == [96, 128] and shading(factory, (48, 64))


def test_utf16_xmp_is_read_and_kept():
    source = make.saved("JPEG", xmp=make.MICASENSE.decode().encode("utf-16"))
    tags = make.tags(make.rewritten(source))
    assert make.tags(source).band == tags.band == "Red edge" and tags.corrected


def profile(curve):
    return bytes(128) + struct.pack(">I4sII", 1, b"gTRC", 144, len(curve)) + curve


def table(light):
    return (
        b"curv" + struct.pack(">4xI", len(light)) + np.rint(light * 65535).astype(">u2").tobytes()
    )


LEVELS = np.linspace(0, 1, 1024)
REC_709 = Transfer(1 / 0.45, 1 / 1.099, 0.099 / 1.099, 1 / 4.5, 0.081)
PARAMETRIC = b"para" + struct.pack(">4xH2x5i", 3, 145636, 59632, 5904, 14564, 5308)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (make.SRGB_PROFILE, "srgb"),
        (icc.linear_profile(grey=True), "linear"),
        (profile(b"curv" + struct.pack(">4xIH", 1, 563)), "gamma:2.199"),
        (profile(table(LEVELS**1.8)), "gamma:1.8"),
        (profile(table(parse_transfer("srgb").decode(LEVELS))), "srgb"),
        (profile(table(1 - LEVELS)), ""),
        (b"short", ""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_icc_curves(data, name):
    assert icc.transfer_name(data) == name


@pytest.mark.parametrize("curve", [PARAMETRIC, table(REC_709.decode(LEVELS))], ids=["para", "curv"])
def test_icc_curves_with_a_toe(curve):
    found = parse_transfer(icc.transfer_name(profile(curve)))
    np.testing.assert_allclose(found.decode(LEVELS), REC_709.decode(LEVELS), atol=0.001)


def test_the_profile_outranks_exif_and_may_span_segments():
    assert make.frames(photo({0xA001: 1}))[0].transfer == "srgb"
    assert make.frames(photo({0xA001: 65535, 40965: {1: "R03"}}))[0].transfer == "gamma:2.2"
    long = profile(table(np.linspace(0, 1, 40000) ** 1.8))
    source = make.saved("JPEG", exif=make.exif({0xA001: 1}), icc_profile=long)
    assert make.frames(source)[0].transfer == "gamma:1.8"
