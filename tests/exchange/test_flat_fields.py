"""Flat fields are written exactly, and read only if they can be divided by."""

import io

import numpy as np
import pytest
import pyvips
from exchange.exchange_cases import OFF_CENTRE, SHAPE, lens_profile, only_file, residual_stops
from PIL import Image

from vigpipe.calibration import flat_light
from vigpipe.errors import VigpipeError
from vigpipe.optics.transfer import SRGB, Encoding

SOURCE = lens_profile(OFF_CENTRE)
LIGHT = SOURCE.profile.falloff(SHAPE)


def read(pixels, encoding):
    """V, and how many of its pixels were filled in."""
    light = flat_light.to_light(pixels, encoding)
    filled = flat_light.fill_defects(light)
    return flat_light.normalised(light).squeeze(), filled


def test_pillow_reads_a_grey_flat():
    with Image.open(io.BytesIO(only_file([SOURCE], "flat"))) as image:
        assert residual_stops(1 / np.asarray(image), SOURCE) < 1e-4


def test_libvips_reads_a_colour_flat():
    source = lens_profile(OFF_CENTRE, profile={"colour": ((0.2, 0), (0, 0), (0.05, 0.05))})
    light = pyvips.Image.new_from_buffer(only_file([source], "flat"), "").numpy()
    assert residual_stops(1 / light, source) < 1e-4


@pytest.mark.parametrize(
    ("pixels", "encoding"),
    [
        (LIGHT * 37.5, Encoding()),
        (LIGHT * 1e-3, Encoding()),
        ((LIGHT * 3000 + 500).round().astype(np.uint16), Encoding(black_level=500)),
        ((SRGB.encode(LIGHT * 0.5) * 65535).astype(np.uint16), Encoding("srgb")),
        (LIGHT[..., None] * [0.9, 0.5, 0.2], Encoding()),
        (np.dstack([LIGHT * 0.5, np.zeros(SHAPE)]), Encoding(alpha=True)),
    ],
)
def test_a_flat_is_made_linear_and_normalised(pixels, encoding):
    assert residual_stops(1 / read(pixels, encoding)[0], SOURCE) < 0.002


def test_a_hot_pixel_is_not_the_peak():
    pixels = LIGHT.copy()
    pixels[5, 5] = 20
    light = read(pixels, Encoding())[0]
    assert light.max() == 1
    assert light[6:] == pytest.approx(LIGHT[6:], rel=1e-3)


def test_a_bright_speck_is_not_the_peak():
    pixels = LIGHT.copy()
    pixels[:5, :5] = 8
    assert read(pixels, Encoding())[0][6:] == pytest.approx(LIGHT[6:], rel=1e-3)


def test_a_black_edge_at_an_unknown_offset_is_filled_in():
    pixels = LIGHT * 3000 + 100
    pixels[:4] = 100
    assert read(pixels, Encoding())[0].min() > LIGHT.min()


@pytest.mark.parametrize("value", [0, -1, 90, 130, np.nan, np.inf])
def test_a_pixel_that_cannot_be_divided_by_takes_its_neighbours_value(value):
    pixels = LIGHT * 1000 + 100
    pixels[7, 11] = value
    light, filled = read(pixels, Encoding(black_level=100))
    assert filled == 1 and light == pytest.approx(LIGHT, rel=0.05)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.minimum(LIGHT * 400, 255).astype(np.uint8), "blown"),
        (np.minimum(LIGHT * 7000, 4094).astype(np.uint16), "blown"),
        (1 / LIGHT, "as a gain does"),
        (np.ones((2, 8, 8, 3)), "one image"),
        (np.ones((0, 8)), "one image"),
        (np.eye(8), "88% of its pixels are black"),
    ],
)
def test_other_refusals(pixels, message):
    with pytest.raises(VigpipeError, match=message):
        read(pixels, Encoding())
