"""The dark level, the choice of instrument and a field's detail, against known shading."""

import numpy as np
import pytest
from plates import blobs, exposed, nuclei, section
from scenes import bowl, error_stops, frame, offsets, photos
from surveys import coded

import vigpipe
from vigpipe.estimation.loaded import fit_sample
from vigpipe.features.gradient.cells import measure_cells
from vigpipe.inference.dark import dark_under_flat
from vigpipe.inference.measure import measure
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import Encoding

X, Y = offsets()
LAMP = bowl(1.0, centre=(0.15, -0.1))
CORNER_STOPS = -np.log2(LAMP[[0, -1]][:, [0, -1]]).mean()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fitted(images, transfer="linear", recipe=None, **tags):
    encoding = Encoding(transfer)
    measured = [measure(image, encoding, "auto", preview=False) for image in images]
    return fit_sample(Sample(measured, 1.5, encoding, images[0].dtype, **tags), recipe or Recipe())


def holds(profile):
    return profile.corner_interval[0] < CORNER_STOPS < profile.corner_interval[1]


def test_contrast_alone_tells_the_dark_level(rng):
    """The noise is the same everywhere, and so is the background in every frame."""
    frames = [rng.normal(nuclei(rng, 150) * LAMP + 900, 3).astype("u2") for _ in range(16)]
    profile = fitted(frames).profile
    assert profile.black_level == pytest.approx(900, abs=25) and holds(profile)


def test_shot_noise_alone_tells_the_dark_level(rng):
    profile = fitted([exposed(rng, 300 * LAMP, 900) for _ in range(6)]).profile
    # The same noise could be a fine texture on a level of 600.
    assert 600 < profile.black_level < 930 and holds(profile)


def test_frames_of_different_brightness_alone_tell_the_dark_level(rng):
    frames = [rng.normal(400 * 0.9**time * LAMP + 900, 3).astype("u2") for time in range(10)]
    assert fitted(frames).profile.black_level == pytest.approx(900, abs=40)


def test_a_dark_level_that_nothing_shows_widens_the_interval_and_the_run_says_so(rng):
    frames = [rng.normal(2000 * LAMP + 800, 3).astype("u2") for _ in range(6)]
    unknown = fitted(frames)
    assert unknown.profile.corner_stops < CORNER_STOPS < unknown.profile.corner_interval[1]
    assert any("dark level is uncertain" in warning for warning in unknown.warnings)
    assert vigpipe.estimate(frames, black_level=800).corner_interval[1] < 1.3 * CORNER_STOPS


def test_a_dark_level_may_lie_so_far_below_zero_that_the_background_does(rng):
    frames = [exposed(rng, nuclei(rng) * LAMP, -300, "i2") for _ in range(16)]
    profile = fitted(frames).profile
    assert profile.black_level == pytest.approx(-300, abs=20)
    assert error_stops(profile, LAMP) < 0.04


def test_objects_on_an_unlit_background_show_the_shading(rng):
    profile = fitted([exposed(rng, nuclei(rng, 120, 0) * LAMP, 200) for _ in range(24)]).profile
    assert error_stops(profile, LAMP) < 0.08 and holds(profile)


def test_large_cells_on_an_unlit_background_show_it_too(rng):
    cells = [np.clip(8 * blobs(rng, 8) - 3, 0, 1) * np.exp(0.2 * blobs(rng, 2)) for _ in range(16)]
    profile = fitted([exposed(rng, 1000 * each * LAMP, 100) for each in cells]).profile
    assert error_stops(profile, LAMP) < 0.08 and holds(profile)


def test_debris_is_no_shading(rng):
    lights = [nuclei(rng) for _ in range(18)]
    for light in lights[::6]:
        x, y = rng.uniform(-0.5, 0.5, 2)
        light += 50000 * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 0.01)
    profile = fitted([exposed(rng, light * LAMP, 100) for light in lights]).profile
    assert error_stops(profile, LAMP) < 0.04


def test_the_dark_level_under_a_given_flat(rng):
    frames = [exposed(rng, nuclei(rng) * LAMP, 400) for _ in range(8)]
    cells = [measure_cells(make_thumbnail(each, Encoding())) for each in frames]
    level, lone = (dark_under_flat(some, lambda _: -np.log2(LAMP)) for some in (cells, cells[:1]))
    assert (65535 * level, lone) == (pytest.approx(400, abs=15), 0)


def test_the_frames_tell_a_microscope_from_a_camera_unless_the_tags_do(rng):
    slides = [coded(section(rng) * LAMP[..., None]) for _ in range(6)]
    on_a_microscope = fitted(slides, "srgb", tagged_camera=True)
    assert on_a_microscope.instrument == "microscope"
    assert error_stops(on_a_microscope.profile, LAMP) < 0.02
    assert fitted(slides, "srgb", instrument="camera").instrument == "camera"
    assert fitted(slides, "srgb", Recipe(instrument="camera")).instrument == "camera"
    assert fitted(photos(6, LAMP), "srgb").instrument == "camera"
    assert fitted([frame(seed, LAMP) for seed in range(4)]).instrument == "microscope"


def test_a_tint_need_not_be_round(rng):
    truth = np.dstack([LAMP * 2 ** (0.2 * X), LAMP, LAMP * 2 ** (0.2 * Y)])
    profile = fitted([coded(0.8 * section(rng) * truth) for _ in range(12)], "srgb").profile
    assert error_stops(profile, truth) < 0.03


def test_a_wells_shadow_is_corrected_from_one_position_and_its_specks_are_not(rng):
    shadow = np.exp2(-3 / (1 + np.exp((1.05 - np.hypot(X + 0.5, Y)) / 0.04)))
    specks = np.exp(-np.maximum(blobs(rng, 3) - 2, 0))
    profile = fitted([exposed(rng, 20000 * specks * shadow) for _ in range(8)]).profile
    assert error_stops(profile, shadow) < 0.04


@pytest.mark.parametrize("is_sheet", [(abs(X) < 0.7) & (abs(Y) < 0.47), Y < 0.42])
def test_a_cloth_around_a_sheet_or_a_data_bar_is_no_shading(rng, is_sheet):
    lights = [np.where(is_sheet[..., None], section(rng), 0.05) for _ in range(8)]
    frames = [coded(light * LAMP[..., None]) for light in lights]
    profile = fitted(frames, "srgb", instrument="microscope").profile
    assert error_stops(profile, LAMP) < 0.05


def test_white_balance_makes_no_jump(rng):
    slides = [section(rng) * LAMP[..., None] for _ in range(5)]
    for red in -1, -0.32, 0.3:
        profile = fitted([coded(each * [2**red, 1, 1]) for each in slides], "srgb").profile
        assert error_stops(profile, LAMP) < 0.02


@pytest.mark.parametrize(
    ("count", "exposure", "offset"),
    [
        (12, 1, 0),
        (12, 1, 20),
        (12, 1, 2000),
        (12, 0.3, 100),
        (12, 8, 100),
        (3, 1, 100),
        (5, 1, 100),
    ],
)
def test_exposure_offset_and_the_number_of_frames_make_no_jump(rng, count, exposure, offset):
    lights = [exposure * nuclei(rng) * LAMP for _ in range(count)]
    profile = fitted([exposed(rng, light, offset) for light in lights]).profile
    assert error_stops(profile, LAMP) < 0.06 and holds(profile)
