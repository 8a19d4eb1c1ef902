"""Commit: write the catalogue from the ledger and the fits, and sum the run up."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from vigpipe import __version__
from vigpipe.optics.profile import Profile
from vigpipe.pipeline import rows
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.grouping import Grouper, GroupKey
from vigpipe.pipeline.groups import ImageGroup
from vigpipe.pipeline.job import Job
from vigpipe.pipeline.summary import GroupSummary, Summary
from vigpipe.pipeline.tally import GroupTally, Tally
from vigpipe.state.catalogue import CatalogueWriter
from vigpipe.state.profiles import load_profile, profile_text


@dataclass(frozen=True, eq=False)
class Finding:
    """All that a run found out about one group."""

    group: ImageGroup
    profile: Profile | None
    """None if it was refused one."""
    blind: Profile | None
    """The estimate from its images alone, if one was made."""
    tally: GroupTally
    summary: GroupSummary


def write_catalogue(
    job: Job,
    grouper: Grouper,
    groups: Mapping[GroupKey, ImageGroup],
    fits: Mapping[GroupKey, Fit],
    notes: list[str],
) -> tuple[Summary, list[Finding]]:
    workspace, tally = job.workspace, Tally()

    def profile(name: str) -> Profile | None:
        return load_profile(workspace, name) if name else None

    def image_rows() -> Iterator[rows.Row]:
        for record in job.ledger:
            for image, row in rows.image_rows(record, job.kind, grouper):
                made_by = profile(row["image_profile"])
                row["image_group"] = groups[image.key].number if image and image.key else -1
                row["image_origin"] = made_by.origin if made_by else ""
                tally.add(row)
                yield row

    job.check_lock()
    writer = CatalogueWriter(workspace.out, rows.SIZES)
    writer.add(
        "image", rows.IMAGE_COLUMNS, image_rows(), sum(len(each.frames) or 1 for each in job.ledger)
    )
    findings = [
        _finding(
            group,
            fits[key],
            profile(fits[key].profile),
            profile(fits[key].blind),
            tally.groups[group.number],
        )
        for key, group in groups.items()
    ]
    group_rows = (
        rows.group_row(
            each.group, fits[each.group.key], each.profile, each.blind, each.tally.drift_stops
        )
        for each in findings
    )
    writer.add("group", rows.GROUP_COLUMNS, group_rows, len(findings))
    names = sorted(
        {*tally.profiles, *(name for fit in fits.values() for name in (fit.profile, fit.blind))}
        - {""}
    )
    documents = (
        {"profile": name, "profile_document": profile_text(workspace, name)} for name in names
    )
    writer.add("profile", rows.PROFILE_COLUMNS, documents, len(names))
    for column, values in rows.AXES.items():
        writer.add(column.name, [column], ({column.name: value} for value in values), len(values))
    job.check_lock()
    config = json.dumps(job.config.settings | {"write": job.kind})
    writer.commit({"vigpipe_version": __version__, "config": config})

    reasons = [(*key, count) for key, count in tally.reasons.most_common(20)]
    summaries = [each.summary for each in findings]
    return Summary(job.kind, tally.counts, summaries, tally.failures, reasons, notes), findings


def _finding(
    group: ImageGroup, fit: Fit, profile: Profile | None, blind: Profile | None, tally: GroupTally
) -> Finding:
    is_known = profile and (profile.image_count or profile.origin != "estimated")
    summary = GroupSummary(
        group.number,
        group.title,
        group.count,
        group.key.is_untagged,
        tally.corrected,
        corner_stops=profile.corner_stops if profile and is_known else None,
        interval=profile.corner_interval if profile and profile.vignetting.margins else None,
        blind_corner_stops=blind.vignetting.corner_stops
        if blind and fit.blind != fit.profile
        else None,
        model=profile.model if profile and profile.strength else "",
        origin=profile.origin if profile else "",
        reason=profile.reason if profile else fit.refusal,
        outliers=tally.outliers,
        heavily_clipped=tally.heavily_clipped,
        drift_stops=tally.drift_stops,
    )
    return Finding(group, profile, blind, tally, summary)
