"""What tone curves look like before any image is seen: a Gaussian over their slopes and contrast.

`scripts/fit_tone_prior.py` fits it to real cameras' curves; `tones.json` credits their source.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from vigpipe.optics.arrays import Floats
from vigpipe.optics.tone import ToneCurve


@dataclass(frozen=True, eq=False)
class TonePrior:
    """Over a curve's `log_slopes`. The contrast, which images cannot show, follows from them."""

    mean: Floats
    covariance: Floats
    log_contrast: float
    """The mean of ln contrast."""
    contrast_covariance: Floats
    """Of ln contrast with each of the log slopes."""


@cache
def tone_prior() -> TonePrior:
    numbers = json.loads(files(__package__).joinpath("tones.json").read_text())
    mean, covariance = np.array(numbers["mean"]), np.array(numbers["covariance"])
    return TonePrior(mean[:-1], covariance[:-1, :-1], float(mean[-1]), covariance[-1, :-1])


def likeliest_curve(log_slopes: Floats) -> ToneCurve:
    """The curve with these slopes, and the contrast that cameras with such slopes have.

    That is the Gaussian's conditional mean, μc + Σcs Σss⁻¹ (s − μs). Slopes that are all zero are
    no camera's curve, but plain light, whose contrast is 1.
    """
    if not np.any(log_slopes):
        return ToneCurve()
    prior = tone_prior()
    shift = prior.contrast_covariance @ np.linalg.solve(prior.covariance, log_slopes - prior.mean)
    return ToneCurve(tuple(log_slopes), float(np.exp(prior.log_contrast + shift)))


@cache
def typical_curve() -> ToneCurve:
    """The likeliest curve of a camera about which nothing is known."""
    return likeliest_curve(tone_prior().mean)
