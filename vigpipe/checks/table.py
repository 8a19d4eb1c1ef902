"""Every check of an estimate, in the order that they apply. The fit itself knows none of them.

Outliers and drift are found later, from every image, as it is corrected.
"""

from dataclasses import replace

from vigpipe.checks import holdout, overflow, populations, seams, specimen, stitched, warnings
from vigpipe.checks.finding import Finding, Fitted
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.optics.profile import Profile

OF_SAMPLES = (populations.find, stitched.find, specimen.find, overflow.find)
"""Before the fit. Each adds to the finding, and may leave images out."""
OF_PROFILES = (specimen.limit, overflow.limit, holdout.limit)
"""After a cautious fit. Each may weaken the profile, and then gives the reason."""
WARNINGS = (
    warnings.few_scenes,
    warnings.unknown_instrument,
    warnings.unknown_dark_level,
    seams.step_left,
)
"""Each returns a warning with its remedy, or empty text."""


def check_sample(sample: Sample, recipe: Recipe) -> tuple[Sample, Finding]:
    finding = Finding()
    for find in OF_SAMPLES if sample.usable else ():
        sample, finding = find(sample, finding, recipe)
    return sample, finding


def with_reason(profile: Profile, reason: str) -> Profile:
    return replace(profile, reason="; ".join(filter(None, (profile.reason, reason))))


def check_profile(profile: Profile, fitted: Fitted) -> tuple[Profile, tuple[str, ...]]:
    """The profile to apply, and the warnings about it."""
    recipe, finding = fitted.recipe, fitted.finding
    if recipe.cautious and not recipe.published and fitted.pooled.likelihood:
        for limit in OF_PROFILES:
            profile = limit(profile, fitted)
    profile = with_reason(profile, finding.reason)
    found = (warn(fitted.pooled, profile) for warn in WARNINGS)
    return profile, (*finding.warnings, *filter(None, found))
