"""From the posterior to a profile: its interval, and how much of the estimate to correct."""

from dataclasses import replace

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.inference.group import Pooled
from vigpipe.inference.posterior import Posterior, posterior_of
from vigpipe.inference.priors import Mixture
from vigpipe.inference.recipe import Recipe
from vigpipe.methods import METHODS
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.models import MODELS
from vigpipe.optics.profile import Profile, corrected_curve, with_vignetting

NEGLIGIBLE_STOPS = 0.04
"""A corner loss that nobody would see: 3%."""
MOST_DOUBT = 0.35
"""The chance of a negligible loss past which a group is left alone. By trial."""
CAUTION = 0.44
"""The quantile of the loss that is corrected: a little under the median. By judgement."""
NO_FALLOFF = "no clear fall-off"


def fit_profile(
    pooled: Pooled,
    recipe: Recipe,
    neighbours: Mixture | None = None,
    around: Geometry | None = None,
) -> Profile:
    """`neighbours` and `around` are the curve and centre that the lens's other settings show."""
    if pooled.likelihood is None:
        return _without_estimate(pooled.blank, pooled.blank.reason)
    posterior = posterior_of(pooled, recipe, neighbours, around)
    profile = with_posterior(pooled.blank, posterior.at_least(pooled.least_error_stops))
    if not np.isfinite([profile.corner_stops, *profile.corner_interval]).all():
        raise FloatingPointError("the estimate is not finite")
    if recipe.published:
        return _published(profile, pooled, recipe)
    if recipe.model in MODELS and recipe.model != "spline":
        from vigpipe.methods.curves import nearest_curve  # SciPy is slow to import

        grid = pooled.likelihood.basis.grid
        shading = nearest_curve(
            recipe.model, grid, posterior.shading.stops(grid), profile.vignetting.geometry
        )
        profile = with_vignetting(profile, shading=shading)
    low, high = profile.corner_interval
    profile = replace(profile, corner_interval=(low, high + pooled.hidden_stops(high)))
    return with_caution(profile, posterior, recipe)


def with_posterior(blank: Profile, posterior: Posterior) -> Profile:
    # A little wider than 95%, since the noise is itself estimated.
    low = max(posterior.corner_quantile(0.02), 0.0)
    high = max(posterior.corner_quantile(0.98), NEGLIGIBLE_STOPS)
    margins = tuple(posterior.margins().tolist())
    return with_vignetting(
        replace(blank, corner_interval=(low, high)), shading=posterior.shading, margins=margins
    )


def with_caution(profile: Profile, posterior: Posterior, recipe: Recipe) -> Profile:
    if not recipe.cautious:
        return profile
    if (
        posterior.chance_below(NEGLIGIBLE_STOPS) > MOST_DOUBT
        or profile.corner_stops < NEGLIGIBLE_STOPS
    ):
        return replace(profile, strength=0.0, reason=NO_FALLOFF)
    strength = posterior.corner_quantile(CAUTION) / profile.corner_stops
    if not METHODS[recipe.method].holds_back or strength > 0.97:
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
