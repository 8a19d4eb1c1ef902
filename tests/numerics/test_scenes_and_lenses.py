"""What the scenes share must not pass for the lens, nor what a microscope does for a scene."""

import numpy as np
import pytest
from scenes import SHAPE, bowl, error_stops, frame, offsets, photo, photos
from scipy.ndimage import gaussian_filter
from surveys import coded, flight

import vigpipe
from vigpipe.checks.drift import drift_stops
from vigpipe.checks.outliers import check_image, verdict
from vigpipe.estimation.loaded import fit_sample
from vigpipe.inference.decision import fit_profile
from vigpipe.inference.group import pool_group
from vigpipe.inference.measure import measure
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.transfer import Encoding

X, Y = offsets()


def grain(rng, size_px=1.5):
    return np.exp(gaussian_filter(rng.normal(size=SHAPE), size_px))


def sample_of(images, transfer, **more):
    measurements = [measure(image, Encoding(transfer), "auto", preview=False) for image in images]
    return Sample(measurements, 1.5, Encoding(transfer), images[0].dtype, **more)


def fitted(images, transfer, **more):
    estimate = fit_sample(sample_of(images, transfer, **more), Recipe(tone_curve=False))
    return estimate, estimate.profile


def test_a_shared_tilt_is_the_sun_for_a_camera_and_the_lamp_for_a_microscope():
    tilted = bowl(0.8) * np.exp2(0.4 * Y - 0.2 * X)
    frames = [frame(seed, tilted) for seed in range(14)]
    assert error_stops(fitted(frames, "linear", instrument="camera")[1], bowl(0.8)) < 0.04
    assert error_stops(fitted(frames, "linear")[1], tilted) < 0.04


def test_untagged_photos_under_a_bright_sky_are_not_relit():
    rng = np.random.default_rng(0)
    losses = rng.permutation(np.linspace(0.6, 1.4, 14))
    lighting = [bowl(each) * 2 ** -(rng.uniform(0.2, 0.8) * Y) for each in losses]
    profile = vigpipe.estimate([photo(*each) for each in enumerate(lighting)])
    assert error_stops(profile, bowl(1.0)) < 0.05


def test_subjects_that_are_red_in_the_middle_are_no_colour_shading():
    redness = np.resize([0.05, 0.45, 0.2, 0.0, 0.3], 15)
    images = [
        photo(n, np.dstack([bowl(1 + red), bowl(1), bowl(1)])) for n, red in enumerate(redness)
    ]
    assert fitted(images, "srgb", instrument="camera")[1].falloff(SHAPE).ndim == 2


def test_one_specimen_in_the_middle_is_left_alone_and_the_run_says_why():
    rng = np.random.default_rng(0)
    embryo = 200 + 3000 * np.exp(-(X**2 + Y**2) / 0.2) * grain(rng)
    estimate, profile = fitted([rng.poisson(embryo).astype("u2") for _ in range(8)], "linear")
    assert (profile.strength, profile.corner_interval[0]) == (0, 0)
    assert "one scene" in profile.reason
    assert "8 images that were measured show about 1 scene" in estimate.warnings[0]


def test_a_spheroid_in_every_well_is_left_alone_and_a_hot_spot_is_not():
    rng = np.random.default_rng(0)

    def bump(x=0.0, y=0.0, size=0.2):
        return 1.5 * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / size)

    places = zip(*rng.normal(0, 0.12, (2, 16)), rng.uniform(0.12, 0.28, 16), strict=True)
    wells = [400 * (1 + bump(*place) * grain(rng) ** 2) for place in places]
    profile = fitted([rng.poisson(each).astype("u2") for each in wells], "linear")[1]
    assert (profile.strength, profile.corner_interval[0]) == (0, 0)
    assert "specimen in the middle" in profile.reason
    lit = [400 * (1 + bump()) * grain(rng) ** 2 for _ in range(16)]
    assert fitted([rng.poisson(each).astype("u2") for each in lit], "linear")[1].strength > 0.9


def test_untagged_photos_of_even_crops_keep_their_sunny_side():
    rng, light = np.random.default_rng(0), bowl(0.6) * np.exp2(0.35 * X)
    crops = [(0.25 * grain(rng) ** 0.3 * light)[..., None] * [0.7, 1, 0.5] for _ in range(12)]
    sample = sample_of(list(map(coded, crops)), "srgb")
    pooled = pool_group(sample, Recipe())
    profile = fit_profile(pooled, Recipe())
    assert pooled.camera and error_stops(profile, bowl(0.6)) < 0.04


def test_a_flash_in_warm_rooms_is_no_colour_shading():
    images = [photo(n, np.dstack([bowl(0.3), bowl(0.7), bowl(1.3)])) for n in range(12)]
    assert fitted(images, "srgb", instrument="camera")[1].falloff(SHAPE).ndim == 2


def test_a_corrected_copy_is_a_stray_but_an_oddly_lit_photo_is_not():
    profile = vigpipe.estimate(photos(8, bowl(1.3)))

    def is_left(image):
        return verdict(check_image(image, Encoding("srgb"), profile), profile, 1.0)[1]

    assert is_left(photo(30, bowl(0.0)))
    assert not is_left(photo(30, bowl(0.2) * np.exp2(0.8 * Y - 0.5)))


def test_drift_is_a_change_of_the_optics_and_not_of_the_scenery():
    rng, errors = np.random.default_rng(0), np.full(200, 0.15)
    noise = rng.normal(0, 0.15, 200)
    assert drift_stops(np.repeat([1.0, 1.25], 100) + noise, errors) == 0
    assert drift_stops(np.repeat([1.0, 1.6], 100) + noise, errors) == pytest.approx(0.6, abs=0.06)


def test_corners_that_a_camera_has_brightened_too_much_get_no_wavy_curve():
    profile = vigpipe.estimate(flight(bowl(-0.6) / 1.6))
    assert (profile.strength, profile.reason) == (0, "no clear fall-off")


def test_a_few_objects_on_an_unstated_offset_leave_the_interval_wide():
    rng, (x, y) = np.random.default_rng(1), offsets()

    def sparse_frame():
        light = np.full(x.shape, 25.0)
        for across, down in rng.uniform(-1, 1, (2, 2)) * (x.max(), y.max()):
            disc = np.exp(-((np.hypot(x - across, y - down) / 0.035) ** 4))
            light += 1500 * rng.lognormal(0, 0.4) * disc
        return (rng.poisson(light * bowl(0.8)) + 100).astype(np.uint16)

    low, high = vigpipe.estimate([sparse_frame() for _ in range(24)], model="field").corner_interval
    assert low < 0.8 < high
