"""A maker's polynomial gives the curve that the maker's formula gives, pixel for pixel."""

import json

import numpy as np
import pytest

from vigpipe.errors import NoEstimateError
from vigpipe.exchange import factory
from vigpipe.optics.geometry import Grid

SHAPE = (96, 128)
Y, X = np.indices(SHAPE)
DISTANCE = np.hypot(X - 70, Y - 45)
RADIAL = {"kind": "falloff", "size": SHAPE, "centre": [70, 45], "coefficients": [-1e-3, -4e-5]}
TERMS = [[0, 0, 0.6], [1, 0, 0.9], [2, 0, -0.85], [0, 1, 0.5], [0, 2, -0.55], [1, 1, 0.02]]


def light(calibration, shape=SHAPE):
    return np.exp2(-factory.shading(json.dumps(calibration), shape).stops(Grid.of_pixels(shape)))


def test_micasense_stores_falloff():
    assert light(RADIAL) == pytest.approx(1 - 1e-3 * DISTANCE - 4e-5 * DISTANCE**2)


def test_dji_stores_gain():
    found = light(RADIAL | {"kind": "gain", "coefficients": [2e-3, 0, 1e-6]})
    assert 1 / found == pytest.approx(1 + 2e-3 * DISTANCE + 1e-6 * DISTANCE**3)


@pytest.mark.parametrize("peak", [0.97, 1.2])
def test_sequoia_stores_a_surface_whose_peak_is_held_to_one(peak):
    surface = sum(c * (X / SHAPE[1]) ** i * (Y / SHAPE[0]) ** j for i, j, c in TERMS)
    scale = peak / surface.max()
    found = light({"kind": "xy", "size": SHAPE, "terms": [[i, j, c * scale] for i, j, c in TERMS]})
    assert found == pytest.approx(surface * scale / max(peak, 1), rel=1e-3)


def test_a_resized_copy_has_the_same_curve():
    halved = light(RADIAL).reshape(48, 2, 64, 2).mean(axis=(1, 3))
    assert light(RADIAL, (48, 64)) == pytest.approx(halved, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"size": [128, 128]}, "not the aspect"),
        ({"centre": [0, 0]}, "centre"),
        ({"coefficients": [-1.0]}, "not plausible"),
        ({"coefficients": [0.1]}, "not plausible"),
        ({"coefficients": [float("nan")]}, "not plausible"),
        ({"coefficients": ["x"]}, "damaged"),
        ({"kind": "other"}, "damaged"),
        ({"kind": "xy", "terms": []}, "not plausible"),
    ],
)
def test_a_calibration_that_cannot_be_right_is_refused(change, reason):
    with pytest.raises(NoEstimateError, match=reason):
        light(RADIAL | change)


@pytest.mark.parametrize("text", ["", "[]", "{}", "null"])
def test_other_text_is_refused(text):
    with pytest.raises(NoEstimateError, match="damaged"):
        factory.shading(text, SHAPE)
