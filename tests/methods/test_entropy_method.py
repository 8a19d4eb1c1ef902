from itertools import product

import numpy as np
import pytest
from methods.method_scenes import error_stops, fitted, scene, through

from vigpipe.methods.entropy import BINS_TO_WHITE, climb, log_entropy, rises
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry


def entropy_of_bins(*positions):
    levels = 256 ** (np.array(positions) / (BINS_TO_WHITE - 1)) - 1
    return log_entropy(levels.astype(np.float32), np.array([len(levels)]))


def test_the_conditions_agree_with_the_slope_of_the_gain():
    # Among these are the cases that the printed conditions get wrong, and double roots.
    squared_radius = np.arange(1, 720) / 720
    for gain in product(range(-6, 7), repeat=3):
        slope = np.polynomial.polynomial.polyval(squared_radius, np.multiply(gain, [1, 2, 3]))
        assert rises(gain) == (slope > 1e-12).all(), gain


def test_two_equal_peaks_hold_one_bit_more_than_one():
    assert entropy_of_bins(100, 200) - entropy_of_bins(100) == pytest.approx(np.log(2), abs=1e-3)


def test_a_level_between_two_bins_is_shared_by_nearness():
    shared = entropy_of_bins(100.25, 101)
    assert shared == pytest.approx(entropy_of_bins(*[100] * 3, *[101] * 5), abs=1e-4)


def test_levels_past_white_keep_their_entropy():
    assert entropy_of_bins(300, 340, 380) == pytest.approx(entropy_of_bins(100, 140, 180), abs=1e-3)


def test_images_of_a_group_have_a_histogram_each():
    levels = np.float32([20, 20, 200, 200])
    apart, together = log_entropy(levels, np.array([2, 4])), log_entropy(levels, np.array([4]))
    assert together - apart == pytest.approx(np.log(2))


def test_climbing_finds_a_rising_minimum_and_never_takes_a_falling_one():
    assert climb(lambda gain: np.sum(np.subtract(gain, (1.5, -0.25, 2)) ** 2)) == (1.5, -0.25, 2)
    assert climb(lambda gain: np.sum(np.add(gain, 1) ** 2)) == (0, 0, 0)


def test_the_centre_search_moves_towards_a_far_centre():
    truth = Radial("off-axis", (1.4,), Geometry(0.3, -0.15))
    image = through(truth, scene())
    searched, fixed = fitted("entropy", image), fitted("entropy", image, fixed_centre=True)
    assert fixed.geometry == Geometry()
    assert 0.1 < searched.geometry.centre_x < 0.3
    assert -0.15 < searched.geometry.centre_y < 0
    assert error_stops(searched, truth) < 0.8 * error_stops(fixed, truth)
