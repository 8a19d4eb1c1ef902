"""`vigpipe.Corrector`: `estimate` and `correct` as a scikit-learn transformer."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from vigpipe.api.correcting import Array, correct
from vigpipe.api.fitting import estimate
from vigpipe.api.images import Images
from vigpipe.io.axes import Dims


class Corrector(TransformerMixin, BaseEstimator):
    """Learn a fall-off from a stack of images, and take it out of those or of others.

    Its parameters are those of `estimate`. After `fit`, `profile_` is what that returned.

    >>> frames = np.random.default_rng(0).poisson(500, (4, 60, 80)).astype("uint16")
    >>> Corrector(model="spline").fit_transform(frames).shape
    (4, 60, 80)
    """

    def __init__(
        self,
        method: str = "auto",
        model: str = "auto",
        transfer: str = "auto",
        *,
        black_level: float | None = None,
        white_level: float | None = None,
        cautious: bool = True,
        options: Mapping[str, float] | None = None,
        overlaps: bool = True,
        tone_curve: bool = True,
        instrument: str = "auto",
        dims: Dims | None = None,
    ) -> None:
        self.method = method
        self.model = model
        self.transfer = transfer
        self.black_level = black_level
        self.white_level = white_level
        self.cautious = cautious
        self.options = options
        self.overlaps = overlaps
        self.tone_curve = tone_curve
        self.instrument = instrument
        self.dims = dims

    def fit(self, X: Images, y: object = None) -> Self:
        """Estimate the fall-off of the images `X`. `y` is ignored."""
        self.profile_ = estimate(_validated(X), **self.get_params())
        return self

    def transform(self, X: Array) -> Array:
        """A corrected copy of the images `X`, which is lazy if they are."""
        check_is_fitted(self)
        return correct(_validated(X), self.profile_, dims=self.dims)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _validated(X: Any) -> Any:
    """By scikit-learn, unless that would load a lazy array, drop labels or need equal sizes."""
    if hasattr(X, "chunks") or (isinstance(X, list) and len(set(map(np.shape, X))) > 1):
        return X
    return check_array(X, allow_nd=True, ensure_all_finite=False)
