"""A camera's tone curve is found from the images alone."""

import numpy as np
import pytest
from scenes import bowl, scene
from surveys import flight

import vigpipe
from vigpipe.inference.measure import measure
from vigpipe.inference.sample import Sample
from vigpipe.inference.tone_fit import fit_tone
from vigpipe.inference.tones import typical_curve
from vigpipe.optics.transfer import SRGB, Encoding

SHOWN = np.array([0.04, 0.4, 0.7])
SLOPES = (1 - SHOWN) / (1 - 0.18)
"""Those of `shoulder`, over its slope at mid-grey."""


def shoulder(light):
    """Naka and Rushton's curve, which is no part of the product's prior."""
    return light**1.3 / (light**1.3 + 0.25**1.3)


def shots(seeds, falloff, tone):
    """In 16 bits: with no noise to dither them, 8 would flatten the gentle slopes of a sky."""
    exposed = (scene(seed) * 2.0 ** (seed % 4 - 0.5) * falloff[..., None] for seed in seeds)
    return [
        np.rint(65535 * SRGB.encode(np.minimum(tone(light), 1))).astype("u2") for light in exposed
    ]


def tagged(images):
    measurements = [measure(image, Encoding("srgb"), "auto", preview=False) for image in images]
    return Sample(measurements, 1.5, Encoding("srgb"), np.dtype("u2"), tagged_camera=True)


def test_groups_with_different_lenses_give_one_curve():
    groups = [shots(range(n, n + 8), bowl(stops), shoulder) for n, stops in ((0, 1.0), (8, 1.6))]
    assert fit_tone(list(map(tagged, groups))).slope(SHOWN) == pytest.approx(SLOPES, rel=0.2)


def test_plain_srgb_gets_no_curve():
    assert fit_tone([tagged(shots(range(16), bowl(1.3), lambda light: light))]) is None


def test_a_lone_photo_gets_the_typical_curve_only_if_a_camera_took_it():
    [image] = shots([2], bowl(1.0), shoulder)
    assert fit_tone([tagged([image])]) == typical_curve()
    assert vigpipe.estimate(image, transfer="srgb").vignetting.tone is None


def test_overlaps_give_the_curve_and_shadows_and_skies_come_out_alike():
    def camera(light):
        return shoulder(2 * light)

    dimmed, clean = flight(bowl(1.2), tone=camera), flight(bowl(0.0), tone=camera)

    def error_stops(**options):
        profile = vigpipe.estimate(dimmed, **options)
        corrected = np.array([vigpipe.correct(frame, profile) for frame in dimmed])
        ours, true = (SRGB.decode(np.array(each) / 255).sum(axis=3) for each in (corrected, clean))
        return np.sqrt(np.mean(np.log2(ours / true) ** 2))

    assert error_stops() < min(0.04, error_stops(tone_curve=False) / 2)
