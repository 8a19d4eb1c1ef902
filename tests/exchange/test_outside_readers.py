"""Programs that we did not write read the LCP, DNG and Hugin exports back."""

import json
import struct
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from exchange.exchange_cases import (
    CENTRED,
    OFF_CENTRE,
    SHAPE,
    lens_profile,
    needs,
    only_file,
    residual_stops,
    run,
    write_dng,
)
from scipy.ndimage import map_coordinates

from vigpipe import exchange
from vigpipe.inference.tones import typical_curve
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.tone import ToneCurve
from vigpipe.optics.transfer import SRGB, parse_transfer

ELLIPTICAL = Radial("off-axis", (0.55,), Geometry(centre_x=0.05, stretch=0.2))
COLOURED = {"colour": ((0.2, 0.0), (0.0, 0.0), (0.05, 0.05))}
RAWTHERAPEE_SETTINGS = """[LensProfile]
LcMode=lcp
LCPFile={path}
UseDistortion=false
UseVignette=true
UseCA=false
[Color Management]
InputProfile=(camera)
OutputProfile=RTv4_sRGB
[RAW Bayer]
Method=fast
Border=0
"""


def rawtherapee_gain(folder, sources, focal_length, aperture):
    (folder / "lens.lcp").write_bytes(only_file(sources, "lcp"))
    (folder / "lens.pp3").write_text(RAWTHERAPEE_SETTINGS.format(path=folder / "lens.lcp"))
    write_dng(folder / "grey.dng", level=8000)
    run(folder, "exiftool", f"-FocalLength={focal_length}", f"-FNumber={aperture}", "grey.dng")
    options = ["-q", "-t", "-b16", "-o", "out.tif", "-p", "lens.pp3"]
    run(folder, "rawtherapee-cli", *options, "-c", "grey.dng")
    return SRGB.decode(tifffile.imread(folder / "out.tif")[..., 1] / 65535) * 65535 / 8000


@needs("rawtherapee-cli", "exiftool")
@pytest.mark.parametrize("shading", [OFF_CENTRE, ELLIPTICAL])
def test_rawtherapee_flattens_the_falloff_with_an_lcp(shading, tmp_path):
    source = lens_profile(shading, raw=True)
    others = [lens_profile(Radial("off-axis", (0.2,)), focal_length=mm, raw=True) for mm in (9, 70)]
    gain = rawtherapee_gain(tmp_path, [source, *others], 24, 4)
    assert residual_stops(gain, source) < 0.03


@needs("rawtherapee-cli", "exiftool")
def test_rawtherapee_takes_the_predicted_curve_at_a_setting_that_was_never_seen(tmp_path):
    def at(mm, number=4.0):
        return lens_profile(Radial("off-axis", (0.7 * (24 / mm) ** 0.6,)), raw=True)

    seen = replace(at(24), predict=lambda wanted: [at(*each).profile for each in wanted])
    assert residual_stops(rawtherapee_gain(tmp_path, [seen], 55, 4), at(55)) < 0.03


@needs("rawtherapee-cli", "exiftool")
def test_a_warning_says_that_rawtherapee_misreads_apertures(tmp_path):
    sources = [
        lens_profile(aperture=8.0),
        lens_profile(Radial("off-axis", (0.3,)), aperture=16.0),  # APEX 8
    ]
    assert residual_stops(rawtherapee_gain(tmp_path, sources, 24, 8), sources[1]) < 0.03
    assert "RawTherapee" in exchange.export(sources, "lcp").notes[0].warnings[0]
    assert not exchange.export(sources[:1], "lcp").notes[0].warnings


@needs("rawtherapee-cli", "exiftool")
def test_rawtherapee_still_corrects_distortion_with_our_lensfun_file(tmp_path, monkeypatch):
    monkeypatch.undo()  # the export must build on the database that RawTherapee reads
    tags = {"make": "Canon", "camera": "Canon EOS 5D Mark III", "crop_factor": 1.0, "raw": True}
    source = lens_profile(lens="EF24-105mm f/4L IS USM", **tags)

    def developed(levels, distortion):
        write_dng(tmp_path / "in.dng", levels, tags)
        exif = "-FocalLength=24", "-FNumber=4", f"-LensModel={source.lens}", "-overwrite_original"
        run(tmp_path, "exiftool", *exif, "in.dng")
        settings = RAWTHERAPEE_SETTINGS.format(path="").replace("LcMode=lcp", "LcMode=lfauto")
        if distortion:
            settings = settings.replace("n=false\nUseVignette=true", "n=true\nUseVignette=false")
        (tmp_path / "lens.pp3").write_text(settings)
        options = ["-q", "-Y", "-t", "-b16", "-o", "out.tif", "-p", "lens.pp3"]
        run(tmp_path, "rawtherapee-cli", *options, "-c", "in.dng")
        return SRGB.decode(tifffile.imread(tmp_path / "out.tif")[..., 1] / 65535) * 65535

    ramp = 4000 + 100 * np.arange(SHAPE[1])
    before = developed(ramp, distortion=True)
    assert np.abs(before - ramp).max() > 200  # two pixels

    folder = tmp_path / ".local/share/lensfun"
    folder.mkdir(parents=True)
    (folder / "ours.xml").write_bytes(only_file([source], "lensfun"))
    assert np.abs(developed(ramp, distortion=True) - before).max() < 5
    assert residual_stops(developed(8000, distortion=False) / 8000, source) < 0.04


@needs("exiftool")
def test_exiftool_reads_an_lcp_with_markup_in_its_names(tmp_path):
    name = '</stCamera:Lens> &amp; "Ø" <!--'
    source = lens_profile(OFF_CENTRE, lens=name, aperture=8.0, raw=True)
    (tmp_path / "lens.lcp").write_bytes(only_file([source], "lcp"))
    (tags,) = json.loads(run(tmp_path, "exiftool", "-j", "-struct", "lens.lcp"))
    (profile,) = tags["CameraProfiles"]
    fields = "Lens", "FocalLength", "ApertureValue", "CameraRawProfile"
    assert [profile[field] for field in fields] == [name, 24, 6, True]

    # Adobe's formula, which RawTherapee only approximates.
    model = profile["PerspectiveModel"]["VignetteModel"]
    y, x = np.indices(SHAPE) + 0.5
    x = (x - model["ImageXCenter"] * SHAPE[1]) / model["FocalLengthX"] / max(SHAPE)
    y = (y - model["ImageYCenter"] * SHAPE[0]) / model["FocalLengthY"] / max(SHAPE)
    light = 1 + sum(model[f"VignetteModelParam{n}"] * (x * x + y * y) ** n for n in (1, 2, 3))
    assert residual_stops(1 / light, source) < 0.02


@needs("nona")
@pytest.mark.parametrize(("transfer", "limit"), [("linear", 0.01), ("srgb", 0.05)])
@pytest.mark.parametrize("shading", [CENTRED, OFF_CENTRE])
def test_hugin_flattens_the_falloff(shading, transfer, limit, tmp_path):
    source = lens_profile(shading, profile={"transfer": transfer}, lens='x"\ni w1 h1 n"other.tif"')
    curve, greys = parse_transfer(transfer), np.array([0.04, 0.18, 0.7])
    stored = curve.encode(source.profile.falloff(SHAPE)[..., None] * greys) * 65535
    tifffile.imwrite(tmp_path / "image.tif", stored.round().astype(np.uint16))
    (tmp_path / "lens.pto").write_bytes(only_file([source], "hugin"))
    run(tmp_path, "nona", "-o", "out", "lens.pto")
    (output,) = tmp_path.glob("out*")
    light = curve.decode(tifffile.imread(output)[..., :3] / 65535)
    assert np.abs(np.log2(light / greys)).max() < limit


@needs("nona")
def test_hugin_flattens_a_falloff_behind_a_tone_curve(tmp_path):
    tone, greys = typical_curve(), np.array([0.04, 0.18, 0.7])
    source = lens_profile(profile={"transfer": "srgb", "tone": tone})
    shown = tone.apply(source.profile.falloff(SHAPE)[..., None] * tone.undo(greys))
    tifffile.imwrite(tmp_path / "image.tif", (SRGB.encode(shown) * 65535).round().astype("u2"))
    (tmp_path / "lens.pto").write_bytes(only_file([source], "hugin"))
    run(tmp_path, "nona", "-o", "out", "lens.pto")
    (output,) = tmp_path.glob("out*")
    light = SRGB.decode(tifffile.imread(output)[..., :3] / 65535)
    assert np.abs(np.log2(light / greys)).max() < 0.05


@pytest.mark.parametrize("shading", [CENTRED, ELLIPTICAL])
def test_an_export_is_in_sensor_light(shading):
    source = lens_profile(shading, profile={"transfer": "srgb", "tone": ToneCurve(contrast=1.4)})
    assert residual_stops(opcode_gain(only_file([source], "dng")) ** 1.4, source) < 0.015


def opcode_gain(data):
    """What the DNG specification makes of a list of one opcode, at each pixel's centre."""
    count, opcode, _, _, size = struct.unpack_from(">5I", data)
    assert (count, size) == (1, len(data) - 20)
    (height, width), (y, x) = SHAPE, np.indices(SHAPE) + 0.5
    if opcode == 3:
        *terms, centre_x, centre_y = struct.unpack(">7d", data[20:])
        farthest = np.hypot(
            max(centre_x, 1 - centre_x) * width, max(centre_y, 1 - centre_y) * height
        )
        radius = np.hypot(x - centre_x * width, y - centre_y * height) / farthest
        return 1 + sum(k * radius ** (2 * n) for n, k in enumerate(terms, 1))
    area = struct.unpack_from(">8I", data, 20)
    assert area[:2] == (0, 0) and area[2] >= height and area[3] >= width
    assert area[4:] == (0, 3, 1, 1)  # three planes, at every row and column
    rows, columns, step_y, step_x, top, left, planes = struct.unpack_from(">2I4dI", data, 52)
    maps = np.frombuffer(data, ">f4", offset=96).reshape(rows, columns, planes).astype(float)
    at = [(y / height - top) / step_y, (x / width - left) / step_x]
    return np.dstack([map_coordinates(maps[..., plane], at, order=1) for plane in range(planes)])


OPCODES = [
    ("FixVignetteRadial", lens_profile(OFF_CENTRE)),
    ("GainMap", lens_profile(ELLIPTICAL)),
    ("GainMap", lens_profile(OFF_CENTRE, profile=COLOURED)),
]


@pytest.mark.parametrize("source", [source for _, source in OPCODES])
def test_dng_opcodes_hold_the_gain(source):
    assert residual_stops(opcode_gain(only_file([source], "dng")), source) < 0.002


@needs("exiftool")
@pytest.mark.parametrize(("name", "source"), OPCODES)
def test_exiftool_puts_the_opcodes_into_a_dng_and_names_them(name, source, tmp_path):
    data = only_file([source], "dng")
    (tmp_path / "lens.opcodes").write_bytes(data)
    write_dng(tmp_path / "grey.dng")
    run(tmp_path, "exiftool", "-n", "-IFD0:OpcodeList3<=lens.opcodes", "grey.dng")
    assert run(tmp_path, "exiftool", "-s3", "-OpcodeList3", "grey.dng").strip() == name
    with tifffile.TiffFile(tmp_path / "grey.dng") as file:
        assert file.pages[0].tags[51022].value == data
