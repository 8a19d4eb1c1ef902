"""lensfun itself loads our XML, and corrects what the profile would."""

import lensfunpy
import numpy as np
import pytest
from exchange.exchange_cases import (
    CENTRED,
    OFF_CENTRE,
    TAGS,
    lens_profile,
    only_file,
    residual_stops,
)

from vigpipe import exchange
from vigpipe.exchange import lensfun_files
from vigpipe.optics.falloff import Radial

SHAPE = (600, 900)  # lensfun's corner is half a pixel from ours, which shows in small frames
CANON = {"make": "Canon", "camera": "Canon EOS 5D Mark III", "crop_factor": 1.0}
SMALL_CANON = {"make": "Canon", "camera": "Canon EOS 7D", "crop_factor": 1.6}
NIKON = {"make": "NIKON CORPORATION", "camera": "NIKON D700", "crop_factor": 1.0}


@pytest.fixture(scope="module")
def stock():
    return lensfunpy.Database(load_common=False)


def load(profiles, *, stock=False):
    xml = only_file(profiles, "lensfun").decode()
    return lensfunpy.Database(xml=xml, load_common=False, load_bundled=stock)


def gain(database, source, distance=1000.0):
    camera, lens = chosen(database, vars(source), source.lens)
    modifier = lensfunpy.Modifier(lens, camera.crop_factor, *source.shape[::-1])
    modifier.initialize(source.focal_length, source.aperture, distance, pixel_format=np.float32)
    image = np.ones((*source.shape, 3), np.float32)
    assert modifier.apply_color_modification(image)
    return image


@pytest.mark.parametrize("shape", [SHAPE, SHAPE[::-1], (600, 800)])
@pytest.mark.parametrize("shading", [CENTRED, OFF_CENTRE, Radial("variable-cone", (0.5, 0.03))])
def test_lensfun_flattens_the_falloff(shading, shape):
    source = lens_profile(shading, shape=shape)
    assert source.profile.corner_stops > 0.6
    assert residual_stops(gain(load([source]), source), source) < 0.02


@pytest.mark.parametrize("distance", [1.0, 3.0, 1000.0])
def test_each_setting_of_a_zoom_keeps_its_curve_at_any_focus(distance):
    settings = [(0.7, 24.0, 4.0), (0.5, 24.0, 8.0), (0.55, 28.0, 4.0), (0.3, 70.0, 4.0)]
    sources = [
        lens_profile(Radial("off-axis", (tangent,)), shape=SHAPE, focal_length=mm, aperture=number)
        for tangent, mm, number in settings
    ]
    database = load(sources)
    for source in sources:
        assert residual_stops(gain(database, source, distance), source) < 0.02


def test_the_note_gives_the_error_that_lensfun_makes():
    # One centre has to serve both.
    sources = [lens_profile(shape=SHAPE), lens_profile(OFF_CENTRE, shape=SHAPE, aperture=8.0)]
    database = load(sources)
    for source, note in zip(sources, exchange.export(sources, "lensfun").notes, strict=True):
        assert note.error_stops.worst > 0.05
        left = residual_stops(gain(database, source), source)
        assert left == pytest.approx(note.error_stops.worst, abs=0.01)


def chosen(database, camera, lens):
    """As RawTherapee and darktable choose."""
    body = database.find_cameras(camera["make"], camera["camera"], loose_search=True)[0]
    return body, database.find_lenses(body, lens=lens)[0]


def bending(database, camera, lens):
    """Where each colour of each pixel is read from, in a frame of 60 × 90, apart from any zoom."""
    body, entry = chosen(database, camera, lens)
    modifier = lensfunpy.Modifier(entry, body.crop_factor, 90, 60)
    modifier.initialize(24, 4, scale=0)
    return modifier.apply_subpixel_geometry_distortion()


@pytest.mark.parametrize(
    ("camera", "lens"),
    [
        (CANON, "EF24-105mm f/4L IS USM"),
        (SMALL_CANON, "EF24-105mm f/4L IS USM"),  # which has an entry for each sensor size
        (SMALL_CANON, "EF24-70mm f/2.8L II USM"),  # which has one for the larger sensor alone
        (NIKON, "14-24mm f/2.8"),  # a name that lensfun can only guess at
    ],
)
def test_an_installed_export_gives_our_vignetting_with_lensfuns_distortion(camera, lens, stock):
    source = lens_profile(shape=SHAPE, lens=lens, **camera)
    ours = load([source], stock=True)
    before, after = (bending(each, camera, lens) for each in (stock, ours))
    assert np.abs(before[..., 1, 0] - np.arange(90)).max() > 0.1
    assert np.abs(after - before).max() < 0.02
    assert residual_stops(gain(ours, source), source) < 0.02


def test_an_export_leaves_other_lenses_and_larger_sensors_as_they_were(stock):
    names = "EF24-70mm f/2.8L II USM", "Pinhole 3"
    ours = load([lens_profile(lens=name, **SMALL_CANON) for name in names], stock=True)
    for camera, lens in (CANON, names[0]), (SMALL_CANON, "EF24-105mm f/4L IS USM"):
        assert np.array_equal(bending(ours, camera, lens), bending(stock, camera, lens))
        assert (
            chosen(ours, camera, lens)[1].crop_factor == chosen(stock, camera, lens)[1].crop_factor
        )
    source = lens_profile(lens=names[0], **CANON)
    assert np.array_equal(gain(ours, source), gain(stock, source))
    assert chosen(ours, SMALL_CANON, "Pinhole 3")[1].maker == "vigpipe"


def test_without_lensfuns_database_an_export_stands_back_and_says_so(stock, monkeypatch):
    monkeypatch.setattr(lensfun_files, "installed_files", list)
    source = lens_profile(lens="EF24-105mm f/4L IS USM", **CANON)
    ours = load([source], stock=True)
    assert np.array_equal(bending(ours, CANON, source.lens), bending(stock, CANON, source.lens))
    assert "vigpipe[lensfun]" in exchange.export([source], "lensfun").notes[0].warnings[0]


def test_two_bodies_with_one_lens_share_its_entry():
    sources = [
        lens_profile(shape=SHAPE, camera=name, profile={"image_count": count})
        for name, count in (("Acme One", 3), ("Acme Two", 9))
    ]
    database = load(sources)
    assert all(residual_stops(gain(database, each), each) < 0.02 for each in sources)
    first, second = exchange.export(sources, "lensfun").notes
    assert "Acme Two" in first.warnings[0] and not second.warnings


@pytest.mark.parametrize(("mm", "number"), [(24, 11), (33, 4.2), (70, 7.1), (61, 2.8)])
def test_a_setting_that_was_never_seen_gets_the_predicted_curve(mm, number, zoom_xml):
    unseen = lens_profile(zoom_curve(mm, number), shape=SHAPE, focal_length=mm, aperture=number)
    database = lensfunpy.Database(xml=zoom_xml, load_common=False, load_bundled=False)
    assert residual_stops(gain(database, unseen), unseen) < 0.06


def zoom_curve(mm, number):
    return Radial("off-axis", (0.75 * (24 / mm) ** 0.3 * (2.8 / number) ** 0.3,))


@pytest.fixture(scope="module")
def zoom_xml():
    def predict(wanted):
        return [lens_profile(zoom_curve(*each)).profile for each in wanted]

    seen = lens_profile(zoom_curve(24, 2.8), shape=SHAPE, aperture=2.8, predict=predict)
    return only_file([seen], "lensfun").decode()


def test_markup_in_names_reaches_lensfun_as_text():
    name = "</model><b a='1'> &amp; \"Ø\" ]]> ?>"
    database = load([lens_profile(lens=name, band="?><x>")])
    assert [lens.model for lens in database.lenses] == [name]
    assert [camera.model for camera in database.cameras] == [TAGS["camera"]]
