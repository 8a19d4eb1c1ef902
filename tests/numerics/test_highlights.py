"""Correction through a tone curve, and what becomes of highlights."""

import colorsys

import numpy as np
import pytest
from scenes import bowl, photo

import vigpipe
from vigpipe.inference.tones import typical_curve
from vigpipe.optics.falloff import Radial
from vigpipe.optics.gain import apply_gain
from vigpipe.optics.profile import Profile, Vignetting, stops_apart
from vigpipe.optics.tone import ToneCurve
from vigpipe.optics.transfer import SRGB, Encoding

SHAPE = 160, 240
TINT = ((0.2, 0.0), (0.0, 0.0), (0.0, 0.1))


def lens(tone=None, tangent=0.9, colour=(), transfer="srgb"):
    """It loses 1.7 stops in the corners."""
    vignetting = Vignetting(Radial("off-axis", (tangent,)), colour=colour, tone=tone)
    return Profile(method="given", transfer=transfer, vignetting=vignetting)


def exposed(image, factor, tone, white=255):
    """In float64: the levels that `factor` times the light would have given."""
    factor = factor if factor.ndim == image.ndim else factor[..., None]
    return white * SRGB.encode(tone.apply(tone.undo(SRGB.decode(image / white)) * factor))


def sky(colour):
    clouds = 1 - 0.08 * np.sin(np.arange(SHAPE[1]) / 3) ** 2
    return np.tile(np.multiply.outer(clouds, colour), (SHAPE[0], 1, 1)).round().astype(np.uint8)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16"])
@pytest.mark.parametrize(("channels", "colour"), [((), ()), ((3,), ()), ((3,), TINT)])
def test_gain_through_a_curve_is_within_one_level_of_float64(dtype, channels, colour):
    shape, white, tone = (700, 1050), np.iinfo(dtype).max, typical_curve()
    if dtype != "uint8":
        shape = SHAPE
    profile = lens(tone, colour=colour)
    scene = np.random.default_rng(0).integers(0, white, shape + channels).astype(float)
    image = exposed(scene, profile.falloff(shape), tone, white).astype(dtype)
    result, _ = apply_gain(image, profile, Encoding("srgb"))
    assert np.abs(result - exposed(image, 1 / profile.falloff(shape), tone, white)).max() <= 1


def test_a_smooth_sky_does_not_band_through_a_curve():
    shape, profile = (400, 600), lens(typical_curve(), 0.3)
    plain = np.full((*shape, 3), 120, np.uint8)
    truth = exposed(plain, 1 / profile.falloff(shape), typical_curve())
    error = (vigpipe.correct(plain, profile) - truth)[..., 1]
    assert np.abs(error.reshape(50, 8, 75, 8).mean(axis=(1, 3))).max() < 0.2


@pytest.mark.parametrize("tone", [None, typical_curve()])
def test_a_sky_that_would_overflow_keeps_its_hue_and_its_clouds(tone):
    image = sky((170, 205, 240))
    result, clipped = apply_gain(image, lens(tone), Encoding("srgb"))
    before, after = image[0, :20].astype(float), result[0, :20].astype(float)
    assert result.max() < 254
    assert clipped == 0
    assert (result >= image).all()
    assert after[:, 2].std() > 0.25 * before[:, 2].std()
    hues = [360 * colorsys.rgb_to_hsv(*each.mean(axis=0))[0] for each in (before, after)]
    assert abs(hues[1] - hues[0]) < 4  # clipping would turn it by over 30 degrees


def test_noise_in_a_nearly_blown_channel_does_not_mottle_the_others():
    image = np.full((*SHAPE, 3), (150, 190, 0), np.uint8)
    image[..., 2] = np.random.default_rng(0).integers(250, 256, SHAPE)
    image[40:] = 240
    assert vigpipe.correct(image, lens(typical_curve()))[:12, :12, 0].std() < 1


@pytest.mark.parametrize("tone", [ToneCurve(), typical_curve()])
def test_channels_beside_one_that_was_blown_come_back_if_they_have_room(tone):
    scene, profile = np.full((*SHAPE, 3), (160, 200, 255), np.uint8), lens(tone)
    image = exposed(scene, profile.falloff(SHAPE), tone).round().astype(np.uint8)
    image[..., 2] = 255
    assert np.abs(vigpipe.correct(image, profile) - scene.astype(int)).max() <= 2


def test_mid_tones_beside_an_overflowing_sky_get_their_whole_gain():
    image, profile = sky((170, 205, 240)), lens()
    image[80:] = 100
    truth = exposed(image, 1 / profile.falloff(SHAPE), ToneCurve())
    assert np.abs(vigpipe.correct(image, profile) - truth)[80:].max() <= 1


@pytest.mark.parametrize("tone", [None, typical_curve()])
@pytest.mark.parametrize("colour", [(), TINT])
def test_the_compiled_roll_off_is_that_of_plain_numpy(tone, colour):
    image, profile = np.maximum(photo(0, bowl(0.0)), sky((150, 90, 0))), lens(tone, colour=colour)
    image[:20] = sky((200, 220, 255))[:20]
    for dtype, white in ("uint8", 255), ("uint16", 65535):
        levels, encoding = image.astype(dtype) * (white // 255), Encoding("srgb", white_level=white)
        compiled = apply_gain(levels, profile, encoding)[0]
        in_numpy = apply_gain(levels.astype("int32"), profile, encoding)[0]
        assert np.abs(compiled - in_numpy).max() <= 1


def test_brighter_stays_brighter_under_any_gain():
    ramp = np.tile(np.arange(0, 65536, 257, dtype=np.uint16)[:, None], (1, 384))
    even = Profile(
        method="given",
        transfer="srgb",
        vignetting=Vignetting(Radial("spline", (3.0,) * 8), tone=typical_curve()),
    )
    edge = vigpipe.correct(ramp, even)[:, 0].astype(int)
    assert (np.diff(edge) > 0).all()
    assert (edge[0], edge[-1]) == (0, 65535)


@pytest.mark.parametrize("encoding", [Encoding("linear"), Encoding("srgb", is_band=True)])
def test_measurements_are_never_bent_and_only_our_own_clipping_counts(encoding):
    image, profile = np.full(SHAPE, 50000, np.uint16), lens()
    image[:, :40] = 65520
    truth, _ = apply_gain(image, profile, encoding, as_float=True)
    result, clipped = apply_gain(image, profile, encoding)
    assert truth.dtype == np.float32
    assert truth.max() > 100000
    assert np.abs(result - np.minimum(truth, 65535)).max() <= 1
    assert clipped == pytest.approx(np.count_nonzero(truth[:, 40:] > 65535), abs=8)


def test_another_curve_is_another_correction():
    assert stops_apart(lens(ToneCurve()), lens()) < 1e-6
    assert stops_apart(lens(typical_curve()), lens()) > 0.2


def test_a_lone_estimate_that_would_blow_the_photo_is_held_back():
    image = photo(9, 3 * bowl(2.0))
    bold, careful = (vigpipe.estimate(image, cautious=each) for each in (False, True))

    def overflow(profile):
        light = SRGB.decode(image.max(axis=2) / 255) / profile.falloff(SHAPE)
        return np.mean((light > 2**0.3) & (image.max(axis=2) < 250))

    assert overflow(bold) > 0.08
    assert overflow(careful) < 0.035  # the limit is 3% of the cells, and these are pixels
    assert careful.strength > 0
    assert "would blow" in careful.reason
