"""The joint fit of a lens, on made-up evidence whose truth is known, and against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from vigpipe.inference import scenes, surface
from vigpipe.inference.basis import basis_of
from vigpipe.inference.decision import fit_profile
from vigpipe.inference.group import Pooled
from vigpipe.inference.lens import Known, combine, evidence_of, fit_lens
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.recipe import Recipe
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile, with_vignetting

BASIS = basis_of(1.5)
BOWL, SHAPES = BASIS.trends[:, 0], scenes.shapes(BASIS)
SETTINGS = [(focal, aperture) for focal in (18, 24, 35, 55) for aperture in (4, 5.6, 8, 11)]


def true_stops(focal, aperture):
    return 0.3 + 4 / aperture * (18 / focal) ** 0.5


def seen(loss, error_stops, count=1):
    """A likelihood that peaks at `loss`, and has this standard error along a bowl."""
    design = BASIS.to_values - BASIS.to_values.mean(axis=0)
    precision = design.T @ design / np.sum((design @ BOWL) ** 2) / error_stops**2
    return Likelihood(BASIS, precision, precision @ loss, count)


def group(setting, loss, error_stops=0.15, count=1, **more):
    profile = Profile(method="auto", transfer="srgb", image_count=count)
    evidence = evidence_of(camera_group(seen(loss, error_stops, count)), profile, Recipe())
    return Known(profile, *setting, evidence, **more)


def camera_group(likelihood):
    blank = Profile(method="auto", transfer="srgb")
    allowed = scenes.with_scene_effect(likelihood, None, camera=True)
    return Pooled(blank, allowed, of_scenes=likelihood, scenes=likelihood.scenes)


def zoom(rng, settings=SETTINGS, **more):
    return [
        group(each, (true_stops(*each) + rng.normal(0, 0.15)) * BOWL, **more) for each in settings
    ]


def width(profile):
    return np.ptp(profile.corner_interval)


def test_eliminating_each_setting_equals_the_dense_solution():
    rng, count, knots = np.random.default_rng(0), 5, 8
    usual, factors, own = surface._prior(surface.place(*np.array(SETTINGS[3:8], float).T))
    setting, roots = np.array([0, 1, 1, 3, 4, 4]), rng.normal(0, 2, (6, knots, 3))
    effects = rng.normal(0, 0.1, (6, knots, 2))
    precision = roots @ roots.mT
    score = (precision @ rng.normal(1, 0.3, (6, knots, 1)))[..., 0]
    observations = surface.Observations(setting, precision, score, effects, np.ones(6))
    log, means, covariances, _ = surface._solve(usual, factors, own, observations, np.ones(6))

    def diagonal(blocks):
        size = len(blocks) * knots
        return np.einsum("ab,aij->aibj", np.eye(len(blocks)), blocks).reshape(size, size)

    flat, shared = factors.reshape(count * knots, -1), effects.reshape(-1, 2)
    prior, pick = flat @ flat.T + diagonal(own), np.kron(np.eye(count)[setting], np.eye(knots))
    spread, mean, big = (
        pick @ prior @ pick.T + shared @ shared.T,
        pick @ usual.ravel(),
        diagonal(precision),
    )
    system, misfit = np.eye(len(big)) + big @ spread, score.ravel() - big @ mean
    gain = prior @ pick.T @ np.linalg.inv(system)
    np.testing.assert_allclose(means.ravel(), usual.ravel() + gain @ misfit, atol=1e-8)
    dense = (prior - gain @ big @ pick @ prior).reshape(count, knots, count, knots)
    np.testing.assert_allclose(covariances, np.einsum("sisj->sij", dense), atol=1e-8)
    fit = (score.ravel() + misfit) @ mean + misfit @ spread @ np.linalg.solve(system, misfit)
    assert log == pytest.approx((fit - np.linalg.slogdet(system)[1]) / 2)


def test_the_unknowns_that_settings_share_stop_growing_with_them():
    def rank(count):
        rng = np.random.default_rng(0)
        places = surface.place(rng.uniform(18, 55, count), 2 ** rng.uniform(2, 4, count))
        return surface._prior(places)[1].shape[2]

    assert rank(900) < 1.1 * rank(300) < 300


def test_single_photos_add_up_to_the_whole_loss():
    known = zoom(np.random.default_rng(0), SETTINGS * 2)
    profiles, truths = fit_lens(known, Recipe()), np.array([true_stops(*s) for s in SETTINGS * 2])
    found = np.array([each.corner_stops for each in profiles])
    assert found.mean() == pytest.approx(truths.mean(), rel=0.05)
    assert np.std(found - truths) < 0.08
    low, high = np.transpose([each.corner_interval for each in profiles])
    assert np.mean((low < truths) & (truths < high)) > 0.9


def test_an_unseen_setting_is_predicted_with_a_wider_interval():
    known = zoom(np.random.default_rng(0), error_stops=0.05)
    profiles = combine(known, [(28, 6.3), (110, 2.8)])
    assert profiles[28, 6.3].corner_stops == pytest.approx(true_stops(28, 6.3), abs=0.15)
    assert profiles[28, 6.3].image_count == 0
    assert width(profiles[110, 2.8]) > 2 * width(profiles[28, 6.3])


def test_one_misleading_photo_moves_little_but_many_photos_are_believed():
    known = [group(each, true_stops(*each) * BOWL, 0.05, count=4) for each in SETTINGS]
    truth = true_stops(25, 8)
    lone, many = (
        fit_lens([*known, group((25, 8), (truth + 1) * BOWL, *worth)], Recipe())[-1].corner_stops
        for worth in ((0.06, 1), (0.006, 100))
    )
    assert lone < truth + 0.1 and many > truth + 0.6


def test_a_lens_that_the_camera_has_corrected_is_left_alone():
    rng = np.random.default_rng(0)
    known = [group(each, rng.normal(0, 0.15) * BOWL) for each in SETTINGS]
    assert {each.strength for each in fit_lens(known, Recipe())} == {0}


def test_more_photos_leave_an_archives_effect_but_more_archives_average_it():
    def combined(archives):
        known = [group((35, 4), BOWL, 0.01, 100, archive=name) for name in archives]
        return combine(known)[35, 4]

    assert width(combined("aaaa")) > 0.95 * width(combined("aa"))
    assert width(combined("abcd")) < 0.8 * width(combined("aaaa"))
    assert combined("abcd").image_count == 400


def test_evidence_that_a_release_stored_still_counts():
    known = zoom(np.random.default_rng(0))
    for at, each in enumerate(known):
        precision, score = (np.array(each.evidence["scenes"][p]) for p in ("precision", "score"))
        released = {"precision": precision[:8, :8].tolist(), "score": score[:8].tolist()}
        known[at] = Known(each.profile, each.focal_length, each.aperture, released)
    assert combine(known)[24, 5.6].corner_stops == pytest.approx(true_stops(24, 5.6), abs=0.15)


def test_scenes_that_share_a_lopsided_light_may_share_a_bowl_too():
    def fitted(lopsided):
        loss = BOWL + lopsided * SHAPES[:, 3:] @ scenes.fitted_spreads()[3:]
        return fit_profile(camera_group(seen(loss, 0.01, 100)), Recipe())

    plain, glinting = fitted(0), fitted(1)
    assert 0.33 < width(plain) < width(glinting) / 1.5
    assert glinting.corner_stops == pytest.approx(1, abs=0.12)


def test_a_specimen_that_the_overlaps_belie_counts_for_little():
    specimen, overlaps = seen(1.6 * BOWL, 0.01, 50), seen(BOWL, 0.04, 50)
    both = scenes.with_scene_effect(specimen, overlaps, camera=False) + overlaps
    assert both.along(BOWL)[0] == pytest.approx(1, abs=0.08)
    assert scenes.corner_doubt_stops(specimen, camera=False) < 0.04  # with nothing to belie it


def test_a_low_sun_does_not_move_a_cameras_centre():
    profile = fit_profile(camera_group(seen(BOWL + 1.4 * BASIS.trends[:, 3], 0.01, 100)), Recipe())
    assert abs(profile.vignetting.geometry.centre_x) < 0.02


def test_the_less_sure_an_estimate_is_the_less_is_corrected_with_no_jump():
    errors = np.geomspace(0.02, 0.6, 14)
    profiles = [fit_profile(camera_group(seen(1.2 * BOWL, each)), Recipe()) for each in errors]
    steps = np.diff([each.corner_stops for each in profiles])
    assert (steps < 0.02).all() and (steps > -0.25).all()
    assert profiles[0].strength == 1 and 0.3 < profiles[-1].strength < 0.7


def test_a_lens_is_least_sure_where_it_loses_most():
    def stops(focal):
        return 2.5 if focal < 30 else 0.3

    known = [group(each, stops(each[0]) * BOWL, 0.3) for each in SETTINGS]
    wide, long = (np.diff(combine(known)[focal, 8].vignetting.margins[::20]) for focal in (18, 55))
    assert wide > 1.5 * long


def test_a_setting_with_few_photos_takes_its_centre_from_its_body():
    def off_centre(known, x):
        shading = Radial("spline", (0.0,) * 8, Geometry(centre_x=x))
        return replace(known, profile=with_vignetting(known.profile, shading=shading))

    known = [
        off_centre(group((18, 4), BOWL, 0.03, 30), 0.03),
        off_centre(group((35, 4), BOWL, 0.03, 20), 0.01),
        group((24, 4), BOWL),
        group((24, 4), BOWL, body="another"),
    ]
    centres = [each.vignetting.geometry.centre_x for each in fit_lens(known, Recipe())]
    assert centres == [0.03, 0.01, 0.03, 0]


def test_an_unknown_dark_level_still_widens_the_interval():
    sure = zoom(np.random.default_rng(0), SETTINGS[:2])
    unsure = [replace(each, evidence=each.evidence | {"dark_range": [0, 1]}) for each in sure]
    low, high = combine(sure)[18, 4].corner_interval
    assert combine(unsure)[18, 4].corner_interval == pytest.approx((low, high + 0.75), abs=0.15)


def test_error_bars_from_few_scenes_give_a_wider_interval():
    few, many = (fit_profile(camera_group(seen(BOWL, 0.05, n)), Recipe()) for n in (2, 100))
    assert width(few) > 1.1 * width(many)
