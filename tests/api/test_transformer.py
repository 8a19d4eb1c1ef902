import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import estimator_checks_generator
from storage.frames import BOWL, error, textures

import vigpipe


class OnTables(vigpipe.Corrector):
    """scikit-learn checks only estimators that take tables. Each of its tables is a tiny image."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


FOR_TABLES = (
    "check_n_features_in",
    "check_n_features_in_after_fitting",
    "check_transformer_general",
)
"""These want a fixed number of columns, but a profile serves images of any size."""
CHECKS = {
    getattr(check, "func", check).__name__: (estimator, check)
    for estimator, check in estimator_checks_generator(OnTables())
}


@pytest.mark.parametrize("name", sorted(CHECKS.keys() - {*FOR_TABLES}))
def test_scikit_learns_own_checks(name):
    estimator, check = CHECKS[name]
    check(estimator)


def test_what_is_learnt_from_some_images_corrects_others():
    frames = textures(12, BOWL).astype("u2")
    pipeline = clone(make_pipeline(vigpipe.Corrector(model="spline", overlaps=False)))
    with pytest.raises(NotFittedError):
        pipeline[0].transform(frames)
    corrected = pipeline.fit(frames[:10]).transform(frames[10:])
    assert error(np.log2(corrected / frames[10:]).mean(axis=0), BOWL) < 0.04
