"""Values are read as they were encoded, and the tags of a corrected file are true of its values."""

import json
import re
import struct
from io import BytesIO

import numpy as np
import pytest
import tifffile
from formats import specimens as make
from formats.specimens import darker, frames, planes, rewritten, scene
from PIL import Image

from vigpipe.errors import ImageError
from vigpipe.io.files import formats
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.formats.tiff import stacks
from vigpipe.io.files.tags import xmp

GREY = scene((48, 64))
RAMP = np.arange(256, dtype="u2")


def written(data, change, name="a.tif", **choices):
    target = BytesIO()
    assert formats.rewrite(BytesIO(data), name, target, change, WriteOptions(**choices))
    return target.getvalue()


def tripled(index, pixels):
    return pixels * np.float32(3)


def gdal(*items):
    listed = "".join(
        f'<Item name="{role.upper()}" sample="{sample}" role="{role}">{text}</Item>'
        for sample, role, text in items
    )
    return 42112, "s", 0, f"<GDALMetadata>{listed}</GDALMetadata>"


@pytest.mark.parametrize(
    ("text", "dtype", "values"),
    [
        ("-9999", "i2", (-9999,)),
        (" 6.5535e+04 ", "u2", (65535,)),
        ("-9999", "u2", ()),
        ("nan", "f4", ()),
        ("-3.40282e+38", "f4", (float(np.finfo("f4").min),)),
        ("-99,9", "f4", (float(np.float32(-99.9)),)),
        ("none", "u1", ()),
    ],
)
def test_no_data_values(text, dtype, values):
    (frame,) = frames(make.tiff(GREY.astype(dtype), extratags=[(42113, "s", 0, text)]))
    assert frame.no_data == values


def test_pixels_under_a_mask_are_hidden_and_come_back():
    source, valid = BytesIO(), np.indices(GREY.shape)[1] > 20
    with tifffile.TiffWriter(source) as tiff:
        tiff.write(GREY, metadata=None)
        tiff.write(valid, subfiletype=4, photometric="mask", metadata=None)
    source = source.getvalue()
    assert frames(source)[0].no_data == (0,)
    np.testing.assert_array_equal(planes(source)[0], GREY * valid)
    result = tifffile.imread(BytesIO(rewritten(source)), key=0)
    np.testing.assert_array_equal(result, np.where(valid, darker(GREY), GREY))


def test_gdal_tells_each_bands_name_units_and_zero():
    told = gdal(
        *((i, "description", name) for i, name in enumerate(["NIR", "Red", "Surface"])),
        *((1, "scale", "0.5"), (1, "offset", "-10"), (2, "unittype", "K")),
    )
    source = make.tiff(scene(), photometric="rgb", extratags=[told])
    nir, red, surface = frames(source)
    assert (nir.tags.band, nir.shape, nir.black_level, red.black_level) == (
        "NIR",
        (48, 64),
        None,
        20,
    )
    assert "thermal" in surface.keep_because and not nir.keep_because and red.channel == 1
    assert frames(written(source, make.darken, subtract_black=True))[1].black_level is None


@pytest.mark.parametrize(
    "palette",
    [[RAMP * 257] * 3, [RAMP] * 3, [0 * RAMP, RAMP * 256, 0 * RAMP], [(255 - RAMP) * 257] * 3],
    ids=["grey", "8-bit entries", "a green tint", "reversed"],
)
def test_a_grey_or_tinted_palette_is_grey(palette):
    palette = np.array(palette)
    indices = 255 - GREY if palette[1, 0] else GREY
    source = make.tiff(indices, photometric="palette", colormap=palette, metadata=None)
    assert not frames(source)[0].keep_because
    np.testing.assert_array_equal(planes(source)[0], GREY)
    np.testing.assert_array_equal(planes(rewritten(source))[0], darker(GREY))


def test_a_png_with_a_grey_palette_is_grey():
    source = make.saved("PNG", Image.fromarray(GREY).convert("P"))
    assert frames(source)[0].shape == GREY.shape
    np.testing.assert_array_equal(make.opened(rewritten(source)), darker(GREY))


def test_stains_that_tifffile_calls_rgb_are_bands():
    stains = np.moveaxis(scene(), 2, 0)
    source = make.tiff(stains, photometric="rgb", planarconfig="separate", metadata={"axes": "CYX"})
    assert [(each.shape, each.channel) for each in frames(source)] == [
        ((48, 64), i) for i in range(3)
    ]


def test_channels_and_objectives_in_microscopes_tags():
    props = '<prop id="_IllumSetting_" value="Cy5 &amp; IR"/><prop id="_MagSetting_" value="20X"/>'
    tags = make.tags(make.tiff(GREY, description=f"<MetaData>{props}</MetaData>", metadata=None))
    assert (tags.band, tags.objective, tags.microscope) == ("Cy5 & IR", "20X", True)
    source = BytesIO()
    with tifffile.TiffWriter(source) as tiff:
        for name in "DAPI", "FITC", "DAPI":
            told = 51123, "s", 0, json.dumps({"Channel": name})
            tiff.write(GREY, metadata=None, extratags=[told])
    found = [(each.tags.band, each.channel) for each in frames(source.getvalue())]
    assert found == [("DAPI", 0), ("FITC", 1), ("DAPI", 0)]


MANIFEST = b"\0\0\0\x40jumb\0\0\0\x1ejumdc2pa" + b"signature" * 4
LINK = make.xmp('dcterms:provenance="self#jumbf=/c2pa/urn:uuid:1"')
OTHER_BOX = make.segment(0xEB, b"JP\0\2\0\0\0\1 another box")


def signed(format):
    if format == "JPEG":
        parts = (b"JP\0\1\0\0\0\1" + MANIFEST, b"JP\0\1\0\0\0\2" + MANIFEST[:8] + b"signature")
        boxes = (make.segment(0xEB, part) for part in parts)
        return make.with_segments(make.saved("JPEG", xmp=LINK), *boxes, OTHER_BOX)
    if format == "PNG":
        return make.with_chunks(make.saved("PNG"), make.chunk(b"caBX", MANIFEST))
    if format == "WebP":
        body = make.saved("WEBP")[8:] + b"C2PA" + struct.pack("<I", len(MANIFEST)) + MANIFEST
        return b"RIFF" + struct.pack("<I", len(body)) + body
    if format == "TIFF":
        return make.tiff(GREY, extratags=[(52545, 7, len(MANIFEST), MANIFEST)])
    plain = make.camera_tiff(GREY)  # with the manifest in a directory of its own
    last = make.directory({52545: (7, len(MANIFEST), MANIFEST)}, len(plain))
    end = stacks.chain(BytesIO(plain))[0]
    at = end.offset + 2 + 12 * len(end.entries)
    return plain[:at] + struct.pack("<I", len(plain)) + plain[at + 4 :] + last


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WebP", "TIFF", "TIFF stack"])
def test_a_c2pa_manifest_is_dropped_and_that_is_told(format):
    source = signed(format)
    result = rewritten(source)
    assert "C2PA" in frames(source)[0].caveat and not frames(result)[0].caveat
    assert b"c2pa" not in result and b"signature" not in result
    assert (OTHER_BOX in result) == (format == "JPEG")
    assert make.error(planes(result)[0], darker(planes(source)[0])) < 2


def band(scale_tags):
    packet = make.xmp(elements="<Camera:BandName>NIR</Camera:BandName>" + scale_tags)
    tags = [(700, 1, len(packet), packet), (50714, "H", 4, (4800,) * 4)]
    return make.tiff(scene((48, 64), "uint16"), extratags=tags, metadata=None)


def radiance(data, name):
    """As MicaSense and OpenDroneMap have it, for a gain and an exposure of 1."""
    page = tifffile.TiffFile(BytesIO(data)).pages.first
    light = page.asarray() - np.mean(page.tags[50714].value)
    return xmp.number(page.tags[700].value, name) * light / 2.0**page.bitspersample


@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize("subtract_black", [False, True])
@pytest.mark.parametrize("name", ["RadiometricCalibration", "SensorGainAdjustment"])
def test_a_band_that_would_overflow_keeps_its_radiance(name, subtract_black, as_float):
    def brighten(index, pixels):
        return (pixels - np.float32(4800)) * 3 + 4800 * (not subtract_black)

    source = band(make.sequence(name, 1.5e-4, "7e-8"))
    assert frames(source)[0].scalable and not frames(band(""))[0].scalable
    result = written(source, brighten, as_float=as_float, subtract_black=subtract_black)
    assert frames(result)[0].dtype == ("float32" if as_float else "uint16") and b"7e-8" in result
    np.testing.assert_allclose(radiance(result, name), 3 * radiance(source, name), rtol=1e-4)


STACK = np.stack([GREY, GREY // 2, GREY // 3, GREY // 4]).reshape(2, 2, 48, 64)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"compression": "zlib", "predictor": True, "tile": (16, 16), "byteorder": ">"},
        {"bigtiff": True},
    ],
    ids=str,
)
def test_a_whole_stack_becomes_float32(options):
    source = make.tiff(STACK, **options)
    result = written(
        source, lambda i, pixels: tripled(i, pixels) if i == 2 else None, as_float=True
    )
    expected = STACK * np.array([[1, 1], [3, 1]], "f4")[..., None, None]
    np.testing.assert_array_equal(tifffile.imread(BytesIO(result)), expected, strict=True)
    np.testing.assert_array_equal(planes(result), expected.reshape(4, 48, 64))
    assert not re.search(
        r'Type="uint8"', tifffile.TiffFile(BytesIO(result)).pages.first.description
    )


def test_pyramid_levels_become_float32_too():
    source = BytesIO()
    with tifffile.TiffWriter(source) as tiff:
        tiff.write(scene(), subifds=2, compression="jpeg")
        for step in 2, 4:
            tiff.write(scene()[::step, ::step], subfiletype=1, compression="jpeg")
    result = written(source.getvalue(), tripled, as_float=True)
    levels = [each.asarray() for each in tifffile.TiffFile(BytesIO(result)).series[0].levels]
    assert [level.mean() for level in levels] == pytest.approx([3 * scene().mean()] * 3, rel=0.01)


@pytest.mark.parametrize("format", ["PNG", "JPEG", "WEBP"])
def test_other_formats_become_a_float32_tiff_with_their_tags(format):
    source = make.tagged(format)
    result = written(source, tripled, "a.png", as_float=True)
    np.testing.assert_array_equal(tifffile.imread(BytesIO(result)), 3.0 * planes(source)[0])
    assert (make.tags(result).lens, make.tags(result).corrected) == (make.LENS, True)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((9, 4, 5), {}),
        ((9, 4, 5), {"imagej": True, "truncate": True}),
        ((3, 4, 5, 3), {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
    ids=["pages", "planes under one directory", "bands"],
)
def test_the_limit_on_frames_in_a_tiff(monkeypatch, shape, options):
    source = make.tiff(np.ones(shape, "u1"), **options)
    monkeypatch.setattr(stacks, "MOST_FRAMES", 9)
    assert len(frames(source)) == 9
    monkeypatch.setattr(stacks, "MOST_FRAMES", 8)
    with pytest.raises(ImageError, match="limit of 8 frames in one TIFF"):
        frames(source)
