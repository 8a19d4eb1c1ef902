"""The first, rough check of a frame, held to known truth and to the full one."""

import numpy as np
import pytest
from scenes import SHAPE, bowl, frame, photo

from vigpipe.checks import outliers as agreement
from vigpipe.checks.outliers import check_image, verdict
from vigpipe.optics.falloff import Radial
from vigpipe.optics.profile import Profile, Vignetting
from vigpipe.optics.transfer import Encoding

KNOTS = np.linspace(0, 1, 9)[1:]
PROFILE = Profile(
    method="auto",
    transfer="linear",
    image_count=50,
    vignetting=Vignetting(Radial("spline", tuple(1.5 * KNOTS**2))),
)


@pytest.fixture
def full_checks(monkeypatch):
    made, in_full = [], agreement._in_full
    monkeypatch.setattr(agreement, "_in_full", lambda *given: made.append(1) or in_full(*given))
    return made


@pytest.mark.parametrize("corner_stops", [1.2, 1.5, 1.9])
def test_screening_reads_the_corner_loss(corner_stops, full_checks):
    frames = [frame(seed, bowl(corner_stops), dark=500) for seed in range(12)]
    checks = [check_image(each, Encoding(black_level=500), PROFILE) for each in frames]
    assert np.median([each.corner_stops for each in checks]) == pytest.approx(corner_stops, abs=0.1)
    assert len(full_checks) <= 1


def test_its_rings_are_those_of_the_fall_off():
    wall = np.rint(30000 * bowl(1.5)).astype(np.uint16)
    rings = np.array(check_image(wall, Encoding(), PROFILE).rings)
    np.testing.assert_allclose(rings - rings[0], 1.5 * ((np.arange(12) + 0.5) / 12) ** 2, atol=0.08)


def test_blown_and_missing_values_are_no_evidence(full_checks):
    wall = np.rint(30000 * bowl(1.5)).astype(np.uint16)
    wall[:40], wall[-40:] = 65535, 12345
    check = check_image(wall, Encoding(no_data=(12345,)), PROFILE)
    assert (check.corner_stops, full_checks) == (pytest.approx(1.5, abs=0.05), [])
    assert np.isnan(check.rings[-1])


def test_a_frame_with_no_fall_off_gets_the_full_check_and_is_left_alone(full_checks):
    check = check_image(photo(0, np.ones(SHAPE)), Encoding("srgb"), PROFILE)
    assert (verdict(check, PROFILE, 1.0)[1], full_checks) == (True, [1])
