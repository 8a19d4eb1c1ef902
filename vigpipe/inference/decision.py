"""From the posterior to a profile: its interval, and how much of the estimate to correct."""

from dataclasses import replace
from math import hypot

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.inference.basis import basis_of
from vigpipe.inference.group import Pooled
from vigpipe.inference.posterior import Posterior, posterior_of
from vigpipe.inference.recipe import Recipe
from vigpipe.methods import METHODS
from vigpipe.optics.falloff import Radial
from vigpipe.optics.models import MODELS
from vigpipe.optics.profile import CURVE_RADII, Profile, corrected_curve, with_vignetting

NEGLIGIBLE_STOPS = 0.04
"""A corner loss that nobody would see: 3%."""
AVERSION = 4.5
"""Per stop: how fast the cost of too much gain grows. Of 300 everyday photos corrected alone, 2%
then get worse, and half of the error goes."""
NO_FALLOFF = "no clear fall-off"


def fit_profile(pooled: Pooled, recipe: Recipe, lit_radius: float = 1.0) -> Profile:
    if pooled.likelihood is None:
        return _without_estimate(pooled.blank, pooled.blank.reason)
    posterior = replace(posterior_of(pooled, recipe), scenes=pooled.likelihood.scenes)
    profile = decide(pooled.blank, posterior, recipe, lit_radius)
    if recipe.published:
        return _published(profile, pooled, recipe)
    return widened(profile, *pooled.dark_range)


def widened(profile: Profile, less: float, more: float) -> Profile:
    """By the dark level's doubt. Any level leaves the background even, so it weakens nothing."""
    low, high = profile.corner_interval
    middle = min(max(profile.corner_stops, low), high)
    low, high = middle - hypot(middle - low, less), middle + hypot(high - middle, more)
    return replace(profile, corner_interval=(max(low, 0.0), high))


def decide(blank: Profile, posterior: Posterior, recipe: Recipe, lit_radius: float) -> Profile:
    """`blank` with the posterior's shading and 95% interval, and the strength that costs least."""
    low, high = posterior.corner_interval()
    low, high = max(low, 0.0), max(high, NEGLIGIBLE_STOPS)
    shading, margins = posterior.shading, tuple(posterior.margins().tolist())
    if recipe.model in MODELS and recipe.model != "spline" and not recipe.published:
        from vigpipe.methods.curves import nearest_curve  # SciPy is slow to import

        assert isinstance(shading, Radial)
        grid = basis_of(blank.vignetting.aspect).grid
        shading = nearest_curve(recipe.model, grid, shading.stops(grid), shading.geometry)
    profile = replace(blank, corner_interval=(low, high), strength=1.0, reason="")
    profile = with_vignetting(profile, shading=shading, margins=margins)
    if not np.isfinite([profile.corner_stops, low, high]).all():
        raise FloatingPointError("the estimate is not finite")
    if recipe.cautious and not recipe.published:
        return _with_caution(profile, posterior, recipe, lit_radius)
    return profile


def _with_caution(
    profile: Profile, posterior: Posterior, recipe: Recipe, lit_radius: float
) -> Profile:
    """An excess of d stops costs exp(a d) − a d − 1: the LINEX loss (Zellner 1986).

    That grows exponentially with too much gain, and linearly with too little. Nobody sees a
    negligible excess, so d counts from there; and a loss that is likely negligible is left alone.
    The cost is that at `lit_radius`, since no gain does harm where there is no image.
    """
    if min(posterior.corner_quantile(0.5), profile.corner_stops) < NEGLIGIBLE_STOPS:
        return replace(profile, strength=0.0, reason=NO_FALLOFF)
    at = int(np.abs(CURVE_RADII - lit_radius).argmin())
    whole = max(float(corrected_curve(profile)[at]), NEGLIGIBLE_STOPS)
    strength = (posterior.least_cost_stops(AVERSION, at) + NEGLIGIBLE_STOPS) / whole
    if round(strength, 2) >= 1 or not METHODS[recipe.method].holds_back:
        return profile
    reason = f"the evidence is thin, so {strength:.0%} of the estimated loss is corrected"
    return replace(profile, strength=strength, reason=reason)


def withheld(profile: Profile, reason: str) -> Profile:
    """The estimate is in doubt, so the interval reaches down to no loss at all."""
    interval = 0.0, profile.corner_interval[1]
    return replace(profile, strength=0.0, reason=reason, corner_interval=interval)


def _published(ours: Profile, pooled: Pooled, recipe: Recipe) -> Profile:
    """The papers give no error bars, so the interval is ours, stretched to hold their answer."""
    try:
        shading = METHODS[recipe.method].fit(
            pooled.statistics, aspect=ours.vignetting.aspect, model=recipe.model, **recipe.options
        )
    except NoEstimateError as problem:
        return _without_estimate(pooled.blank, str(problem))
    theirs = with_vignetting(ours, shading=shading)
    ends = *ours.corner_interval, theirs.corner_stops
    margins = tuple(
        (ours.vignetting.margins + np.abs(corrected_curve(theirs) - corrected_curve(ours))).tolist()
    )
    theirs = with_vignetting(
        replace(theirs, corner_interval=(min(ends), max(ends))), margins=margins
    )
    if theirs.corner_stops < NEGLIGIBLE_STOPS / 4:
        return replace(theirs, strength=0.0, reason=NO_FALLOFF)
    return theirs


def _without_estimate(blank: Profile, reason: str) -> Profile:
    """With no evidence, the interval is that of lenses in general."""
    return replace(blank, strength=0.0, reason=reason, corner_interval=(0.0, 3.0))
