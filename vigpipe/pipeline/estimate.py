"""Give every group its profile: a known one, or the driver's estimate from stored statistics."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from vigpipe import __version__
from vigpipe.calibration.makers import factory_profile
from vigpipe.calibration.sources import Choice
from vigpipe.config import Config
from vigpipe.errors import IMAGE_FAULTS, NoEstimateError, OutageError, StorageError
from vigpipe.estimation.driver import fit_groups
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.sample import Sample
from vigpipe.io.protocols import Gap, Item
from vigpipe.optics.arrays import Floats, with_channels
from vigpipe.optics.profile import Profile, with_strength, with_vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.darks import load_dark
from vigpipe.pipeline.fit import Fit, combine, fit
from vigpipe.pipeline.group import PREVIEWS, Groups
from vigpipe.pipeline.match import match
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.sampling import StoredSample, in_order
from vigpipe.pipeline.tone import tone
from vigpipe.state.cache import load, save
from vigpipe.state.groups import DarkFrame, GroupKey, ImageGroup
from vigpipe.state.lenses import body_of, by_lens
from vigpipe.state.profiles import load_profile, store_profile
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import Workspace, digest

GIVEN = "given"
"""The folder of the fits that are made from flat fields."""
STAGES = {"match": match, "tone": tone, "fit": fit, "combine": combine}
"""For each of the driver's steps, the stage that runs it on Dask and keeps its results in OUT."""


def estimate(
    run: Run, groups: Groups, measured: set[str], call: Callable[..., Any]
) -> dict[GroupKey, Fit]:
    """Each group gets the profile of the source that was chosen for it."""
    config = run.config
    recipe = Recipe(
        config.method,
        config.model,
        config.cautious,
        config.options,
        config.overlaps,
        config.tone_curve,
        config.instrument,
    )
    estimated = (each for each in groups if groups.choices[each.key].is_estimate)
    lenses = by_lens(estimated, lambda group: group.stored_key)
    lens_of = {group: number for number, lens in enumerate(lenses) for group in lens}
    samples = {each.key: _sample(run, each, measured, lens_of.get(each)) for each in groups}
    tones, fits = fit_groups(samples, recipe, lambda name, *job: call(STAGES[name], run, *job))
    for key, sample in samples.items():
        choice = groups.choices[key]
        if not choice.is_estimate:
            fits[key] = _given_fit(run, choice, sample, tones[key])
        elif key.factory and config.factory:
            fits[key] = _factory_fit(run, sample.group, fits[key], tones[key])
        fits[key] = _as_set(run.workspace, fits[key], groups.settings[key])
        fits[key] = _with_darks(run.workspace, fits[key], sample.group)
    return fits


def _sample(run: Run, group: ImageGroup, measured: set[str], lens: int | None) -> StoredSample:
    key, frames = group.key, in_order(each for each in group.sample if each.statistics in measured)
    # Fields that overlap within one mosaic hold the very same pixels, which show no fall-off.
    share_pixels = any(run.source.has_overlapping_fields(each.entry) for each in frames)
    camera = (key.camera, key.serial, key.transfer) if key.camera else key
    has_tone = group.is_estimated and group.is_picture
    return StoredSample(
        run.workspace,
        group,
        frames,
        size=len(frames),
        can_overlap=(lens is not None or has_tone) and not share_pixels,
        camera=camera if has_tone else None,
        lens=lens,
        focal_length=key.focal_length,
        aperture=key.aperture,
        body=body_of(key),
    )


@dataclass(frozen=True)
class _Images:
    """What a source of profiles may look at."""

    run: Run
    sample: StoredSample

    def load(self) -> Sample:
        return self.sample.load()

    def light(self) -> Floats | None:
        run, group = self.run, self.sample.group
        for each in group.sample[:PREVIEWS]:
            try:
                [record] = run.ledger.find([each.entry])
                item = Item(record.entry, record.frames)
                [pixels] = run.source.read(item, [each.plane], reduced=False)
            except OutageError:
                raise
            except (StorageError, *IMAGE_FAULTS):
                continue  # it fails by itself in the write stage
            if not isinstance(pixels, Gap):
                values = with_channels(pixels)[..., : group.key.colours].astype(np.float32)
                if each.capture and (dark := group.darks.get(each.capture)) and dark.name:
                    values -= with_channels(load_dark(run.workspace, dark.name)) - dark.level
                return group.encoding.light(values, group.key.dtype)
        return None


def _as_set(workspace: Workspace, fit: Fit, settings: Config) -> Fit:
    """With the settings that act after the fit. The blind estimate keeps its full strength."""
    if not fit.profile:
        return fit
    profile = load_profile(workspace, fit.profile)
    if profile.normalise != settings.normalise:
        profile = replace(profile, normalise=settings.normalise)
        fit = _replaced(fit, store_profile(workspace, profile))
    if settings.strength < 1:
        fit = replace(
            fit, profile=store_profile(workspace, with_strength(profile, settings.strength))
        )
    return fit


def _with_darks(workspace: Workspace, fit: Fit, group: ImageGroup) -> Fit:
    """Each dark frame makes a profile of its own, in which it replaces any dark level."""

    def with_dark(dark: DarkFrame) -> Fit:
        if dark.refusal:
            return Fit(refusal=dark.refusal)
        profile = replace(load_profile(workspace, fit.profile), black_level=dark.level)
        pixels = load_dark(workspace, dark.name)
        profile = with_vignetting(profile, dark=pixels, dark_origin=dark.origin, stray=None)
        return _replaced(fit, store_profile(workspace, profile))

    if not (fit.profile and (usual := group.usual_dark)):
        return fit
    fits = {dark: with_dark(dark) for dark in set(group.darks.values())}
    others = {key: fits[dark].to_apply() for key, dark in group.darks.items() if dark != usual}
    return replace(fits[usual], by_capture=others)


def _replaced(fit: Fit, profile: str) -> Fit:
    return replace(fit, profile=profile, blind=profile if fit.blind == fit.profile else fit.blind)


def _given_fit(run: Run, choice: Choice, sample: StoredSample, tone: ToneCurve | None) -> Fit:
    if not (choice.match and choice.match.profile):
        return Fit(refusal=choice.refusal)
    if (dark := sample.group.usual_dark) and dark.refusal:
        return Fit(refusal=dark.refusal)
    name = None
    if choice.match.inputs:
        darks = sorted(set(sample.group.darks.values()))
        inputs = choice.match.inputs, choice.match.origin, sample.inputs, darks, run.config.settings
        name = digest(__version__, FIT_FORMAT, inputs) + ".json"
        if not run.cache.missing(GIVEN, [name]):
            return Fit(**load(run.workspace, f"{GIVEN}/{name}"))
    try:
        profile, remarks = choice.match.profile(_Images(run, sample))
    except NoEstimateError as refusal:
        return Fit(refusal=f"the given profile does not fit: {refusal}")
    tone = tone if choice.match.needs_tone else None
    found = Fit(_store_known(run, profile, tone), remarks=remarks)
    if name:
        save(run.workspace, f"{GIVEN}/{name}", asdict(found))
    return found


def _factory_fit(run: Run, group: ImageGroup, blind: Fit, tone: ToneCurve | None) -> Fit:
    try:
        profile = _store_known(run, factory_profile(group), tone)
        return replace(
            blind,
            profile=profile,
            refusal="",
            overlap_stops=None,
            step_stops=None,
            seam=None,
            remarks=[],
        )
    except NoEstimateError as refusal:
        remedy = "set `factory: false` to estimate instead"
        return replace(blind, profile="", refusal=f"{refusal}; {remedy}")


def _store_known(run: Run, profile: Profile, tone: ToneCurve | None) -> str:
    """A calibration acts through the images' tone curve. An earlier run's profile has its own."""
    if not run.config.tone_curve or (tone and profile.vignetting.in_sensor_light):
        profile = with_vignetting(profile, tone=tone)
    return store_profile(run.workspace, profile)
