"""Test a profile on the overlapping frames that no fit has seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vigpipe.checks.finding import Fitted
from vigpipe.features.overlap.pairing import Pair
from vigpipe.inference.basis import basis_of
from vigpipe.inference.decision import NEGLIGIBLE_STOPS, withheld
from vigpipe.inference.likelihood import Likelihood
from vigpipe.inference.sample import Sample
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.profile import Profile, corrected_stops


@dataclass(frozen=True)
class HoldOut:
    """The corner loss that the held-out pairs show, in the mid-tones. Each has its own exposure."""

    before_stops: float
    after_stops: float
    error_stops: float
    reading: Sequence[float]
    """What each coefficient of a correction takes off that loss, so that any can be tested."""

    def of(self, profile: Profile) -> "HoldOut":
        left = self.before_stops - float(np.array(self.reading) @ _applied(profile))
        return replace(self, after_stops=left)

    def limit(self, profile: Profile) -> Profile:
        """No correction at all, if it would raise the chi-square by two standard errors squared."""
        if self.of(profile).after_stops ** 2 - self.before_stops**2 <= (2 * self.error_stops) ** 2:
            return profile
        return withheld(
            profile,
            f"overlapping frames show a loss of {self.before_stops:.2f} stops, which the estimate "
            f"of {profile.corner_stops:.2f} would make worse",
        )


def hold_out(profile: Profile, held_out: Likelihood | None) -> HoldOut | None:
    """The loss is the likeliest multiple of the correction's own shape, or else of a bowl."""
    if held_out is None:
        return None
    corner = profile.corner_stops
    shape = _applied(profile) / corner if corner > NEGLIGIBLE_STOPS else held_out.basis.trends[:, 0]
    before, error = held_out.along(shape)
    reading = shape @ held_out.precision * error**2
    return HoldOut(before, before, error, reading.tolist()).of(profile)


def limit(profile: Profile, fitted: Fitted) -> Profile:
    found = hold_out(profile, fitted.pooled.held_out)
    return found.limit(profile) if found else profile


def widest_pair(sample: Sample) -> tuple[Pair, Floats] | None:
    """The held-out pair whose points span most, which makes the best picture, and its matrix."""

    def reach(pair: Pair) -> float:
        squares = (sample.overlaps[pair].places ** 2).sum(axis=2)
        return float(np.abs(squares[:, 0] - squares[:, 1]).sum())

    pair = max(sample.held_out, key=reach, default=None)
    return None if pair is None else (pair, sample.overlaps[pair].matrix)


def _applied(profile: Profile) -> Floats:
    basis = basis_of(profile.vignetting.aspect)
    stops = with_channels(corrected_stops(profile, basis.grid)).mean(axis=2)
    return basis.to_coefficients @ stops.ravel()
