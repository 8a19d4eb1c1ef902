"""Catalogue: publish a row for each image, group and profile, and then the report."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vigpipe import __version__, report
from vigpipe.optics.profile import Profile
from vigpipe.pipeline import rows
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.opening import REPORT, Run
from vigpipe.pooling.drift import drift_stops
from vigpipe.pooling.remarks import applied_parts
from vigpipe.state import statistics
from vigpipe.state.catalogue import CatalogueWriter
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.profiles import load_profile, profile_text
from vigpipe.state.summary import (
    HEAVY_CLIPPING,
    MOST_FAILURES_LISTED,
    GroupResult,
    GroupSummary,
    Seen,
    Summary,
)
from vigpipe.stopping import check_for_stop

MOST_SEEN = 1000
MOST_REASONS = 200


def catalogue(run: Run, groups: Groups, fits: Mapping[GroupKey, Fit]) -> Summary:
    workspace, tally = run.workspace, _Tally()

    def profile(name: str) -> Profile | None:
        return load_profile(workspace, name) if name else None

    def image_rows() -> Iterator[rows.Row]:
        for record in run.ledger:
            check_for_stop()
            for image, row in rows.image_rows(record, run.kind, groups.grouper):
                made_by = profile(row["image_profile"])
                row["image_group"] = groups.by_key[image.key].number if image and image.key else -1
                row["image_origin"] = made_by.origin if made_by else ""
                tally.add(row, made_by)
                yield row

    run.check_lock()
    writer = CatalogueWriter(workspace.out, rows.SIZES)
    writer.add(
        "image", rows.IMAGE_COLUMNS, image_rows(), sum(len(each.frames) or 1 for each in run.ledger)
    )
    results = [
        _result(
            group,
            fits[key],
            profile(fits[key].profile),
            profile(fits[key].blind),
            tally.groups[group.number],
        )
        for key, group in groups.by_key.items()
    ]
    group_rows = (
        rows.group_row(
            each.group, fits[each.group.key], each.profile, each.blind, each.summary.drift_stops
        )
        for each in results
    )
    writer.add("group", rows.GROUP_COLUMNS, group_rows, len(results))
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
    run.check_lock()
    config = json.dumps(run.config.settings | {"write": run.kind})
    writer.commit({"vigpipe_version": __version__, "config": config})

    reasons = [(*key, count) for key, count in tally.reasons.most_common(20)]
    summaries = [each.summary for each in results]
    summary = Summary(run.kind, tally.counts, summaries, tally.failures, reasons, groups.notes)
    page = report.render(summary, results, workspace, run.config.max_gain)
    workspace.out.write(REPORT, page.encode())
    workspace.keep_only(statistics.FOLDER, groups.statistics)
    return replace(summary, results=results)


@dataclass
class _GroupTally:
    corrected: int = 0
    outliers: int = 0
    heavily_clipped: int = 0
    most_clipped: float = 0.0
    seen: list[Seen] = field(default_factory=list)
    """Of every nth image that could be measured, in the catalogue's order."""
    _measured: int = 0
    _every: int = 1

    def add(self, row: rows.Row) -> None:
        self.corrected += row["status"] == "corrected"
        self.outliers += row["outlier"]
        self.heavily_clipped += row["clipped_share"] > HEAVY_CLIPPING
        self.most_clipped = max(self.most_clipped, row["clipped_share"])
        if row["own_corner_stops"] is None:
            return
        if self._measured % self._every == 0:
            names = "time", "own_corner_stops", "own_error_stops", "outlier", "ring_stops"
            self.seen.append(Seen(*(row[name] for name in names)))
        self._measured += 1
        if len(self.seen) == MOST_SEEN:
            self.seen, self._every = self.seen[::2], 2 * self._every

    @cached_property
    def drift_stops(self) -> float:
        """By the times in the tags if all have one, or else by path."""
        timed = all(each.time for each in self.seen)
        ordered = sorted(self.seen, key=lambda each: each.time) if timed else self.seen
        values = np.reshape([(each.corner_stops, each.error_stops) for each in ordered], (-1, 2))
        return round(drift_stops(*values.T), 3)


@dataclass
class _Tally:
    """Sums up the images' rows as they stream into the catalogue, in bounded memory."""

    counts: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("corrected", "unchanged", "skipped", "failed"), 0)
    )
    failures: list[tuple[str, str]] = field(default_factory=list)
    reasons: Counter[tuple[str, str]] = field(default_factory=Counter)
    groups: defaultdict[int, _GroupTally] = field(default_factory=lambda: defaultdict(_GroupTally))
    profiles: set[str] = field(default_factory=set)

    def add(self, row: rows.Row, profile: Profile | None) -> None:
        status, reason = row["status"], row["reason"]
        self.counts[status] += 1
        self.profiles.add(row["image_profile"])
        if status == "failed":
            if len(self.failures) < MOST_FAILURES_LISTED:
                self.failures.append((row["path"], reason))
            return
        if status != "corrected":
            # Only its disagreement leaves an image unchanged under a profile that corrects.
            is_stray = status == "unchanged" and profile and profile.strength
            key = (status, "it disagrees with its group" if is_stray else reason)
            if key in self.reasons or len(self.reasons) < MOST_REASONS:
                self.reasons[key] += 1
        if row["image_group"] >= 0:
            self.groups[row["image_group"]].add(row)


def _result(
    group: ImageGroup, fit: Fit, profile: Profile | None, blind: Profile | None, tally: _GroupTally
) -> GroupResult:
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
        most_clipped=round(tally.most_clipped, 4),
        drift_stops=tally.drift_stops,
        scene_count=fit.scene_count,
        overlap_stops=fit.overlap_stops,
        parts=applied_parts(profile) if profile else [],
        remarks=fit.remarks,
    )
    return GroupResult(summary, group, profile, blind, tally.seen, fit.seam)
