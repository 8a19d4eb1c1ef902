import numpy as np
import pytest
from methods.method_scenes import ASPECT, LENS, error_stops, fitted, measured, scene, through
from scipy.optimize import approx_fprime

from vigpipe.methods import bright_channel
from vigpipe.methods.bright_channel import RADII

TRUE_LIGHT = np.exp2(-LENS.stops_at(RADII, 0 * RADII))


def fit_channel(channel, **options):
    return bright_channel.fit([{"bright_channel": channel}], aspect=ASPECT, model="auto", **options)


def test_the_bright_channel_traces_the_falloff_past_lone_bright_pixels():
    image = through(LENS, scene())
    image[::41, ::53, 0] = 0.85
    channel = measured("bright-channel", image)["bright_channel"]
    outer = (RADII > 0.3) & (RADII < 0.95)
    assert np.mean(np.abs(channel - TRUE_LIGHT)[outer] < 0.02) > 0.97


def test_rings_too_short_to_fill_a_bin_get_no_weight():
    channel = TRUE_LIGHT * (RADII < 0.8)
    assert error_stops(fit_channel(channel), LENS) < 0.01


@pytest.mark.parametrize("outliers", [(0, 0.3), (0.5, 0.62), (0.92, 1)])
def test_dark_rings_are_rejected(outliers):
    dark = (outliers[0] < RADII) & (outliers[1] > RADII)
    channel = 0.9 * TRUE_LIGHT * np.where(dark, 0.3, 1)
    assert error_stops(fit_channel(channel), LENS) < 0.03
    assert error_stops(fit_channel(channel, naive=True), LENS) > 0.15


def test_the_naive_estimate_is_the_bright_channel_itself():
    assert error_stops(fitted("bright-channel", through(LENS, scene()), naive=True), LENS) < 0.03


def test_a_bright_rim_does_not_make_the_light_rise():
    stops = fit_channel(0.5 + 0.5 * RADII**2).stops_at(RADII, 0 * RADII)
    assert stops.min() > -0.05


def test_the_energy_has_the_gradient_that_it_reports():
    energy = bright_channel._Energy(TRUE_LIGHT, RADII**2 / 125, 0.25, 1.6)
    unknowns = np.r_[0.8, 0.5, np.linspace(-0.2, 0.2, 8)]
    numeric = approx_fprime(unknowns, lambda point: energy(point)[0], 1e-8)
    np.testing.assert_allclose(energy(unknowns)[1], numeric, rtol=1e-3, atol=1e-3)
