"""One photo alone: what the model's name, the tags and `cautious` may change, and what not."""

import numpy as np
import pytest
from scenes import bowl, offsets, photo, shoot

import vigpipe
from vigpipe.features.gradient.noise import weigh_pairs
from vigpipe.inference.basis import basis_of
from vigpipe.inference.evidence.gradients import gradient_likelihood
from vigpipe.inference.measure import measure
from vigpipe.inference.priors import BAND_EDGES_STOPS, LensSetting, prior_for
from vigpipe.optics.transfer import Encoding


def thin_evidence(seed, corner_stops):
    """Blown but for its middle, so that the prior has much to say."""
    image = photo(seed, bowl(corner_stops))
    image[np.hypot(*offsets()) > 0.3] = 255
    return image


def mean_corner_stops(prior):
    return prior.weights @ prior.means[:, -1]


@pytest.mark.parametrize("model", ["off-axis", "kang-weiss", "spline"])
def test_naming_a_model_makes_no_loss_likelier(model):
    def strong_share(name):
        prior = prior_for(name)
        return prior.weights[prior.means[:, -1] > BAND_EDGES_STOPS[7]].sum()

    assert strong_share(model) == pytest.approx(strong_share("auto"), abs=0.02)
    image = thin_evidence(0, 1.5)
    named, unnamed = vigpipe.estimate(image, model=model), vigpipe.estimate(image)
    assert unnamed.corner_stops > 0.1
    assert named.corner_stops == pytest.approx(unnamed.corner_stops, abs=0.25)


def test_without_caution_a_strong_fall_off_is_not_pulled_towards_the_usual_lens():
    image = thin_evidence(0, 3.0)
    careful, vouched = vigpipe.estimate(image), vigpipe.estimate(image, cautious=False)
    assert careful.corner_stops / careful.strength < vouched.corner_stops - 0.3
    assert vouched.corner_interval[0] < 3.0 < vouched.corner_interval[1]


def test_a_wide_aperture_is_expected_to_lose_more_unless_the_lens_is_a_phones():
    wide, narrow, phone = (
        mean_corner_stops(prior_for("auto", LensSetting(*setting)))
        for setting in ((50, 1.4), (50, 11), (4, 1.4))
    )
    assert wide > narrow + 0.3
    assert phone == mean_corner_stops(prior_for("auto"))


def test_a_run_takes_the_aperture_from_the_tags(tmp_path):
    def corner_stops(aperture):
        source = shoot(tmp_path / f"f{aperture}", 1, 1.5, aperture=aperture, shape=(32, 48))
        results = vigpipe.run(source, tmp_path / f"out{aperture}", write="none")
        return results.profiles[0].corner_stops

    assert corner_stops(1.4) > corner_stops(11) + 0.02


def test_one_photos_interval_is_no_narrower_than_that_of_three_like_it():
    def width(images):
        return np.ptp(vigpipe.estimate(images, overlaps=False, tone_curve=False).corner_interval)

    images = [photo(seed, bowl(stops)) for seed, stops in enumerate((0.8, 1.0, 1.2))]
    assert min(map(width, images)) > width(images)


def evidence(images, **options):
    """What photos add up to if each is weighed alone, as at a zoom's many settings."""
    basis = basis_of(1.5)
    cells = (measure(image, Encoding("srgb"), "auto", preview=False).cells for image in images)
    first, *others = (
        gradient_likelihood([weigh_pairs(each)], basis, np.ones(1), of_lens=True, **options)[0]
        for each in cells
    )
    return sum(others, first).along(basis.trends[:, 0])


def test_thin_evidence_does_not_keep_the_priors_pull():
    found, _ = evidence(thin_evidence(seed, 5.0) for seed in range(8))
    assert found == pytest.approx(5.0, abs=0.25)


def test_a_smooth_photo_may_be_lit_unevenly_and_a_busy_one_understates_its_loss():
    grain = np.random.default_rng(0).normal(1, 0.01, (*bowl(1).shape, 3))
    plain = np.uint8(200 * grain * bowl(1)[..., None] ** 0.45)
    assert evidence([plain])[1] < 0.05 < evidence([plain], of_photos=True)[1]
    busy = [photo(seed, bowl(0.6)) for seed in range(12)]
    assert evidence(busy, of_photos=True)[0] > evidence(busy)[0] + 0.01


def test_doubt_about_corners_that_hold_no_image_weakens_nothing():
    is_lit = np.hypot(*offsets()) < 0.5
    images = [photo(seed, bowl(3.5) * is_lit) for seed in range(8)]
    profile = vigpipe.estimate(images, overlaps=False, tone_curve=False)
    assert np.ptp(profile.corner_interval) > 1 and profile.strength > 0.95
