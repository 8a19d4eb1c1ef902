import numpy as np
import pytest
import xarray as xr
from scenes import SHAPE, bowl, error_stops, offsets, photo, photos

import vigpipe
from vigpipe.methods import METHOD_NAMES
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Grid
from vigpipe.optics.models import MODEL_NAMES

FLAT = np.ones(SHAPE)


@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_pooled_photos_give_the_lens(method):
    r2 = (offsets() ** 2).sum(axis=0)
    truth = 1 - 0.2 * r2 - 0.6 * r2**2 + 0.2 * r2**3
    profile = vigpipe.estimate(photos(20, truth), method=method)
    assert error_stops(profile, truth) < 0.025
    assert profile.corner_interval[0] < -np.log2(0.4) < profile.corner_interval[1]
    assert profile.falloff(SHAPE).shape == SHAPE


def test_odd_frames_do_not_move_the_fit():
    x, _ = offsets()
    odd = [*photos(2, bowl(-1.0), first=50), *photos(2, np.exp2(2 * x - 2), first=60)]
    blank = [np.zeros((*SHAPE, 3), np.uint8), np.full((*SHAPE, 3), 255, np.uint8)]
    profile = vigpipe.estimate([*photos(16, bowl(1.0)), *odd, *blank])
    assert error_stops(profile, bowl(1.0)) < 0.03
    assert profile.image_count == 20


def test_clean_photos_are_left_alone_with_a_reason():
    images = photos(20, FLAT)
    profile = vigpipe.estimate(images)
    assert (profile.corner_stops, profile.reason) == (0, "no clear fall-off")
    assert (vigpipe.correct(images[0], profile) == images[0]).all()


def test_order_does_not_matter():
    images = photos(8, bowl(1.0))
    assert (
        vigpipe.estimate(images).falloff(SHAPE) == vigpipe.estimate(images[::-1]).falloff(SHAPE)
    ).all()


def test_lone_image_is_helped():
    errors = [error_stops(vigpipe.estimate(image), bowl(1.0)) for image in photos(4, bowl(1.0))]
    assert np.mean(errors) < np.log2(bowl(1.0)).std() / 2


def test_thin_evidence_is_corrected_in_part_unless_asked():
    image = photo(0, bowl(1.5))
    image[np.hypot(*offsets()) > 0.3] = 255
    careful, full = vigpipe.estimate(image), vigpipe.estimate(image, cautious=False)
    assert careful.corner_stops < 0.95 * full.corner_stops
    assert (bool(careful.reason), full.reason) == (True, "")


def test_near_duplicates_do_not_narrow_the_interval():
    def width(images):
        return np.ptp(vigpipe.estimate(images).corner_interval)

    def shots(scenes, repeats):
        """Each scene is lit a little unevenly, in its own way."""
        lighting = np.resize([-0.3, 0.3, -0.1, 0.1], scenes)
        return [
            np.roll(photo(seed, bowl(1.0 + lighting[seed])), shift % 3, 1) + shift // 3
            for seed in range(scenes)
            for shift in range(repeats)
        ]

    assert width(shots(4, 6)) > 0.8 * width(shots(4, 1))
    assert width(shots(4, 6)) > 1.2 * width(shots(24, 1))


def test_centre_and_ellipse_are_used_only_when_shown():
    x, y = offsets()
    plain = vigpipe.estimate(photos(20, bowl(1.5))).vignetting.geometry
    assert (plain.stretch, plain.shear) == (0, 0)
    assert np.hypot(plain.centre_x, plain.centre_y) < 0.015
    off_centre = photos(20, bowl(1.5, centre=(0.2, -0.1)))
    moved = vigpipe.estimate(
        off_centre, model="spline", instrument="microscope"
    ).vignetting.geometry
    assert (moved.centre_x, moved.centre_y) == pytest.approx((0.2, -0.1), abs=0.035)
    oval = np.exp2(-1.5 * (1.3 * x**2 + y**2 / 1.3))
    assert error_stops(vigpipe.estimate(photos(20, oval), instrument="microscope"), oval) < 0.035


def test_colour_shading_is_found():
    truth = np.dstack([bowl(1.3), bowl(1.0), bowl(0.9)])
    profile = vigpipe.estimate(photos(20, truth))
    corner = -np.log2(profile.falloff(SHAPE)[0, 0])
    assert corner - corner[1] == pytest.approx([0.3, 0, -0.1], abs=0.06)


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_model_fits_a_fall_off_that_it_can_hold(model):
    shading = (
        Radial("aperture-limit", (0.4,))
        if model == "aperture-limit"
        else Radial("off-axis", (0.7,))
    )
    truth = np.exp2(-shading.stops(Grid.of_pixels(SHAPE)))
    profile = vigpipe.estimate(photos(12, truth), model=model)
    assert model in ("auto", profile.model)
    assert error_stops(profile, truth) < 0.05


def test_labelled_and_lazy_stacks():
    images = photos(8, bowl(1.0))
    stack = xr.DataArray(np.array(images), dims=("image", "y", "x", "channel")).chunk(image=3, y=50)
    profile = vigpipe.estimate(stack.transpose("y", "x", "image", "channel"))
    assert profile.corner_stops == vigpipe.estimate(images).corner_stops
    corrected = vigpipe.correct(stack, profile)
    assert corrected.chunks is not None
    assert (corrected[5].values == vigpipe.correct(images[5], profile)).all()


def test_transparent_pixels_are_not_measured():
    x, _ = offsets()
    hidden = x > 0.1
    images = [
        np.where(hidden[..., None], photo(n, bowl(-1.0)), photo(n, bowl(1.0))) for n in range(16)
    ]
    alpha = np.where(hidden, 0, 255).astype(np.uint8)
    assert (
        error_stops(vigpipe.estimate([np.dstack([each, alpha]) for each in images]), bowl(1.0))
        < 0.04
    )


BAD = {
    "black": np.zeros((90, 120, 3), np.uint8),
    "white": np.full((90, 120, 3), 255, np.uint8),
    "same value": np.full((90, 120), 0.3),
    "too small": np.arange(48, dtype=np.uint8).reshape(4, 4, 3),
    "not finite": np.full((90, 120), np.nan),
}


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize("why", BAD)
def test_images_that_show_nothing_get_no_correction_and_a_reason(method, why):
    profile = vigpipe.estimate(BAD[why], method=method)
    assert why in profile.reason
    assert (profile.falloff((90, 120)) == 1).all()
    np.testing.assert_array_equal(vigpipe.correct(BAD[why], profile), BAD[why])


@pytest.mark.filterwarnings("error")
def test_a_few_gaps_in_floats_are_passed_over():
    images = [image.astype(np.float32) / 255 for image in photos(10, bowl(1.0))]
    for image in images:
        image[40:50, 60:80], image[3, 3] = np.nan, np.inf
    assert error_stops(vigpipe.estimate(images, transfer="srgb"), bowl(1.0)) < 0.04


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        ([], {}, "no images"),
        (np.zeros((2, 5, 60, 80)), {}, "name the dimensions"),
        ([np.ones((60, 80)), np.ones((80, 60))], {}, "image 1 is"),
        (np.ones((60, 80)), {"method": "gradeint"}, "unknown method"),
        (np.ones((60, 80)), {"transfer": "log"}, "unknown transfer"),
        (np.ones((60, 80)), {"options": {"naive": True}}, "no option"),
    ],
)
def test_mistakes_are_named(images, options, message):
    with pytest.raises(ValueError, match=message):
        vigpipe.estimate(images, **options)


def test_profile_describes_and_plots_itself():
    profile = vigpipe.estimate(photos(8, bowl(1.0)))
    assert f"{profile.corner_stops:.2f} stops" in repr(profile)
    assert "8 images" in repr(profile)
    assert profile.plot().lines[-1].get_ydata()[-1] == pytest.approx(profile.corner_stops)
