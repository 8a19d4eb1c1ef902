"""A profile is a value: it is saved, compared, drawn and turned into fields."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from storage.frames import BOWL, SHAPE, textures

import vigpipe
from vigpipe.optics.falloff import Field, Flat
from vigpipe.optics.profile import stops_apart, with_vignetting

FRAMES = textures(8, BOWL).astype("u2") + 100


@pytest.fixture(scope="module")
def profile():
    return vigpipe.estimate(FRAMES, black_level=100, overlaps=False)


def test_a_saved_profile_is_the_same_profile(profile, tmp_path):
    flat = Flat(np.exp2(-BOWL).astype("f4"))
    variants = [
        profile,
        replace(profile, strength=0.5, corner_interval=(np.nan, np.nan)),
        with_vignetting(profile, shading=flat),
        with_vignetting(profile, shading=flat, dark=np.full(SHAPE, 100, "f4")),
    ]
    for number, each in enumerate(variants):
        each.save(tmp_path / "new" / "lens.json")
        loaded = vigpipe.load_profile(tmp_path / "new" / "lens.json")
        assert [loaded == other for other in variants] == [at == number for at in range(4)]
        assert hash(loaded) == hash(each)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("not json", "lens.json is not a saved profile"),
        ("[]", "lens.json is not a saved profile"),
        (json.dumps({"format": 1}), "it lacks"),
        (json.dumps({"format": 99}), "newer vigpipe"),
    ],
)
def test_another_file_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "lens.json").write_text(text)
    with pytest.raises(vigpipe.VigpipeError, match=message):
        vigpipe.load_profile(tmp_path / "lens.json")


def test_the_fields_give_what_correct_does(profile):
    profile = with_vignetting(profile, stray=Field(np.linspace(0, 40, 20).reshape(4, 5)))
    fields = profile.to_xarray(SHAPE)
    light = vigpipe.correct(FRAMES, profile, dtype="float32", subtract_black=True)
    assert light.dtype == np.float32 and fields.dark_field.max() > 120
    expected = (FRAMES - fields.dark_field.values) / fields.flat_field.values
    np.testing.assert_allclose(light, expected, rtol=1e-4)


def test_values_on_another_scale_are_refused(profile):
    with pytest.raises(ValueError, match="black level is 100"):
        vigpipe.correct(FRAMES / 65535, profile)
    with pytest.raises(ValueError, match="white level is 255"):
        vigpipe.correct(FRAMES, replace(profile, white_level=255))
    assert not vigpipe.correct(np.zeros(SHAPE), profile).any()


def test_a_map_shows_the_loss_and_a_notebook_shows_both(profile):
    [image] = profile.plot(Figure().subplots(), kind="map").images
    assert image.get_array()[0, 0] == pytest.approx(profile.corner_stops, abs=0.03)
    page = replace(profile, reason="<b>")._repr_html_()
    assert "data:image/png" in page and "&lt;b&gt;" in page


def test_a_dark_level_that_moves_by_little_of_the_light_moves_the_profile_little():
    """Or every refit would rewrite a whole plate."""
    estimated = vigpipe.estimate(FRAMES, overlaps=False)
    at_zero, near, far = (replace(estimated, black_level=each) for each in (0.0, 5.0, 1000.0))
    assert stops_apart(at_zero, near) < 0.02 < stops_apart(at_zero, far)


def test_fields_take_the_shape_of_a_colour_image():
    profile = vigpipe.Profile(method="auto", transfer="linear", black_level=100)
    assert profile.to_xarray((6, 9, 3)).identical(profile.to_xarray((6, 9)))
