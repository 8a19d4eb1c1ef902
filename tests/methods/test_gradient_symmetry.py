import numpy as np
import pytest
from methods.method_scenes import LENS, SHAPE, error_stops, fitted, measured, scene, through

from vigpipe.methods import gradient_symmetry
from vigpipe.methods.gradient_symmetry import RING_COUNT, sparse_weights
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid, radius

PIXELS = Grid.of_pixels(SHAPE)
RADII = radius(PIXELS.x, PIXELS.y)


def test_the_outward_gradient_of_an_exponential_cone_is_its_rate():
    statistics = measured("gradient-symmetry", np.exp(-2 * RADII) / 2)
    gradients = statistics["gradient"][statistics["ring"] > 5]
    np.testing.assert_allclose(gradients, -2 / RING_COUNT, rtol=0.15)


def test_the_weights_follow_their_formula():
    expected = [1, np.exp(-1) * (1 - np.exp(-0.6))]
    assert sparse_weights(np.array([0.0, -1.0])) == pytest.approx(expected, abs=1e-5)


def test_reweighting_discounts_the_edge_of_a_central_subject(monkeypatch):
    image = through(LENS, scene(discs=0) * np.where(RADII < 0.4, 1, 0.3)[..., None])
    reweighted = error_stops(fitted("gradient-symmetry", image), LENS)
    monkeypatch.setattr(gradient_symmetry, "REWEIGHTINGS", 0)
    assert reweighted < 0.1 < 0.5 < error_stops(fitted("gradient-symmetry", image), LENS)


def test_follows_a_curve_that_no_formula_has():
    truth = Radial("spline", (0, 0, 0.05, 0.3, 0.6, 0.7, 0.75, 0.8))
    assert error_stops(fitted("gradient-symmetry", through(truth, scene(discs=0))), truth) < 0.06
