"""Fit: a profile for every group, one lens at a time, from stored statistics alone.

A lens's fit is stored under a digest of all that went into it, so only touched lenses are refitted.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from vigpipe import __version__
from vigpipe.errors import NoEstimateError
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.pipeline.given import Given, from_factory
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.opening import Run
from vigpipe.pooling.group import Group, Recipe, pool_group
from vigpipe.pooling.lens import Member, fit_lens
from vigpipe.pooling.measure import Measurement
from vigpipe.state import statistics
from vigpipe.state.groups import GroupKey, ImageGroup, by_lens
from vigpipe.state.profiles import rounded, store_profile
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


def fit(run: Run, groups: Groups, measured: set[str], given: Given | None) -> dict[GroupKey, Fit]:
    """Each group gets the given profile, else its factory's, else the blind estimate."""
    if given:
        return {group.key: _given_fit(run.workspace, given, group) for group in groups}
    fits = _estimate(run, groups, measured)
    for group in groups:
        if group.key.factory and run.config.factory:
            fits[group.key] = _factory_fit(run.workspace, group, fits[group.key])
    return fits


def _given_fit(workspace: Workspace, given: Given, group: ImageGroup) -> Fit:
    try:
        return Fit(store_profile(workspace, given(group)))
    except NoEstimateError as refusal:
        return Fit(refusal=f"the given profile does not fit: {refusal}")


def _factory_fit(workspace: Workspace, group: ImageGroup, blind: Fit) -> Fit:
    try:
        return replace(blind, profile=store_profile(workspace, from_factory(group)))
    except NoEstimateError as refusal:
        remedy = "set `factory: false` to estimate instead"
        return replace(blind, profile="", refusal=f"{refusal}; {remedy}")


def _estimate(run: Run, groups: Groups, measured: set[str]) -> dict[GroupKey, Fit]:
    """Also drops the stored fits that no longer apply."""
    config, workspace = run.config, run.workspace
    recipe = Recipe(config.method, config.model, config.cautious, config.options)
    lenses = {}
    for lens in by_lens(groups):
        lens = [
            replace(group, sample=[s for s in group.sample if s.statistics in measured])
            for group in lens
        ]
        inputs = [
            (each.key, vars(each.encoding), each.black_level_known, each.sample) for each in lens
        ]
        lenses[digest(__version__, vars(recipe), inputs) + ".json"] = lens

    fitted = set(workspace.records.names(FOLDER))
    due = [(name, lens) for name, lens in lenses.items() if name not in fitted]
    batches = batched(due, 1 + len(lenses) // 1000)
    function = partial(_fit_batch, workspace, recipe)
    list(run.executor.map("fit", function, batches, len(due), name=_task_name))

    fits: dict[GroupKey, Fit] = {}
    for name, lens in lenses.items():
        documents = workspace.read(f"{FOLDER}/{name}")
        fits.update((group.key, Fit(**each)) for group, each in zip(lens, documents, strict=True))
    workspace.keep_only(FOLDER, set(lenses))
    return fits


def _task_name(lenses: list[tuple[str, list[ImageGroup]]]) -> str:
    return "fit " + "; ".join(lens[0].lens_title for _, lens in lenses)


def _fit_batch(
    workspace: Workspace, recipe: Recipe, lenses: list[tuple[str, list[ImageGroup]]]
) -> None:
    for name, lens in in_steps(lenses):
        members = [
            Member(
                pool_group(_load(workspace, group), recipe),
                group.key.focal_length,
                group.key.aperture,
                group.key.serial,
            )
            for group in lens
        ]
        fits = []
        for member, (profile, setting) in zip(members, fit_lens(members, recipe), strict=True):
            stored, evidence = store_profile(workspace, profile), {}
            if setting:
                evidence = {
                    "precision": setting.precision.tolist(),
                    "score": setting.score.tolist(),
                }
            fits.append(asdict(Fit(stored, stored, "", rounded(member.pooled.scatter), evidence)))
        workspace.write(f"{FOLDER}/{name}", fits, durable=True)


def _load(workspace: Workspace, group: ImageGroup) -> Group:
    measurements = [
        Measurement.from_arrays(statistics.load_statistics(workspace, each.statistics))
        for each in group.sample
    ]
    return Group(
        measurements or [Measurement(None, {}, "none of its images could be read")],
        group.key.aspect,
        group.encoding,
        np.dtype(group.key.dtype),
        group.black_level_known,
        [each.time for each in group.sample],
    )
