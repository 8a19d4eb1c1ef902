"""Frames that differ from the rest of their group, and the step that is left between tiles."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import bowl, photo
from surveys import tiles

from vigpipe.checks.drift import drift_stops
from vigpipe.checks.holdout import hold_out
from vigpipe.checks.populations import _lower_kind
from vigpipe.checks.seams import seam_steps, step_left
from vigpipe.estimation.loaded import fit_sample
from vigpipe.inference.group import pool_group
from vigpipe.inference.measure import measure
from vigpipe.inference.priors import LensSetting
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample, find_overlaps
from vigpipe.optics.transfer import Encoding


def sample_of(images, transfer, **more):
    measurements = [measure(image, Encoding(transfer), "auto") for image in images]
    return Sample(measurements, 1.5, Encoding(transfer), images[0].dtype, **more)


def fitted(images, transfer, recipe, **more):
    return fit_sample(sample_of(images, transfer, **more), recipe)


def noticed(count, gap_stops, seed):
    rng = np.random.default_rng(seed)
    errors = rng.lognormal(np.log(0.12), 0.7, count)
    values = 1 + gap_stops * (np.arange(count) % 2) + errors * rng.standard_t(6, count)
    return _lower_kind(values, errors, np.ones(count), 100) is not None


def test_the_more_frames_there_are_the_smaller_the_gap_that_shows():
    def share(count, gap_stops):
        return np.mean([noticed(count, gap_stops, seed) for seed in range(6)])

    assert share(24, 1.5) == share(160, 0.4) == 1
    assert share(24, 0.4) < 0.5
    assert share(24, 0) == share(160, 0) == 0


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).gamma(2, 0.12, 160),
        np.repeat([1.0, 1.1], 80),
        np.repeat([0.2, 1.0], [8, 152]),
    ],
    ids=["one skewed kind", "an invisible gap", "a few outliers"],
)
def test_what_is_not_two_kinds(values):
    assert _lower_kind(values, np.full(160, 0.02), np.ones(160), 100) is None


@pytest.mark.parametrize("losses", [(1.8, 1.2, 0.6, 0.3), (1.6, 1.6, 1.6, 0.3)])
def test_a_manual_lens_gets_a_warning_and_no_bright_corners(losses):
    images = [photo(seed, bowl(losses[seed % 4])) for seed in range(32)]
    recipe = Recipe(overlaps=False, tone_curve=False)
    found = fitted(images, "srgb", recipe, tagged_camera=True, setting=LensSetting(0, 0))
    assert 0.1 < found.profile.corner_stops < 0.3 + 0.2
    assert "manual lens" in found.warnings[0]


def test_drift_shows_sooner_in_more_images_and_when_it_is_gradual():
    def drift(losses):
        noise = np.random.default_rng(0).normal(0, 0.4, len(losses))
        return drift_stops(losses + noise, np.full(len(losses), 0.4))

    assert drift(np.repeat([0.4, 0.8], 16)) == 0
    assert drift(np.repeat([0.4, 0.8], 300)) == pytest.approx(0.4, abs=0.1)
    assert drift(np.linspace(1.6, 0.6, 600)) < -0.4
    assert drift(np.full(600, 0.8)) == 0


@pytest.fixture(scope="module")
def mosaic():
    """Its tiles, and what they show while they are evenly exposed."""
    frames = tiles(bowl(1.0))
    return frames, fitted(frames, "linear", Recipe(), black_level_known=True)


def test_tiles_that_join_get_no_warning(mosaic):
    steps = mosaic[1].steps
    assert steps.after_stops < 0.04 < steps.before_stops
    assert not mosaic[1].warnings


@pytest.mark.parametrize(
    ("dimmed", "cause"), [("strip", "Bleaching"), ("tile", "exposures differ")]
)
def test_a_step_that_the_held_out_figure_forgives_is_reported(mosaic, dimmed, cause):
    frames, profile = [each.copy() for each in mosaic[0]], mosaic[1].profile
    for number, each in enumerate(frames):
        if dimmed == "strip" and number % 4:
            each[:, :48] = each[:, :48] * 0.8
        elif dimmed == "tile" and number % 2 == 0:
            each[:] = each * 0.8
    sample = sample_of(frames, "linear", black_level_known=True)
    sample = replace(sample, overlaps=find_overlaps(sample.measurements, tagged_camera=False))
    pooled = pool_group(sample, Recipe())
    assert abs(hold_out(profile, pooled.held_out).after_stops) < 0.1
    assert seam_steps(pooled, profile).after_stops == pytest.approx(0.32, abs=0.05)
    assert cause in step_left(pooled, profile)
