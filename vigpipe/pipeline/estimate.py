"""Give every group its profile: a known one, or the driver's estimate from stored statistics."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from vigpipe.calibration.darks import load_dark
from vigpipe.calibration.known import Given, from_factory
from vigpipe.errors import NoEstimateError
from vigpipe.estimation.driver import fit_groups
from vigpipe.inference.recipe import Recipe
from vigpipe.optics.profile import Profile, with_vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.fit import Fit, fit
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.match import match
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample, in_order
from vigpipe.pipeline.tone import tone
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.lenses import body_of, by_lens
from vigpipe.state.profiles import load_profile, store_profile
from vigpipe.state.workspace import Workspace

STAGES = {"match": match, "tone": tone, "fit": fit}
"""For each of the driver's steps, the stage that runs it on Dask and keeps its results in OUT."""


def estimate(
    run: Run, groups: Groups, measured: set[str], given: Given | None, call: Callable[..., Any]
) -> dict[GroupKey, Fit]:
    """Each group gets the given profile, else its factory's, else the blind estimate."""
    config = run.config
    recipe = Recipe(
        config.method,
        config.model,
        config.cautious,
        config.options,
        config.overlaps,
        config.tone_curve,
    )
    samples = {
        group.key: _sample(run, group, measured, None if given else number)
        for number, lens in enumerate(by_lens(groups, lambda group: group.stored_key))
        for group in lens
    }
    tones, fits = fit_groups(samples, recipe, lambda name, *job: call(STAGES[name], run, *job))
    for group in groups:
        if given:
            fits[group.key] = _given_fit(run, given, group, tones[group.key])
        elif group.key.factory and config.factory:
            fits[group.key] = _factory_fit(run, group, fits[group.key], tones[group.key])
    return {group.key: _with_dark(run.workspace, group, fits[group.key]) for group in groups}


def _sample(run: Run, group: ImageGroup, measured: set[str], lens: int | None) -> StoredSample:
    key, frames = group.key, in_order(each for each in group.sample if each.statistics in measured)
    # Fields that overlap within one mosaic hold the very same pixels, which show no fall-off.
    share_pixels = any(run.source.has_overlapping_fields(each.entry) for each in frames)
    camera = (key.camera, key.serial, key.transfer) if key.camera else key
    return StoredSample(
        run.workspace,
        group,
        frames,
        size=len(frames),
        can_overlap=group.is_estimated and not share_pixels,
        camera=camera if group.is_estimated and group.is_picture else None,
        lens=lens,
        focal_length=key.focal_length,
        aperture=key.aperture,
        body=body_of(key),
    )


def _with_dark(workspace: Workspace, group: ImageGroup, fit: Fit) -> Fit:
    """The user's dark frame takes the place of any dark level that the profile had."""
    if group.refusal:
        return Fit(refusal=group.refusal)
    if not (group.dark and fit.profile):
        return fit
    profile = replace(load_profile(workspace, fit.profile), black_level=group.encoding.black_level)
    dark = load_dark(workspace, group.dark)
    name = store_profile(workspace, with_vignetting(profile, dark=dark, stray=None))
    return replace(fit, profile=name, blind=name if fit.blind == fit.profile else fit.blind)


def _given_fit(run: Run, given: Given, group: ImageGroup, tone: ToneCurve | None) -> Fit:
    try:
        profile, remarks = given(group)
        return Fit(_store_known(run, profile, tone), remarks=remarks)
    except NoEstimateError as refusal:
        return Fit(refusal=f"the given profile does not fit: {refusal}")


def _factory_fit(run: Run, group: ImageGroup, blind: Fit, tone: ToneCurve | None) -> Fit:
    try:
        profile = _store_known(run, from_factory(group), tone)
        return replace(
            blind, profile=profile, refusal="", overlap_stops=None, seam=None, remarks=[]
        )
    except NoEstimateError as refusal:
        remedy = "set `factory: false` to estimate instead"
        return replace(blind, profile="", refusal=f"{refusal}; {remedy}")


def _store_known(run: Run, profile: Profile, tone: ToneCurve | None) -> str:
    """A calibration acts through the images' tone curve. An earlier run's profile has its own."""
    if not run.config.tone_curve or (tone and profile.vignetting.in_sensor_light):
        profile = with_vignetting(profile, tone=tone)
    return store_profile(run.workspace, profile)
