"""A lensfun database gives an image's fall-off, or the reason why it cannot."""

import random
import select
import socket
from pathlib import Path

import lensfunpy
import numpy as np
import pytest
from exchange.exchange_cases import OFF_CENTRE, SHAPE, TAGS, lens_profile, only_file, residual_stops

from vigpipe.errors import NoEstimateError, VigpipeError
from vigpipe.exchange import lensfun
from vigpipe.exchange.lens import spelling
from vigpipe.optics.geometry import Grid

XML = """<lensdatabase version="1">
<camera><maker>Acme</maker><model>One</model><mount>A</mount><cropfactor>1.5</cropfactor></camera>
<lens><maker>Acme</maker><model>Zoom 24-70mm f/2.8</model><mount>A</mount>
<cropfactor>1.5</cropfactor><calibration>
<vignetting model="pa" focal="24" aperture="4" distance="1000" k1="-0.4"/>
<vignetting model="pa" focal="24" aperture="4" distance="0.5" k1="-0.1"/>
<vignetting model="pa" focal="24" aperture="16" distance="1000" k1="-0.2"/>
<vignetting model="pa" focal="54" aperture="4" distance="1000" k1="-0.3"/>
</calibration></lens></lensdatabase>"""
UNTAGGED = {name: type(value)() for name, value in TAGS.items()}


def shading(xml=XML, **tags):
    data = xml.encode() if isinstance(xml, str) else xml
    return lensfun.read(data).shading(**TAGS | {"aspect": 1.5} | tags)


@pytest.mark.parametrize(
    ("tags", "k1"),
    [
        ({}, -0.4),
        ({"aperture": 8}, -0.3),
        ({"focus_distance": 0.7}, -0.1),
        ({"focus_distance": 1.5}, -0.4),
        ({"focal_length": 36}, -0.35),
        ({"crop_factor": 0}, -0.4),
        ({"camera": "Two", "crop_factor": 3}, -0.1),
        ({"lens": "ZOOM 24 - 70 mm 1:2,8"}, -0.4),
        ({"aspect": 2 / 3}, -0.4),
    ],
)
def test_settings_are_interpolated_and_scaled_to_the_sensor(tags, k1):
    assert shading(**tags).parameters == pytest.approx((k1, 0, 0))


@pytest.mark.parametrize(
    ("tags", "reason"),
    [
        ({"lens": "Zoom 24-70mm f/2.8 II"}, "no lens 'Zoom 24-70mm f/2.8 II'"),
        ({"lens": ""}, "the lens is unknown"),
        ({"focal_length": 70}, "no calibration near 70 mm"),
        ({"aperture": 2}, "no calibration near 24 mm and f/2"),
        ({"aperture": 0}, "an unknown aperture"),
        ({"crop_factor": 1}, "does not reach the corners"),
        ({"camera": "Two", "crop_factor": 0}, "crop factor is unknown"),
        ({"aspect": 2.5}, "cropped"),
    ],
)
def test_an_image_that_does_not_fit_is_refused_with_the_reason(tags, reason):
    with pytest.raises(NoEstimateError, match=reason):
        shading(**tags)


@pytest.mark.parametrize("tags", [TAGS, UNTAGGED, TAGS | {"lens": "<50mm> & f/1.8"}])
def test_our_own_export_comes_back(tags):
    source = lens_profile(OFF_CENTRE, **tags)
    found = shading(only_file([source], "lensfun"), **tags)
    assert residual_stops(np.exp2(found.stops(Grid.of_pixels(SHAPE))), source) < 0.01


def test_a_band_keeps_its_curve_to_itself():
    data = only_file([lens_profile(band="Red edge")], "lensfun")
    assert shading(data, band="red-edge").parameters[0] < -0.5
    with pytest.raises(NoEstimateError, match="band 'Red edge', not 'NIR'"):
        shading(data, band="NIR")


def test_a_stock_lens_is_read_as_lensfun_reads_it():
    stock = (Path(lensfunpy.__file__).parent / "db_files" / "slr-canon.xml").read_bytes()
    tags = {"make": "Canon", "camera": "Canon EOS 7D", "lens": "EF24-105mm f/4L IS USM"}
    ours = shading(stock, crop_factor=0, **tags).stops(Grid.of_pixels((400, 600)))

    database = lensfunpy.Database(xml=stock.decode(), load_common=False, load_bundled=False)
    camera = database.find_cameras(tags["make"], tags["camera"])[0]
    lens = next(
        lens for lens in database.find_lenses(camera, lens=tags["lens"]) if lens.calib_vignetting
    )
    modifier = lensfunpy.Modifier(lens, camera.crop_factor, 600, 400)
    modifier.initialize(24, 4, 1000, pixel_format=np.float32)
    gain = np.ones((400, 600, 3), np.float32)
    modifier.apply_color_modification(gain)
    assert ours.max() > 0.3
    assert np.abs(np.log2(gain[..., 0]) - ours).max() < 0.01


@pytest.mark.parametrize(
    ("one", "other"),
    [("DA* 55mm", "DA 55mm"), ("50mm f/1.8", "50mm f/18"), ("10-20mm", "1-2mm"), ("1 8", "18")],
)
def test_different_lenses_are_spelt_differently(one, other):
    assert spelling(one) != spelling(other)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_marks(encoding):
    assert shading(XML.encode(encoding)) == shading()


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        ("", "not well formed"),
        (XML[:-20], "not well formed"),
        ("<html/>", "not a lensfun database"),
        (XML.replace("-0.4", "nan"), "needs a number for k1, not 'nan'"),
        (XML.replace('focal="54"', 'focal="0"'), "needs focal above zero"),
        (XML.replace("-0.4", "-1.4"), "next to no light"),
        ('<!DOCTYPE a [<!ENTITY e "Acme">]>' + XML.replace("Acme", "&e;"), "entities"),
    ],
)
def test_bad_files_are_refused(xml, message):
    with pytest.raises(VigpipeError, match=message):
        shading(xml)


def test_nothing_that_the_xml_points_at_is_opened(tmp_path):
    (tmp_path / "maker").write_text("Acme")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/lensfun.dtd"
        assert shading(f'<!DOCTYPE lensdatabase SYSTEM "{url}">{XML}') == shading()
        for target in (url, (tmp_path / "maker").as_uri()):
            with pytest.raises(VigpipeError, match="entities"):
                shading(f'<!DOCTYPE a [<!ENTITY e SYSTEM "{target}">]>{XML.replace("Acme", "&e;")}')
        assert not select.select([server], [], [], 0)[0]


def test_damaged_files_are_read_or_refused_in_one_line():
    generator = random.Random(0)
    whole = [XML.encode(), only_file([lens_profile(OFF_CENTRE, band="Red")], "lensfun")]
    for _ in range(1500):
        data = bytearray(generator.choice(whole))
        data[generator.randrange(len(data))] = generator.choice(b'09e-.:" \n<x\xff')
        try:
            assert np.isfinite(shading(bytes(data)).parameters).all()
        except VigpipeError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("Acme AF-S 18-55mm f/3.5-5.6G VR II", 0.3),
        ("AF-S Zoom 18-55mm F3.5-5.6G ED VR", 0.2),
        ("35.0 mm f/1.8", 0.4),
        ("18.0-55.0 mm f/3.5-5.6", "could be"),
        ("AF-S 18-55mm f/3.5-5.6G", "has no lens"),
        ("Other AF-S 18-55mm f/3.5-5.6G VR", "has no lens"),
    ],
)
def test_a_name_in_other_words(name, outcome):
    models = {
        "Acme AF-S 18-55mm f/3.5-5.6G VR 154": 0.2,
        "Acme AF-S VR 18-55mm f/3.5-5.6G II": 0.3,
        "Acme AF-S DX 35mm f/1.8G": 0.4,
    }
    common = "<maker>Acme</maker><mount>A</mount><cropfactor>1.5</cropfactor>"
    lenses = "".join(
        f'<lens><model>{model}</model>{common}<calibration><vignetting model="pa" focal="35" '
        f'aperture="4" k1="-{k}"/></calibration></lens>'
        for model, k in models.items()
    )
    data = f"<lensdatabase><camera><model>One</model>{common}</camera>{lenses}</lensdatabase>"
    tags = {"make": "Acme", "camera": "One", "lens": name, "focal_length": 35, "aperture": 4}
    database = lensfun.read(data.encode())
    if isinstance(outcome, str):
        with pytest.raises(NoEstimateError, match=outcome):
            database.shading(**tags, crop_factor=0, aspect=1.5)
    else:
        assert database.shading(**tags, crop_factor=0, aspect=1.5).parameters[0] == -outcome
