import runpy
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from methods.method_scenes import error_stops, fitted, scene, through

from vigpipe.methods.derivative_blocks import (
    CELLS,
    STEPS_CELLS,
    block_derivatives,
    complete_blocks,
    derivative_names,
)
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry

Y, X = np.mgrid[:CELLS, :CELLS].astype(float)


@pytest.mark.parametrize("step", STEPS_CELLS)
@pytest.mark.parametrize(
    ("kind", "surface", "order"),
    [("x", X, 1), ("y", Y, 1), ("xx", X**2 / 2, 2), ("xy", X * Y, 2), ("yy", Y**2 / 2, 2)],
    ids=["x", "y", "xx", "xy", "yy"],
)
def test_each_derivative_of_its_own_monomial_is_a_power_of_the_step(kind, surface, order, step):
    means = dict(zip(derivative_names(), block_derivatives(surface + 5), strict=True))
    np.testing.assert_allclose(means[f"{kind}/{step}"], step**order)


def test_complete_blocks_do_not_depend_on_unusable_cells():
    usable = np.ones((CELLS, CELLS), bool)
    usable[20:23, 7:12] = False
    rubbish = np.where(usable, 0, np.random.default_rng(0).normal(size=usable.shape))
    spoilt = np.concatenate(block_derivatives(rubbish)) != 0
    np.testing.assert_array_equal(np.concatenate(complete_blocks(usable)), ~spoilt)


def test_recovers_the_centre_and_the_elliptical_shape():
    truth = Radial("off-axis", (0.8,), Geometry(0.15, -0.1, 0.25, -0.15))
    falloff = fitted("derivative", through(truth, scene()))
    assert astuple(falloff.geometry) == pytest.approx(astuple(truth.geometry), abs=0.03)
    assert error_stops(falloff, truth) < 0.04


def test_recovers_a_geometric_factor():
    truth = Radial("elliptical", (0.4, 0.25, 0.0, 0.0, 0.0, 0.15))
    assert error_stops(fitted("derivative", through(truth, scene())), truth) < 0.06


def test_the_script_fits_the_priors_of_known_noise():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/fit_derivative_priors.py"))
    noise = np.random.default_rng(0).normal(size=(12, CELLS, CELLS))
    priors = script["fit_priors"]([{"log_luminance": n, "usable": np.isfinite(n)} for n in noise])
    assert list(priors) == derivative_names()
    # At step 4 a block of 9 cells shares none with its neighbour, so the variance is 2 / 9.
    assert priors["x/4"] == pytest.approx({"scale": (4 / 9) ** 0.5, "exponent": 2}, rel=0.12)
