import numpy as np
import pytest
from scenes import SHAPE, bowl, frame

import vigpipe
from vigpipe.optics.saturation import ceiling_of
from vigpipe.optics.transfer import Encoding


def blown(seed, level, falloff=1.2):
    """About a third of it is saturated."""
    light = frame(seed, bowl(falloff)).astype(float)
    return np.minimum(light * level / np.quantile(light, 0.7), level)


def with_hot_pixels(image):
    image[::60, ::80] = 65535
    return image


def less_a_dark_frame(image):
    return image - np.random.default_rng(0).normal(0, 3, image.shape)


@pytest.mark.parametrize(
    ("image", "level"),
    [
        (blown(0, 4094).round().astype("u2"), 4094),
        (blown(1, 15871).round().astype("i2"), 15871),
        (blown(2, 4095).round().astype("u2") * 16, 65520),
        (blown(3, 250).round().astype("u1"), 250),
        (blown(4, 0.93).astype("f4"), 0.93),
        (with_hot_pixels(blown(5, 4000).astype("u2")), 4000),
        (less_a_dark_frame(blown(6, 3900)).astype("u2"), 3900),
    ],
    ids=["12 bits", "signed", "shifted", "8 bits", "floats", "hot pixels", "ragged"],
)
def test_a_pile_of_values_is_the_saturation(image, level):
    assert ceiling_of(image, Encoding()).saturation == pytest.approx(level, rel=1e-3)


def test_each_channel_may_saturate_at_its_own_level():
    planes = blown(0, 4094), blown(0, 3000), frame(0, bowl(1.0), photons=2000)
    saturations = ceiling_of(np.dstack(planes).astype("u2"), Encoding()).saturations
    assert saturations == (4094, 3000, np.inf)


@pytest.mark.parametrize("photons", [3, 30, 200, 3000, 60000])
@pytest.mark.parametrize("corner_stops", [0, 0.3])
@pytest.mark.parametrize("dark", [0, 2000])
def test_an_evenly_lit_background_is_no_saturation(photons, corner_stops, dark):
    light = photons * bowl(corner_stops)
    light[40:60] /= 4
    image = np.random.default_rng(0).poisson(light, SHAPE) + dark
    assert ceiling_of(image.astype("u2"), Encoding()).saturation == 0


@pytest.mark.parametrize(("level", "dtype"), [(4094, "u2"), (16200, "i2"), (4094, "f4")])
def test_blown_pixels_do_not_hide_the_falloff(level, dtype):
    frames = [blown(seed, level).round().astype(dtype) for seed in range(10)]
    profile = vigpipe.estimate(frames, black_level=0, overlaps=False)
    assert profile.corner_stops == pytest.approx(1.2, abs=0.2)
    assert profile.white_level == level


def test_a_level_that_other_frames_pass_is_not_white():
    frames = [blown(seed, 3000).astype("u2") for seed in range(3)] + [frame(3, bowl(1.2))]
    assert vigpipe.estimate(frames, overlaps=False).white_level is None
