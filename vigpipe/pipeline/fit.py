"""Fit: a profile for every group, one lens at a time, from stored statistics alone.

A lens's fit is stored under a digest of all that went into it, so only touched lenses are refitted.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from vigpipe import __version__
from vigpipe.calibration.darks import load_dark
from vigpipe.calibration.known import Given, from_factory
from vigpipe.checks.holdout import prove
from vigpipe.checks.populations import TwoKinds, find_kinds
from vigpipe.errors import NoEstimateError
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.features.overlap.pairing import Pair
from vigpipe.inference.group import Pooled, pool_group
from vigpipe.inference.lens import Member, fit_lens
from vigpipe.inference.recipe import Recipe
from vigpipe.inference.remarks import remarks
from vigpipe.inference.sample import Sample
from vigpipe.inference.surface import Setting
from vigpipe.optics.profile import Profile, with_vignetting
from vigpipe.optics.tone import ToneCurve
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.sampling import BREAKDOWNS, StoredSample
from vigpipe.state.groups import GroupKey, ImageGroup, by_lens
from vigpipe.state.profiles import load_profile, rounded, store_profile
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.workspace import Workspace, digest

FOLDER = "fits"


@dataclass(frozen=True)
class Fit:
    """What a group gets. As stored, it holds the blind estimate alone."""

    profile: str = ""
    """The id of the profile to apply. Empty if it was refused."""
    blind: str = ""
    """The id of the blind estimate, if one was made."""
    refusal: str = ""
    scatter: float = 1.0
    evidence: dict[str, Any] = field(default_factory=dict)
    """The precision and score of the curve, from which other settings can be predicted."""
    scene_count: float | None = None
    overlap_stops: list[float] | None = None
    """The corner loss that the held-out pairs show, before and after the blind estimate."""
    seam: dict[str, Any] | None = None
    """A held-out pair: its `frames`' statistics, and the `matrix` from the first to the second."""
    remarks: list[str] = field(default_factory=list)

    def to_apply(self) -> "Fit":
        """Only what a worker needs to correct an image, since every batch carries it."""
        return Fit(self.profile, refusal=self.refusal, scatter=self.scatter)


Lens: TypeAlias = list[tuple[StoredSample, ToneCurve | None]]


def fit(
    run: Run,
    samples: Mapping[GroupKey, StoredSample],
    tones: Mapping[GroupKey, ToneCurve],
    given: Given | None,
) -> dict[GroupKey, Fit]:
    """Each group gets the given profile, else its factory's, else the blind estimate."""
    groups = [sample.group for sample in samples.values()]
    if given:
        fits = {group.key: _given_fit(run, given, group, tones.get(group.key)) for group in groups}
    else:
        lenses = [[(samples[g.key], tones.get(g.key)) for g in lens] for lens in by_lens(groups)]
        fits = _estimate(run, lenses)
        for group in groups:
            if group.key.factory and run.config.factory:
                fits[group.key] = _factory_fit(run, group, fits[group.key], tones.get(group.key))
    return {group.key: _with_dark(run.workspace, group, fits[group.key]) for group in groups}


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


def _estimate(run: Run, lenses: list[Lens]) -> dict[GroupKey, Fit]:
    config, workspace = run.config, run.workspace
    recipe = Recipe(config.method, config.model, config.cautious, config.options)
    named = {}
    for lens in lenses:
        inputs = [(sample.inputs, tone and tone.log_slopes) for sample, tone in lens]
        named[digest(__version__, FIT_FORMAT, vars(recipe), inputs) + ".json"] = lens

    fitted = set(workspace.records.names(FOLDER))
    due = [(name, lens) for name, lens in named.items() if name not in fitted]
    batches = batched(due, 1 + len(named) // 1000)
    function = partial(_fit_batch, workspace, recipe)
    list(run.executor.map("fit", function, batches, len(due), name=_task_name))

    fits: dict[GroupKey, Fit] = {}
    for name, lens in named.items():
        for (sample, _), document in zip(lens, workspace.read(f"{FOLDER}/{name}"), strict=True):
            fits[sample.group.key] = Fit(**document)
    run.in_use[FOLDER] |= set(named)
    return fits


def _task_name(lenses: list[tuple[str, Lens]]) -> str:
    return "fit " + "; ".join(lens[0][0].group.lens_title for _, lens in lenses)


def _fit_batch(workspace: Workspace, recipe: Recipe, lenses: list[tuple[str, Lens]]) -> None:
    for name, lens in in_steps(lenses):
        fits = _fit_lens(workspace, recipe, lens)
        workspace.write(f"{FOLDER}/{name}", list(map(asdict, fits)), durable=True)


def _fit_lens(workspace: Workspace, recipe: Recipe, lens: Lens) -> list[Fit]:
    """If the numerics break down, each group is fitted alone, so that only one at fault fails."""
    try:
        members, seams, warnings = [], [], []
        for stored, tone in lens:
            sample, warning = find_kinds(stored.load(workspace))
            key = stored.group.key
            pooled = pool_group(sample, recipe, tone)
            members.append(Member(pooled, key.focal_length, key.aperture, key.serial))
            seams.append(_seam(sample, stored))
            warnings.append(warning)
        fitted = zip(members, fit_lens(members, recipe), seams, warnings, strict=True)
        return [
            _stored(workspace, member.pooled, *result, seam, warning)
            for member, result, seam, warning in fitted
        ]
    except BREAKDOWNS as fault:
        if len(lens) > 1:
            return [_fit_lens(workspace, recipe, [group])[0] for group in lens]
        remedy = "try another `model`, or pass a known profile with --profiles"
        return [
            Fit(refusal=f"its group's fit broke down ({type(fault).__name__}: {fault}); {remedy}")
        ]


def _seam(sample: Sample, stored: StoredSample) -> dict[str, Any] | None:
    """Of the held-out pairs, the one whose points span most: far apart, and well matched."""

    def reach(pair: Pair) -> float:
        squares = (sample.overlaps[pair].places ** 2).sum(axis=2)
        return float(np.abs(squares[:, 0] - squares[:, 1]).sum())

    if not sample.held_out:
        return None
    pair = max(sample.held_out, key=reach)
    frames = [stored.names[index] for index in pair]
    return {"frames": frames, "matrix": rounded(sample.overlaps[pair].matrix)}


def _stored(
    workspace: Workspace,
    pooled: Pooled,
    profile: Profile,
    setting: Setting | None,
    seam: dict[str, Any] | None,
    warning: TwoKinds,
) -> Fit:
    profile = replace(profile, reason="; ".join(filter(None, (profile.reason, warning.reason))))
    name, proof, evidence = store_profile(workspace, profile), prove(profile, pooled.held_out), {}
    if setting:
        evidence = {"precision": setting.precision.tolist(), "score": setting.score.tolist()}
    return Fit(
        name,
        name,
        scatter=rounded(pooled.scatter),
        evidence=evidence,
        scene_count=rounded(pooled.scenes),
        overlap_stops=rounded([proof.before_stops, proof.after_stops]) if proof else None,
        seam=seam,
        remarks=[*warning.remarks, *remarks(pooled, profile)],
    )
