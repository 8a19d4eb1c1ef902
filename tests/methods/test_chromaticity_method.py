import numpy as np
import pytest
from methods.method_scenes import LENS, WALL, eight_bit, error_stops, fitted, scene, through

from vigpipe.errors import NoEstimateError
from vigpipe.methods import check_choices
from vigpipe.methods.chromaticity import find_regions
from vigpipe.optics.falloff import Radial
from vigpipe.optics.geometry import Geometry

TUBE = Radial("aperture-limit", (0.6,), Geometry(0.025, -0.02))


def test_recovers_the_occlusion_and_the_optical_centre():
    falloff = fitted("chromaticity", through(TUBE, scene()))
    assert falloff.model == "aperture-limit"
    assert falloff.parameters == pytest.approx(TUBE.parameters, abs=0.01)
    assert falloff.geometry.centre_x == pytest.approx(0.025, abs=0.005)
    assert falloff.geometry.centre_y == pytest.approx(-0.02, abs=0.005)


def test_recovers_a_kang_weiss_falloff():
    truth = Radial("kang-weiss", (0.6, 0.08, 0.03, 0.06, 0.02))
    falloff = fitted("chromaticity", through(truth, scene()), model="kang-weiss")
    assert error_stops(falloff, truth) < 0.04


def test_ransac_sets_aside_a_shadow_that_has_the_wall_s_chromaticity():
    light = scene()
    light[:, :100] *= 0.5
    assert error_stops(fitted("chromaticity", through(TUBE, light)), TUBE) < 0.02


def test_regions_are_split_by_colour_and_by_distance():
    rows, columns = (axis.ravel() for axis in np.mgrid[:6, :30])
    middle = (columns >= 10) & (columns < 20)
    chromaticity = np.where(middle, [[0.2], [0.3], [0.5]], [[0.5], [0.3], [0.2]])
    chromaticity[:, 0] = 0.1, 0.8, 0.1
    regions = find_regions(chromaticity, rows, columns)
    assert regions[0] == -1
    labels = [set(regions[1:][columns[1:] // 10 == third]) for third in range(3)]
    assert sorted(map(sorted, labels)) == [[0], [1], [2]]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_grey_image_is_refused(channels):
    grey = eight_bit(through(LENS, scene()))[..., :1].repeat(channels, axis=2)
    with pytest.raises(NoEstimateError, match="grey"):
        fitted("chromaticity", grey)


def test_serves_five_bands():
    bands = np.dstack([scene(), scene()[..., :2] * WALL[:2]])
    assert error_stops(fitted("chromaticity", through(TUBE, bands)), TUBE) < 0.02


def test_a_wider_reach_finds_a_far_centre():
    image = through(Radial("aperture-limit", (0.5,), Geometry(0.2, -0.12)), scene())
    near, wide = (fitted("chromaticity", image, **o).geometry for o in ({}, {"centre_reach": 0.3}))
    assert abs(near.centre_x) <= 0.04
    assert (wide.centre_x, wide.centre_y) == pytest.approx((0.2, -0.12), abs=0.01)


@pytest.mark.parametrize("reach", [0, -0.1, 30, True, np.nan])
def test_a_reach_that_is_no_share_of_the_frame_is_refused(reach):
    with pytest.raises(ValueError, match="give half-diagonals"):
        check_choices("chromaticity", "auto", {"centre_reach": reach})
