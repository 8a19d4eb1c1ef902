"""From pooled evidence to a profile: choose the model, set the interval, decide how bold to be."""

from dataclasses import replace
from math import log

import numpy as np

from vigpipe.errors import NoEstimateError
from vigpipe.estimators import PUBLISHED, published
from vigpipe.optics.geometry import Geometry
from vigpipe.optics.models import MODELS
from vigpipe.optics.profile import Profile, corrected_curve, with_vignetting
from vigpipe.pooling.belief import Belief
from vigpipe.pooling.evidence import Evidence
from vigpipe.pooling.field import fit_field
from vigpipe.pooling.group import Pooled, Recipe
from vigpipe.pooling.priors import Mixture, blend
from vigpipe.pooling.radial import fit_radial

NEGLIGIBLE_STOPS = 0.04
"""A corner loss that nobody would see."""
MOST_DOUBT = 0.35
"""The chance of a negligible loss past which a group is left alone."""
CAUTION, CAUTION_WITH_MODEL = 0.44, 0.5
"""`auto` corrects no more than this quantile of the loss. Naming a model vouches for a fall-off."""
FIELD_ODDS = 1000.0
FIELD_MISFIT_STOPS = 0.03
"""`auto` takes a field if it is this much likelier than a radial model, and this far from it."""
FEWEST_FOR_FIELD = 5
NEIGHBOURS_SHARE = 0.98
NO_FALLOFF = "no clear fall-off"


def fit_profile(
    pooled: Pooled,
    recipe: Recipe,
    neighbours: Mixture | None = None,
    around: Geometry | None = None,
) -> Profile:
    """`neighbours` and `around` are the curve and centre that the lens's other settings show."""
    if pooled.evidence is None:
        return _without_estimate(pooled.blank, pooled.blank.reason)
    belief = _believe(pooled.evidence, recipe, neighbours, around)
    profile = with_belief(pooled.blank, belief.at_least(pooled.least_error_stops))
    if recipe.method in PUBLISHED:
        return _published(profile, pooled, recipe)
    if recipe.model in MODELS and recipe.model != "spline":
        from vigpipe.estimators.curves import nearest_curve  # SciPy is slow to import

        grid = pooled.evidence.basis.grid
        shading = nearest_curve(
            recipe.model, grid, belief.shading.stops(grid), profile.vignetting.geometry
        )
        profile = with_vignetting(profile, shading=shading)
    return with_caution(profile, belief, recipe)


def with_belief(blank: Profile, belief: Belief) -> Profile:
    # A little wider than 95%, since the noise is itself estimated.
    low, high = (max(belief.corner_quantile(share), 0.0) for share in (0.02, 0.98))
    margins = tuple(belief.margins().tolist())
    return with_vignetting(
        replace(blank, corner_interval=(low, high)), shading=belief.shading, margins=margins
    )


def with_caution(profile: Profile, belief: Belief, recipe: Recipe) -> Profile:
    if not recipe.cautious:
        return profile
    if (
        belief.chance_below(NEGLIGIBLE_STOPS) > MOST_DOUBT
        or profile.corner_stops < NEGLIGIBLE_STOPS
    ):
        return replace(profile, strength=0.0, reason=NO_FALLOFF)
    quantile = CAUTION if recipe.model == "auto" else CAUTION_WITH_MODEL
    strength = belief.corner_quantile(quantile) / profile.corner_stops
    if recipe.method != "auto" or strength > 0.97:
        return profile
    reason = f"the evidence is thin, so {strength:.0%} of the estimated loss is corrected"
    return replace(profile, strength=strength, reason=reason)


def _believe(
    evidence: Evidence, recipe: Recipe, neighbours: Mixture | None, around: Geometry | None
) -> Belief:
    if recipe.model == "field":
        return Belief.of_field(fit_field(evidence))
    prior = recipe.prior
    if neighbours:
        prior = blend((NEIGHBOURS_SHARE, neighbours), (1 - NEIGHBOURS_SHARE, prior))
    wary = evidence.wary()
    radial = fit_radial(wary, prior, elliptical=recipe.elliptical, around=around)
    if recipe.model == "auto" and evidence.scenes >= FEWEST_FOR_FIELD:
        field, grid = fit_field(wary), evidence.basis.grid
        apart = np.std(field.shading.stops(grid) - radial.shading.stops(grid))
        if (
            field.log_evidence - radial.log_evidence > log(FIELD_ODDS)
            and apart > FIELD_MISFIT_STOPS
        ):
            return Belief.of_field(fit_field(evidence))
    return Belief.of_radial(radial, evidence.basis.aspect)


def _published(ours: Profile, pooled: Pooled, recipe: Recipe) -> Profile:
    """The papers give no error bars, so the interval is ours, stretched to hold their answer."""
    try:
        shading = published(recipe.method).fit(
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
