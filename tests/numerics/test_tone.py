import numpy as np
import pytest

from vigpipe.inference.tones import likeliest_curve, tone_prior, typical_curve
from vigpipe.optics.tone import MID_GREY, TONE_LEVELS, ToneCurve, tone_basis

SHOWN = np.geomspace(1e-4, 1, 300)


def test_undoing_a_curve_integrates_its_slope():
    curve = typical_curve()
    darker = curve.apply(curve.undo(SHOWN) * 2**-1e-4)
    assert np.log2(SHOWN / darker) / 1e-4 == pytest.approx(curve.slope(SHOWN), rel=0.02)
    assert curve.slope(np.array(MID_GREY)) == 1
    assert np.exp(tone_basis(SHOWN) @ curve.log_slopes) == pytest.approx(curve.slope(SHOWN))


def test_a_curve_keeps_black_white_and_signs_and_can_be_inverted():
    curve, shown = typical_curve(), np.r_[0, 1, -0.01, 1.2, SHOWN]
    assert curve.undo(shown)[:2].tolist() == [0, 1]
    assert curve.apply(curve.undo(shown)) == pytest.approx(shown)
    assert ToneCurve().undo(shown) == pytest.approx(shown)


def test_a_curve_is_a_checked_value():
    assert {ToneCurve(np.zeros(len(TONE_LEVELS))), ToneCurve()} == {ToneCurve()}
    for wrong in ((0.0,), 1), ((np.nan,) * len(TONE_LEVELS), 1), (ToneCurve().log_slopes, 0):
        with pytest.raises(ValueError, match="tone curve"):
            ToneCurve(*wrong)


def test_a_milder_curve_has_less_contrast():
    mean = tone_prior().mean
    none, mild, typical = (likeliest_curve(share * mean).contrast for share in (0, 0.5, 1))
    assert 1 == none < mild < typical
    assert 1.3 < typical < 1.5
