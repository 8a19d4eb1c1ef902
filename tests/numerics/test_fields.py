from functools import partial

import numpy as np
import pytest
from scenes import SHAPE, bowl, error_stops, frame, offsets
from scipy.ndimage import gaussian_filter

import vigpipe

X, Y = offsets()
estimate = partial(vigpipe.estimate, overlaps=False)
UNEVEN = bowl(1.0, centre=(0.1, 0.1)) * np.exp2(0.15 * np.sin(5 * X) * np.cos(5 * Y))


def sparse_frame(seed, background):
    rng, objects = np.random.default_rng(seed), np.zeros(SHAPE)
    objects[tuple(rng.integers(side, size=25) for side in SHAPE)] = rng.lognormal(12, 0.3, 25)
    light = rng.poisson((gaussian_filter(objects, 1.5) + background) * bowl(1.2))
    return (light + rng.normal(500, 3, SHAPE)).astype(np.uint16)


def test_auto_takes_a_field_only_when_no_radial_model_fits():
    frames = [frame(seed, UNEVEN) for seed in range(30)]
    uneven, radial = (estimate(frames, model=model) for model in ("auto", "spline"))
    assert uneven.model == "field"
    assert error_stops(uneven, UNEVEN) < 0.6 * error_stops(radial, UNEVEN)
    assert estimate([frame(seed, bowl(1.0)) for seed in range(30)]).model != "field"


@pytest.mark.parametrize(("dark", "given"), [(600, None), (600, 600), (0, None)])
def test_dark_level_is_estimated_or_given(dark, given):
    frames = [frame(seed, UNEVEN, photons=[3000, 40000][seed % 2], dark=dark) for seed in range(30)]
    profile = estimate(frames, model="field", black_level=given)
    assert profile.black_level == pytest.approx(dark, abs=120)
    assert error_stops(profile, UNEVEN) < 0.035


def test_stray_light_is_told_from_fall_off():
    """As on a slide: empty tiles show mostly what is added, and tissue what is multiplied."""
    stray = 500 + 300 * np.exp(-((X - 0.6) ** 2 + Y**2) / 0.2)
    empty = [
        np.random.default_rng(n).poisson(400 * bowl(1.0) + stray).astype("u2") for n in range(15)
    ]
    tissue = [frame(seed, bowl(1.0), dark=stray) for seed in range(15)]
    profile = estimate(empty + tissue, model="field")
    before, after = (
        np.log2(gaussian_filter(1.0 * each, 5)).std()
        for each in (empty[0], vigpipe.correct(empty[0], profile))
    )
    assert after < before / 2
    assert error_stops(profile, bowl(1.0)) < 0.04


@pytest.mark.parametrize("background", [0, 200])
def test_sparse_fluorescence(background):
    profile = estimate([sparse_frame(seed, background) for seed in range(40)], model="field")
    assert profile.black_level == pytest.approx(500, abs=40)
    assert error_stops(profile, bowl(1.2)) < 0.07


def test_twelve_bit_data_keeps_its_white_level():
    frames = [np.minimum(frame(seed, bowl(1.0), photons=11000), 4095) for seed in range(12)]
    profile = estimate(frames)
    assert error_stops(profile, bowl(1.0)) < 0.04
    assert max(vigpipe.correct(each, profile).max() for each in frames) == 4095
