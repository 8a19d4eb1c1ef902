"""A dry run: the stages up to `plan`, with only the fits that need no image to be measured."""

import operator
from dataclasses import replace

from vigpipe.calibration.sources import Choice, Sources
from vigpipe.pipeline.estimate import estimate
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groups, group
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.plan import plan
from vigpipe.pipeline.scan import scan
from vigpipe.pipeline.summaries import (
    count_entries,
    notes_on_outputs,
    with_new_failures,
    with_outputs,
)
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.lenses import by_lens
from vigpipe.state.statistics import FOLDER as STATISTICS
from vigpipe.state.summary import GroupSummary, Summary, counted


def foretell(run: Run, sources: Sources | None) -> Summary:
    scanned, groups = scan(run), group(run, sources)
    refusals = {each.key: _refusals(each, groups.choices[each.key]) for each in groups}
    planned = plan(run, groups, refusals | _fits_without_images(run, groups))
    notes = [*scanned.notes, *groups.notes, *notes_on_outputs(run, planned, planned.due)]
    if unfit := sum(_refused_count(each, refusals[each.key]) for each in groups):
        notes.append(f"{counted(unfit, 'image')} would fail, as no profile or dark frame fits.")
    summary = count_entries(run, "found", notes)
    counts, skipped = summary.counts, groups.skipped
    summary = replace(
        summary,
        groups=[_as_chosen(each, groups.choices[each.key]) for each in groups],
        counts=counts
        | {"found": counts["found"] - skipped, "skipped": counts["skipped"] + skipped},
    )
    return with_new_failures(run, with_outputs(summary, planned.due))


def _fits_without_images(run: Run, groups: Groups) -> dict[GroupKey, Fit]:
    """For the groups whose cameras have no image left to measure, if any output rests on them."""
    if not (run.sink and any(part.current.get(run.kind) for part in run.ledger.parts)):
        return {}
    missing = run.cache.missing(STATISTICS, groups.statistics)
    fits: dict[GroupKey, Fit] = {}
    waiting = {
        each.key.camera or each.key
        for each in groups
        if each.is_estimated and any(sampled.statistics in missing for sampled in each.sample)
    }
    for lens in by_lens(groups, lambda each: each.stored_key):  # it may be on several cameras
        if waiting & (cameras := {each.key.camera or each.key for each in lens}):
            waiting |= cameras
    ready = {key: each for key, each in groups.by_key.items() if (key.camera or key) not in waiting}
    for own, alike in replace(groups, by_key=ready).by_settings(run):
        fits |= estimate(own, alike, groups.statistics - missing, operator.call)
    return fits


def _refusals(group: ImageGroup, choice: Choice) -> Fit:
    """A fit with no profile, that has the refusals which the headers show."""
    unfit = {key: Fit(refusal=dark.refusal) for key, dark in group.darks.items() if dark.refusal}
    return Fit(refusal=choice.refusal, by_capture=unfit)


def _refused_count(group: ImageGroup, fit: Fit) -> int:
    return group.count if fit.refusal else sum(group.captures[key] for key in fit.by_capture)


def _as_chosen(group: ImageGroup, choice: Choice) -> GroupSummary:
    """Its source of profiles, and why the ones before it have none."""
    refusals = sorted({dark.refusal for dark in group.darks.values()} - {""})
    passed_over = [f"not from {miss}" for miss in choice.misses]
    return GroupSummary(
        group.number,
        group.title,
        group.count,
        group.key.is_untagged,
        origin=choice.match.origin if choice.match else "",
        reason=choice.refusal or "; ".join([*passed_over, *refusals[:1]]),
        darks=group.dark_origins,
    )
