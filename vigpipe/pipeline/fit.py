"""Pool and fit: a profile for every group, one lens at a time, from stored statistics alone.

A lens's fit is stored under a digest of all that went into it, so only touched lenses are refitted.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from vigpipe import __version__
from vigpipe.execution.work import Stages, batched, open_work
from vigpipe.pipeline.grouping import GroupKey
from vigpipe.pipeline.groups import ImageGroup
from vigpipe.pipeline.job import Job
from vigpipe.pooling.group import Group, Recipe, pool_group
from vigpipe.pooling.lens import Member, fit_lens
from vigpipe.pooling.measure import Measurement
from vigpipe.state import statistics
from vigpipe.state.profiles import rounded, store_profile
from vigpipe.state.workspace import Workspace, digest

FOLDER = "fits"
SAME_CROP = 1.08
"""Focal lengths are rounded in tags, so one sensor's crop factors differ by up to this."""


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


def fit_groups(job: Job, groups: Iterable[ImageGroup], fits: dict[GroupKey, Fit]) -> Stages:
    """Fills in `fits`, and drops the stored fits that no longer apply."""
    config, workspace = job.config, job.workspace
    recipe = Recipe(config.method, config.model, config.cautious, config.options)
    stored, lenses = set(workspace.records.names(statistics.FOLDER)), {}
    for lens in by_lens(groups):
        lens = [
            replace(group, sample=[s for s in group.sample if s.statistics in stored])
            for group in lens
        ]
        inputs = [
            (each.key, vars(each.encoding), each.black_level_known, each.sample) for each in lens
        ]
        lenses[digest(__version__, vars(recipe), inputs) + ".json"] = lens

    fitted = set(workspace.records.names(FOLDER))
    with open_work("fit", partial(fit_batch, workspace, recipe), lambda _: None) as work:
        due = (pair for pair in lenses.items() if pair[0] not in fitted)
        work.add(batched(due, 1 + len(lenses) // 1000))
        yield work
    for name, lens in lenses.items():
        documents = workspace.read(f"{FOLDER}/{name}")
        fits.update((group.key, Fit(**each)) for group, each in zip(lens, documents, strict=True))
    workspace.keep_only(FOLDER, set(lenses))


def fit_batch(
    workspace: Workspace, recipe: Recipe, lenses: list[tuple[str, list[ImageGroup]]]
) -> None:
    for name, lens in lenses:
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


def lens_of(key: GroupKey) -> GroupKey:
    """The key without what varies from shot to shot, and from body to body of one model."""
    if key.is_untagged or not (key.focal_length or key.aperture):
        return key
    long = round(max(key.aspect, 1 / key.aspect), 2)  # a frame may have been saved turned
    return key._replace(
        serial="", focal_length=0, focal_length_35mm=0, aperture=0, aspect=long, factory=""
    )


def by_lens(groups: Iterable[ImageGroup]) -> Iterator[list[ImageGroup]]:
    """The groups that may borrow from one another. A crop mode counts as another lens."""
    lenses = defaultdict(list)
    for group in groups:
        lenses[lens_of(group.key)].append(group)
    for lens in lenses.values():
        alike: list[ImageGroup] = []
        for group in sorted(lens, key=lambda each: each.crop_factor):
            if alike and group.crop_factor > SAME_CROP * alike[-1].crop_factor:
                yield alike
                alike = []
            alike.append(group)
        yield alike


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
