import cv2
import numpy as np
import pytest
from scenes import SHAPE, bowl, error_stops, offsets, photo

import vigpipe
from vigpipe.optics.profile_document import from_document, to_document

FALLOFF = bowl(1.2)


def stamped(image, number):
    """With a stripe that holds a changing time, a logo and the strokes of a date."""
    image = image.copy()
    image[-12:], image[8:30, 8:40] = 90, (40, 90, 160)
    image[-8:-4, 20 + 4 * number : 24 + 4 * number] = 200
    for left in range(170, 220, 8):
        image[120:134, left : left + 4] = 220, 130, 40
    return image


@pytest.fixture(scope="module")
def profile():
    frames = [stamped(photo(seed, FALLOFF), seed) for seed in range(12)]
    return from_document(to_document(vigpipe.estimate(frames, overlaps=False, tone_curve=False)))


def test_an_overlay_is_not_brightened_and_the_scene_around_it_is(profile):
    clean = photo(20, FALLOFF)
    image = stamped(clean, 3)
    result, covered = vigpipe.correct(image, profile), (image != clean).any(axis=2)
    assert (result == image)[covered].all(axis=1).mean() > 0.99
    dim = ~covered & (FALLOFF < 0.8)
    assert (result.sum(axis=2) > image.sum(axis=2))[dim].mean() > 0.98
    assert error_stops(profile, FALLOFF) < 0.05


def test_thin_coloured_text_is_not_brightened():
    frames = [photo(seed, bowl(1.0, (480, 720))) for seed in range(10)]
    for image in frames:
        cv2.putText(image, "CITY ARCHIVE", (470, 465), 0, 1, (200, 160, 40), 3)
    result = vigpipe.correct(frames[0], vigpipe.estimate(frames, overlaps=False, tone_curve=False))
    text = (frames[0] == (200, 160, 40)).all(axis=2)
    assert np.mean(result[text][:, 0] > 210) < 0.2


def test_a_frame_without_the_overlay_is_corrected_all_over(profile):
    image = photo(20, FALLOFF)
    assert (vigpipe.correct(image, profile).sum(axis=2) > image.sum(axis=2))[FALLOFF < 0.8].all()


def test_a_stripe_does_not_hide_a_black_surround():
    inside = np.hypot(*offsets()) < 0.54
    falloff = np.where(inside, bowl(3.0), 0.004)
    frames = [photo(seed, falloff) for seed in range(12)]
    for image in frames:
        image[-8:] = 120
    profile = vigpipe.estimate(frames, overlaps=False, tone_curve=False)
    assert np.log2(profile.falloff(SHAPE) / falloff)[inside].std() < 0.05
    assert (vigpipe.correct(frames[0], profile)[-8:] == 120).all()


@pytest.mark.parametrize("fixed_rows", [30, 100, 160])
def test_the_scenery_of_a_fixed_camera_is_no_overlay(fixed_rows):
    rng, frames = np.random.default_rng(0), []
    for seed in range(1, 11):
        image = np.vstack([photo(0, FALLOFF)[:fixed_rows], photo(seed, FALLOFF)[fixed_rows:]])
        frames.append(np.clip(image + rng.normal(0, 1, image.shape), 0, 255).astype(np.uint8))
    assert vigpipe.estimate(frames, overlaps=False, tone_curve=False).vignetting.overlay is None
