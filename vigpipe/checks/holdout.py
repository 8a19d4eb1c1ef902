"""Test a profile on the overlapping frames that no fit has seen."""

from dataclasses import dataclass

import numpy as np

from vigpipe.checks.finding import Fitted
from vigpipe.features.overlap.pairing import Pair
from vigpipe.inference.decision import withheld
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.profile import Profile, corrected_stops

CLEARLY_WORSE = 4.0
"""A rise in chi-square: two standard errors."""
SHAPELY_STOPS = 0.1
"""A weaker correction has no shape to measure by, so a plain bowl serves."""


@dataclass(frozen=True)
class HoldOut:
    """The corner loss that the held-out pairs show, in the mid-tones."""

    before_stops: float
    after_stops: float
    worse: bool


def hold_out(profile: Profile, held_out: Likelihood | None) -> HoldOut | None:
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
    return HoldOut(before, after, bool(rise > CLEARLY_WORSE and np.abs(after) > np.abs(before)))


def limit(profile: Profile, fitted: Fitted) -> Profile:
    found = hold_out(profile, fitted.pooled.held_out)
    if not (found and found.worse):
        return profile
    return withheld(
        profile,
        f"overlapping frames show a loss of {found.before_stops:.2f} stops, which the estimate "
        f"of {profile.corner_stops:.2f} would make worse",
    )


def widest_pair(sample: Sample) -> tuple[Pair, Floats] | None:
    """The held-out pair whose points span most, which makes the best picture, and its matrix."""

    def reach(pair: Pair) -> float:
        squares = (sample.overlaps[pair].places ** 2).sum(axis=2)
        return float(np.abs(squares[:, 0] - squares[:, 1]).sum())

    pair = max(sample.held_out, key=reach, default=None)
    return None if pair is None else (pair, sample.overlaps[pair].matrix)
