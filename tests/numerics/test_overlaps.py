"""Frames that overlap show the lens, whatever the scene."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from scenes import SHAPE, bowl, error_stops, offsets, scene
from surveys import coded, flight, tiles, view

import vigpipe
from vigpipe.checks.finding import Finding, Fitted
from vigpipe.checks.table import check_profile
from vigpipe.inference.decision import fit_profile
from vigpipe.inference.group import pool_group
from vigpipe.inference.measure import measure
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample, find_overlaps
from vigpipe.optics.transfer import Encoding

X, Y = offsets()


def sample_of(images, transfer="srgb", **more):
    measurements = [measure(image, Encoding(transfer), "auto") for image in images]
    overlaps = find_overlaps(measurements, tagged_camera=False)
    return Sample(measurements, 1.5, Encoding(transfer), images[0].dtype, overlaps=overlaps, **more)


@cache
def around_a_lit_subject():
    """The frames circle a pool of light, which the gradients take for a fall-off."""
    y, x = np.indices((480, 480)) / 240 - 1
    ground = scene(1, (480, 480)) * np.exp2(-3 * (x**2 + y**2))[..., None]
    turns = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    places = [(240 + 45 * np.cos(3 * turn), 240 + 45 * np.sin(3 * turn), turn) for turn in turns]
    return [coded(view(ground, *place) * bowl(0.6)[..., None]) for place in places]


def test_overlaps_put_right_what_a_scene_fakes():
    misled = vigpipe.estimate(around_a_lit_subject(), overlaps=False)
    profile = vigpipe.estimate(around_a_lit_subject())
    assert misled.corner_stops > 1.0
    assert profile.corner_stops == pytest.approx(0.6, abs=0.08)
    assert profile.corner_interval[0] < 0.6 < profile.corner_interval[1]


def test_a_survey_is_one_scene_and_each_frame_has_its_own_exposure():
    sample = sample_of(flight(bowl(1.0)))
    pooled = pool_group(sample, Recipe())
    assert pooled.scenes == pytest.approx(1)
    assert pooled.overlaps.along(sample.basis.trends[:, 0])[0] == pytest.approx(1.0, abs=0.04)


def test_colour_shading_comes_from_overlaps_and_not_from_a_red_subject():
    tinted = vigpipe.estimate(flight(np.dstack([bowl(1.25), bowl(1.0), bowl(1.0)])))
    corner = -np.log2(tinted.falloff(SHAPE)[0, 0])
    assert corner - corner[1] == pytest.approx([0.25, 0, 0], abs=0.05)
    assert vigpipe.estimate(flight(bowl(1.0))).falloff(SHAPE).ndim == 2


def test_burnt_in_text_and_a_moving_thing_add_nothing_false():
    frames = [frame.copy() for frame in flight(bowl(1.0))]
    for number, frame in enumerate(frames):
        frame[20:50, 10 + 14 * number :][:, :40] = coded(scene(9)[:30, :40] * 2.0 ** -(number % 3))
        cv2.putText(frame, "ALT 120 m  N 47.3", (8, 150), cv2.FONT_HERSHEY_PLAIN, 1.2, (250,) * 3)
    sample = sample_of(frames)
    overlaps = pool_group(sample, Recipe()).overlaps
    assert overlaps.along(sample.basis.trends[:, 0])[0] == pytest.approx(1.0, abs=0.05)


def test_a_fixed_camera_is_one_scene_with_no_overlaps_and_a_wide_interval():
    frames = []
    for number in range(10):
        light = scene(2).copy()
        light[50:110, 15 * number :][:, :80] = scene(3)[:60, :80] * 2 ** (-0.2 * number)
        frames.append(coded(light * bowl(1.0)[..., None]))
    pooled = pool_group(sample_of(frames), Recipe())
    assert (pooled.scenes, pooled.overlaps) == (pytest.approx(1), None)
    low, high = fit_profile(pooled, Recipe()).corner_interval
    assert low < 1 < high and high - low > 0.6


def test_a_slow_pan_is_matched_across_many_stills():
    ground = scene(0, (330, 660))
    stills = [coded(view(ground, 200 + 3 * n, 160) * bowl(1.0)[..., None]) for n in range(40)]
    sample = sample_of(stills)
    assert max(second - first for first, second in sample.moved) >= 32
    overlaps = pool_group(sample, Recipe(model="spline")).overlaps
    assert overlaps.along(sample.basis.trends[:, 0])[0] == pytest.approx(1.0, abs=0.08)


def test_different_scenes_do_not_match():
    sample = sample_of([coded(scene(seed)) for seed in range(12)])
    assert (sample.matched, len(sample.overlaps) >= 11) == ({}, True)
    assert sample.shares.sum() == pytest.approx(12, abs=0.5)


def test_tiles_match_by_a_narrow_strip_across_and_down():
    sample = sample_of(tiles(bowl(1.0)), "linear")
    assert {second - first for first, second in sample.moved} >= {1, 4}
    assert sample.shares.sum() > 8


def test_tiles_show_a_tilt_that_their_specimen_hides():
    truth = bowl(0.6) * np.exp2(-0.3 * X)
    frames = tiles(truth, slope_stops=0.25)
    assert error_stops(vigpipe.estimate(frames, model="field"), truth) < 0.03
    assert error_stops(vigpipe.estimate(frames, model="field", overlaps=False), truth) > 0.06


def test_tiles_show_their_dark_level():
    frames = tiles(bowl(1.5), step=0.6, dark=1500, slope_stops=0.25)
    profile = vigpipe.estimate(frames)
    assert profile.black_level == pytest.approx(1500, rel=0.2)
    assert profile.corner_stops == pytest.approx(1.5, abs=0.12)


def test_a_correction_that_held_out_pairs_belie_is_not_applied():
    sample = sample_of(flight(bowl(1.0)))
    pooled, clean = (pool_group(each, Recipe()) for each in (sample, sample_of(flight(bowl(0.0)))))
    assert fit_profile(pooled, Recipe()).strength == 1
    fitted = Fitted(replace(pooled, held_out=clean.held_out), Finding(), Recipe())
    belied, _ = check_profile(fit_profile(pooled, Recipe()), fitted)
    assert (belied.strength, "would make worse" in belied.reason) == (0, True)


@pytest.mark.parametrize("overlapping", [False, True])
def test_a_large_sample_is_matched_only_if_a_trial_finds_overlaps(overlapping):
    ground = np.random.default_rng(0).lognormal(8, 0.3, (48, 64 * 90))
    step = 32 if overlapping else 64
    frames = [np.uint16(ground[:, at * step :][:, :64]) for at in range(90)]
    tried = find_overlaps(
        [measure(each, Encoding(), "auto") for each in frames], tagged_camera=False
    )
    assert len({index for pair in tried for index in pair}) == (90 if overlapping else 40)
