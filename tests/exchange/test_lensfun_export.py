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
from vigpipe.optics.falloff import Radial

SHAPE = (600, 900)  # lensfun's corner is half a pixel from ours, which shows in small frames
CANON = {"make": "Canon", "camera": "Canon EOS 5D Mark III", "crop_factor": 1.0}


def load(profiles, *, stock=False):
    xml = only_file(profiles, "lensfun").decode()
    return lensfunpy.Database(xml=xml, load_common=False, load_bundled=stock)


def gain(database, source, distance=1000.0):
    (camera,) = database.find_cameras(source.make, source.camera)
    (lens,) = database.find_lenses(camera, lens=source.lens)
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


def test_installing_adds_to_the_stock_database_and_replaces_nothing():
    def offered(database):
        camera = database.find_cameras(CANON["make"], CANON["camera"])[0]
        lenses = database.find_lenses(camera)
        return {(lens.maker, lens.model, len(lens.calib_distortion)) for lens in lenses}

    name = "Canon EF 24-105mm f/4L IS USM"
    before = offered(lensfunpy.Database(load_common=False))
    assert any(model == name for _, model, _ in before)
    after = offered(load([lens_profile(lens=name, **CANON)], stock=True))
    assert after == before | {("vigpipe", name, 0)}


def test_markup_in_names_reaches_lensfun_as_text():
    name = "</model><b a='1'> &amp; \"Ø\" ]]> ?>"
    database = load([lens_profile(lens=name, band="?><x>")])
    assert [lens.model for lens in database.lenses] == [name]
    assert [camera.model for camera in database.cameras] == [TAGS["camera"]]
