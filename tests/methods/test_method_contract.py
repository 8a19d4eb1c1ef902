"""What every published method promises."""

import io
from functools import cache

import numpy as np
import pytest
from methods.method_scenes import (
    ASPECT,
    LENS,
    SHAPE,
    eight_bit,
    error_stops,
    fitted,
    measured,
    scene,
    through,
)

import vigpipe
from vigpipe.errors import NoEstimateError
from vigpipe.methods import METHODS
from vigpipe.methods.curves import deliver
from vigpipe.optics.falloff import NO_SHADING, Radial
from vigpipe.optics.geometry import Geometry, Grid
from vigpipe.optics.models import MODELS

every_method = pytest.mark.parametrize(
    "method", [name for name, method in METHODS.items() if method.published]
)
DIMMED = through(LENS, scene())


def model_for(method):
    """Each paper's own model can follow `LENS`, but for the cone that `chromaticity` fits."""
    return "off-axis" if method == "chromaticity" else "auto"


def lens_fit(method, *images):
    return fitted(method, *images, model=model_for(method))


@cache
def statistics(method):
    return measured(method, eight_bit(DIMMED))


@every_method
@pytest.mark.parametrize(
    "image",
    [eight_bit(DIMMED), np.rint(3000 * DIMMED).astype(np.uint16), (1e6 * DIMMED).astype("f4")],
    ids=["srgb", "12 bits in 16", "large floats"],
)
def test_recovers_a_known_falloff(method, image):
    assert error_stops(lens_fit(method, image), LENS) < 0.08


@every_method
def test_finds_no_falloff_in_a_clean_scene(method):
    assert error_stops(lens_fit(method, eight_bit(scene())), NO_SHADING) < 0.04


@every_method
def test_recovers_a_portrait_frame(method):
    falloff = lens_fit(method, through(LENS, scene(shape=SHAPE[::-1])))
    assert error_stops(falloff, LENS, Grid.of_pixels((60, 40))) < 0.08


@every_method
def test_a_group_outvotes_a_misleading_image(method):
    misleading = through(Radial("off-axis", (1.2,)), scene(1))
    others = [
        exposure * through(LENS, scene(seed, shape))
        for seed, exposure, shape in [(2, 1, SHAPE), (3, 0.3, SHAPE), (4, 0.6, (320, 480))]
    ]
    assert error_stops(lens_fit(method, misleading), LENS) > 0.4
    assert error_stops(lens_fit(method, misleading, *others), LENS) < 0.2


@every_method
@pytest.mark.parametrize("model", MODELS)
def test_gives_the_model_asked_for(method, model):
    falloff = METHODS[method].fit([statistics(method)], aspect=ASPECT, model=model)
    assert falloff.model == model
    # A cone, or two hyperbolic cosines, can only come near an off-axis curve.
    assert error_stops(falloff, LENS) < (0.25 if model == "aperture-limit" else 0.12)


@every_method
def test_stored_statistics_give_the_very_same_fit(method):
    stored = io.BytesIO()
    np.savez(stored, **statistics(method))
    stored.seek(0)
    loaded = dict(np.load(stored, allow_pickle=False))
    falloff = METHODS[method].fit([loaded], aspect=ASPECT, model="auto")
    assert falloff == fitted(method, eight_bit(DIMMED))


@every_method
def test_statistics_of_the_largest_thumbnail_stay_small(method):
    largest = measured(method, eight_bit(scene(shape=(720, 959), discs=0)))
    assert sum(array.nbytes for array in largest.values()) < 100_000


@every_method
def test_missing_and_blown_pixels_are_passed_over(method):
    image = DIMMED.astype(np.float32)
    image[40:70, 100:150], image[200:230, 360:400] = np.nan, 1.0
    assert error_stops(lens_fit(method, image), LENS) < 0.08


@every_method
@pytest.mark.parametrize(
    ("image", "reason"),
    [
        (np.zeros((*SHAPE, 3), np.uint8), "black"),
        (np.full((*SHAPE, 3), 255, np.uint8), "white"),
        (np.full((*SHAPE, 3), (90, 120, 30), np.uint8), "constant"),
        (np.full((*SHAPE, 3), np.nan, np.float32), "not a number"),
        (-DIMMED, "black"),
        (DIMMED[:8, :8], "too small"),
        (DIMMED[:1], "too narrow"),
    ],
    ids=["black", "white", "constant", "nan", "negative", "tiny", "one row"],
)
def test_says_why_it_cannot_serve(method, image, reason):
    with pytest.raises(NoEstimateError, match=reason):
        measured(method, image)


@every_method
@pytest.mark.parametrize("kind", ["noise", "stars", "one spot", "stripes"])
def test_a_picture_of_nothing_is_refused_or_barely_corrected(method, kind):
    rng, image = np.random.default_rng(0), np.zeros((64, 96, 3), np.uint8)
    if kind == "noise":
        image[:] = rng.integers(0, 256, image.shape)
    elif kind == "stars":
        image[rng.random(image.shape[:2]) < 0.01] = 200, 180, 90
    elif kind == "one spot":
        image[30:34, 46:50] = 200, 180, 90
    else:
        image[::2] = 200, 180, 90
    try:
        stops = fitted(method, image).stops(Grid.of_corners(ASPECT))
    except NoEstimateError:
        return
    assert stops.max() < 0.5


@every_method
def test_corrects_through_the_public_interface(method):
    clean, dimmed = eight_bit(scene()), eight_bit(DIMMED)
    corrected = vigpipe.correct(dimmed, vigpipe.estimate(dimmed, method, model_for(method)))
    assert np.abs(corrected - clean.astype(float)).mean() < 5 < 20 < (clean - dimmed).mean()


@pytest.mark.parametrize(
    "wild",
    [Radial("off-axis", (3.0,)), Radial("polynomial", (-0.7, 0, 0), Geometry(centre_x=0.3))],
    ids=["every corner", "one side"],
)
def test_a_wild_falloff_is_refused(wild):
    with pytest.raises(NoEstimateError, match="dark scene"):
        deliver(wild, aspect=ASPECT, model="auto")
