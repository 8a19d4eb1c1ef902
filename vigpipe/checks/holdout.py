"""Test a profile on the overlapping frames that no fit has seen."""

from dataclasses import dataclass

import numpy as np

from vigpipe.inference.likelihood import Likelihood
from vigpipe.optics.arrays import with_channels
from vigpipe.optics.profile import Profile, corrected_stops

CLEARLY_WORSE = 4.0
"""A rise in chi-square: two standard errors."""
SHAPELY_STOPS = 0.1
"""A weaker correction has no shape to measure by, so a plain bowl serves."""


@dataclass(frozen=True)
class Proof:
    """The corner loss that the held-out pairs show, in the mid-tones."""

    before_stops: float
    after_stops: float
    worse: bool


def prove(profile: Profile, held_out: Likelihood | None) -> Proof | None:
    """The loss is the likeliest multiple of the correction's own shape."""
    if held_out is None:
        return None
    basis = held_out.basis
    stops = with_channels(corrected_stops(profile, basis.grid)).mean(axis=2)
    applied = basis.to_coefficients @ stops.ravel()
    corner = profile.corner_stops
    shape = applied / corner if corner > SHAPELY_STOPS else basis.trends[:, 0]
    before, after = held_out.along(shape)[0], held_out.less(applied).along(shape)[0]
    rise = applied @ held_out.precision @ applied - 2 * applied @ held_out.score
    return Proof(before, after, bool(rise > CLEARLY_WORSE and np.abs(after) > np.abs(before)))
