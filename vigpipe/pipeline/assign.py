"""Give each group its profile: a given one, else its factory's, else the blind estimate."""

from collections.abc import Iterable
from dataclasses import replace

from vigpipe.errors import NoEstimateError
from vigpipe.execution.work import Stages
from vigpipe.pipeline.fit import Fit, fit_groups
from vigpipe.pipeline.given import Given, from_factory
from vigpipe.pipeline.grouping import GroupKey
from vigpipe.pipeline.groups import ImageGroup
from vigpipe.pipeline.job import Job
from vigpipe.state.profiles import store_profile


def assign_profiles(
    job: Job, groups: Iterable[ImageGroup], given: Given | None, fits: dict[GroupKey, Fit]
) -> Stages:
    """Fills in `fits`."""
    groups = list(groups)
    if not given:
        yield from fit_groups(job, groups, fits)
    for group in groups:
        fit = fits.get(group.key, Fit())
        try:
            if given:
                fit = Fit(store_profile(job.workspace, given(group)))
            elif group.key.factory and job.config.factory:
                fit = replace(fit, profile=store_profile(job.workspace, from_factory(group)))
        except NoEstimateError as refusal:
            if given:
                fit = Fit(refusal=f"the given profile does not fit: {refusal}")
            else:
                fit = replace(
                    fit, profile="", refusal=f"{refusal}; set `factory: false` to estimate instead"
                )
        fits[group.key] = fit
