from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import bowl, offsets, photo

import vigpipe
from vigpipe.optics.falloff import Field, Radial
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.profile import Profile, Vignetting, with_vignetting
from vigpipe.optics.thumbnail import make_thumbnail
from vigpipe.optics.transfer import Encoding


def lens(transfer="srgb", tangent=0.9, aspect=1.5, colour=(), stray=None, **more):
    shading = Radial("off-axis", (tangent,), Geometry(0.05, -0.03))
    vignetting = Vignetting(shading, aspect, colour, stray)
    return Profile(method="given", transfer=transfer, vignetting=vignetting, **more)


def in_float64(image, falloff, transfer, black, white):
    coded = (image.astype(float) - black) / (white - black)
    falloff = falloff if image.ndim == falloff.ndim else falloff[..., None]
    if transfer == "srgb":
        light = np.where(coded < 0.04045, coded / 12.92, ((np.abs(coded) + 0.055) / 1.055) ** 2.4)
        light /= falloff
        coded = np.where(
            light < 0.0031308, light * 12.92, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055
        )
    else:
        coded /= falloff ** (1 / float(transfer.partition(":")[2] or 1))
    return coded * (white - black) + black


@settings(max_examples=40)
@given(
    dtype=st.sampled_from(["uint8", "uint16", "int16", "uint32"]),
    transfer=st.sampled_from(["srgb", "linear", "gamma:2.2"]),
    size=st.tuples(st.integers(1, 70), st.integers(1, 70)) | st.just((350, 521)),
    channels=st.sampled_from([(), (1,), (3,)]),
    shaded=st.booleans(),
)
def test_gain_is_within_one_level_of_float64(dtype, transfer, size, channels, shaded):
    white = min(np.iinfo(dtype).max, 65535)
    image = np.random.default_rng(0).integers(0, white + 1, size + channels).astype(dtype)
    colour = ((0.2, 0.0), (0.0, 0.0), (0.0, 0.1)) * (shaded and channels == (3,))
    profile = lens(transfer, colour=colour)
    encoding = Encoding(transfer, white_level=white, is_band=True)
    result, clipped = apply_gain(image, profile, encoding)
    truth = in_float64(image, profile.falloff(size), transfer, 0, white)
    assert result.dtype == image.dtype
    assert np.abs(result - np.minimum(truth, white)).max() <= 1
    expected = np.count_nonzero((truth > white + 0.5) & (image < 0.999 * white))
    assert abs(clipped - expected) <= 2 + 0.005 * expected


def test_rounding_is_unbiased():
    image = photo(0, bowl(1.0))
    truth = in_float64(image, lens().falloff(image.shape[:2]), "srgb", 0, 255)
    assert abs((vigpipe.correct(image, lens()) - truth)[truth.max(axis=2) < 200].mean()) < 0.02


def test_black_level_is_taken_off_and_put_back():
    profile = lens("linear", black_level=700.0, white_level=4095.0)
    image = np.random.default_rng(0).integers(690, 4096, (80, 120)).astype(np.uint16)
    truth = in_float64(image, profile.falloff(image.shape), "linear", 700, 4095)
    result = vigpipe.correct(image, profile)
    assert np.abs(result - np.minimum(truth, 4095)).max() <= 0.51
    assert result.max() == 4095


def test_stray_light_is_taken_off_first():
    profile = lens("linear", stray=Field(np.full((4, 4), 50.0)))
    image = np.full((80, 120), 1050, np.uint16)
    assert np.abs(vigpipe.correct(image, profile) - 1000 / profile.falloff((80, 120))).max() <= 0.51


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("transfer", ["linear", "srgb"])
def test_floats_are_not_clipped_and_keep_their_gaps(dtype, transfer):
    image = np.full((80, 120, 3), 0.9, dtype)
    image[5, 5], image[6, 6] = np.nan, -0.01
    result = vigpipe.correct(image, lens(transfer))
    truth = in_float64(image, lens().falloff((80, 120)), transfer, 0, 1)
    assert result.dtype == dtype
    assert np.nanmax(result) > 1.4
    np.testing.assert_allclose(result, truth, rtol=2e-3)


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
@pytest.mark.parametrize("subtract_black", [False, True])
def test_a_dark_frame_is_taken_off_pixel_by_pixel(dtype, subtract_black):
    dark = np.random.default_rng(0).integers(80, 120, (80, 120))
    profile = with_vignetting(lens("linear"), dark=dark)
    profile = replace(profile, black_level=100.0)
    image, encoding = (dark + 1000).astype(dtype), Encoding(black_level=100)
    result, _ = apply_gain(image, profile, encoding, subtract_black=subtract_black)
    truth = 1000 / profile.falloff(image.shape) + (0 if subtract_black else 100)
    assert np.abs(result - truth).max() <= 0.51


@pytest.mark.parametrize(
    ("dtype", "no_data"),
    [("uint16", 65535), ("uint16", 60000), ("int16", -9999), ("uint8", 0), ("float32", -3.4e38)],
)
@pytest.mark.parametrize("as_float", [False, True])
def test_no_data_passes_through_and_is_not_measured(dtype, no_data, as_float):
    image, encoding = np.full((80, 120), 50, dtype), Encoding(no_data=(no_data,))
    image[:10, :30] = no_data
    missing = image == no_data
    result, clipped = apply_gain(image, lens("linear"), encoding, as_float=as_float)
    assert (result[missing] == no_data).all()
    assert np.abs(result - 50 / lens().falloff(image.shape))[~missing].max() <= 1
    assert clipped == 0
    assert (make_thumbnail(image, encoding).valid == ~missing).all()


def test_light_does_not_turn_into_no_data():
    image = np.full((80, 120), 60000, np.uint16)
    assert apply_gain(image, lens("linear"), Encoding(no_data=(65535,)))[0].max() == 65534


def test_gain_is_capped():
    image = np.full((80, 120), 100, np.uint16)
    assert apply_gain(image, lens("linear", tangent=3), Encoding(), max_gain=4)[0].max() == 400


def test_alpha_passes_through():
    rgb = photo(0, bowl(1.0))
    alpha = np.random.default_rng(0).integers(0, 256, (*rgb.shape[:2], 1), np.uint8)
    result = vigpipe.correct(np.dstack([rgb, alpha]), lens())
    assert (result[..., 3:] == alpha).all()
    assert np.abs(result[..., :3].astype(int) - vigpipe.correct(rgb, lens())).max() <= 1


def test_blown_highlight_stays_neutral_under_colour_shading():
    profile = lens(colour=((0.3, 0.0), (0.0, 0.0), (-2.5, 0.0)))
    assert (vigpipe.correct(np.full((80, 120, 3), 255, np.uint8), profile) == 255).all()


def test_smooth_sky_does_not_band():
    shape, profile = (400, 600), lens(tangent=0.3)
    sky = np.full((*shape, 3), 120, np.uint8)
    error = vigpipe.correct(sky, profile) - in_float64(sky, profile.falloff(shape), "srgb", 0, 255)
    # Plain rounding leaves rings that are half a level off over whole blocks.
    assert np.abs(error[..., 1].reshape(50, 8, 75, 8).mean(axis=(1, 3))).max() < 0.2


def test_black_corners_of_a_fisheye_are_not_amplified():
    outside = np.hypot(*offsets()) > 0.6
    image = photo(0, bowl(1.0))
    image[outside] = 5
    result = vigpipe.correct(image, lens())
    assert (result[outside] == 5).all()
    assert result[~outside].mean() > 1.05 * image[~outside].mean()


def test_input_is_left_untouched_and_may_be_any_layout():
    image = photo(0, bowl(1.0)).astype(">u2") * 200
    kept, expected = image.copy(), vigpipe.correct(image.astype("<u2"), lens())
    assert (vigpipe.correct(np.asfortranarray(image), lens()) == expected).all()
    assert (image == kept).all()


def test_profile_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="160 × 240"):
        vigpipe.correct(photo(0, bowl(1.0)).swapaxes(0, 1), lens())


@pytest.mark.parametrize("transfer", ["srgb", "linear"])
def test_normalising_to_the_mean_evens_a_frame_at_its_own_brightness(transfer):
    profile, encoding = lens(transfer, normalise="mean"), Encoding(transfer)
    light = np.dstack([0.8 * profile.falloff((60, 90))] * 3)
    image = np.rint(encoding.stored(light, "u1")).astype("u1")
    result, clipped = apply_gain(image, profile, encoding)
    assert np.abs(result - encoding.stored(light.mean(keepdims=True), "u1")).max() < 2
    assert not clipped


def test_a_darkened_picture_keeps_white_and_the_order_of_its_levels():
    middles = [
        apply_gain(np.full((20, 30, 3), level, "u1"), lens(normalise="mean"), Encoding("srgb"))[0]
        for level in range(200, 256)
    ]
    levels = np.array(middles, int)[:, 10, 15, 0]
    assert levels[0] < 180 and levels[-1] == 255
    assert np.diff(levels).min() >= 0 and np.diff(levels).max() <= 5
