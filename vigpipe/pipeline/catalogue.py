"""Catalogue: publish a row for each image, group and profile, and then the report."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from vigpipe import __version__, report
from vigpipe.checks.drift import drift_stops
from vigpipe.grouping.images import Grouper
from vigpipe.io.zarr.columns import SourceColumns, time_as_text
from vigpipe.io.zarr.hierarchy import documents_of, new_group
from vigpipe.io.zarr.tables import Column, ColumnTable, slab_rows, write_table
from vigpipe.optics.parts import applied_parts
from vigpipe.optics.profile import Profile
from vigpipe.pipeline import rows
from vigpipe.pipeline.fit import Fit
from vigpipe.pipeline.group import Groups
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.outputs import warnings_of
from vigpipe.pipeline.tally import GroupTally, Tally
from vigpipe.runtime.cancellation import check_for_stop
from vigpipe.state.cache import SUMS
from vigpipe.state.catalogue import FORMAT, ROOT, Contents, Piece, Published, commit, stage
from vigpipe.state.groups import GroupKey, ImageGroup
from vigpipe.state.ledger import Part, read_part
from vigpipe.state.profiles import load_profile, profile_text
from vigpipe.state.records import Record
from vigpipe.state.summary import GroupResult, GroupSummary, OwnFalloff, Summary
from vigpipe.state.workspace import KEPT_PROFILES, REPORT, Workspace, digest
from vigpipe.storage import Store

STATUSES = "corrected", "unchanged", "skipped", "failed"
MOST_SEEN_OF_MANY = 128
"""Of each group in each slab, if there are several, since every commit reads them all."""


def catalogue(
    run: Run, groups: Groups, fits: Mapping[GroupKey, Fit], published: Published
) -> Summary:
    """Publish a row for each image, group and profile, and then the report."""
    workspace, count = run.workspace, sum(part.rows for part in run.ledger.parts)
    images = _ImageTable(count, run.source.columns())
    slabs, tally, marks = _image_slabs(run, groups, images, published)
    results = [
        _result(workspace, each, fits[each.key], tally.groups[each.number]) for each in groups
    ]
    others = _other_objects(run, images, results, fits, tally, slabs)
    run.executor.check_lock()

    def map_packs(function: Callable[[str], None], packs: list[str]) -> Iterable[None]:
        return run.executor.map_each(function, packs, stage="publish", total=len(packs), few=3)

    commit(workspace, published, slabs, others, map_packs)

    summary = Summary(
        run.kind,
        {status: tally.statuses[status] for status in STATUSES},
        [each.summary for each in results],
        tally.failures,
        [(*key, count) for key, count in tally.reasons.most_common(20)],
        [*warnings_of(marks), *groups.notes],
    )
    page = report.render(summary, results, workspace, run.config.max_gain)
    workspace.out.write(REPORT, page.encode())
    return replace(summary, results=results)


class _ImageTable:
    """The columns along `image`: vigpipe's own, and then the source's coordinates."""

    def __init__(self, count: int, source: SourceColumns | None) -> None:
        own = (*rows.IMAGE_COLUMNS, *rows.GROUP_COLUMNS, *rows.PROFILE_COLUMNS, *rows.AXES)
        taken = {"image", *rows.SIZES, *(column.name for column in own)}
        self.count, self._source = count, source
        self.coordinates = source.columns(taken) if source else {}

    def table(self) -> ColumnTable:
        columns = (*rows.IMAGE_COLUMNS, *self.coordinates.values())
        return ColumnTable("image", columns, rows.SIZES | {"image": self.count})

    def version(self, store: Store, part: Part) -> str:
        """Of a part's coordinates, which can change while its records do not."""
        if not (self._source and self._source.version):
            return ""
        records = read_part(store, part).items()
        return digest([self._source.values(path, each.rows) for path, each in records])

    def add_coordinates(self, record: Record, own: list[rows.Row], first: int) -> None:
        """Add them to the rows of a record's frames from `first` on."""
        values = self._source.values(record.entry.path, record.rows) if self._source else {}
        for name, column in self.coordinates.items():
            for row, value in zip(own, values[name][first:], strict=False):
                row[column.name] = value
                if name.lower() in ("time", "t") and not row["time"]:
                    row["time"] = time_as_text(value, column)


@dataclass(frozen=True)
class _Slab:
    """One chunk of the rows along `image`."""

    number: int
    parts: list[Part]
    skipped: int
    """Rows of its first part that belong to earlier slabs."""
    numbers: dict[GroupKey, int]


def _image_slabs(
    run: Run, groups: Groups, images: _ImageTable, published: Published
) -> tuple[Contents, Tally, Counter[str]]:
    """Only those that have changed are made again, by workers."""
    step, tasks = slab_rows(images.count), {}
    inputs = groups.grouper.digest, run.kind, step, images.count > step, repr(images.coordinates)
    versions = {part.name: images.version(run.ledger.store, part) for part in run.ledger.parts}
    for slab in _slabs(run.ledger.parts, groups, step):
        names = [part.name + versions[part.name] for part in slab.parts]
        numbers = sorted(slab.numbers.items())
        tasks[digest("slab", inputs, slab.number, names, slab.skipped, numbers) + ".gz"] = slab
    shared = run.workspace, run.ledger.store, groups.grouper, run.kind, images
    made_before = tasks.keys() - run.cache.missing(SUMS, tasks)
    sums = run.cache.map(SUMS, _make_slab, tasks, shared, stage="catalogue")
    contents, tally, marks, lacking = Contents(), Tally(), Counter[str](), {}
    for (key, slab), made in zip(tasks.items(), sums, strict=True):
        contents.slab_keys = made["keys"]
        piece = contents.pieces[str(slab.number)] = Piece(*made["piece"])
        tally.merge(Tally.from_document(made["tally"]))
        marks.update(made["marks"])
        if key in made_before and published.sound.get(str(slab.number)) != piece:
            lacking[key] = slab  # it is damaged, or the run that made it was cut short
    list(
        run.executor.map_each(
            _make_slab, lacking.values(), shared, stage="catalogue", total=len(lacking)
        )
    )
    return contents, tally, marks


def _slabs(parts: list[Part], groups: Groups, step: int) -> Iterator[_Slab]:
    slabs: dict[int, _Slab] = {}
    start = 0
    for part in parts:
        for number in range(start // step, -(-(start + part.rows) // step)):
            slab = slabs.setdefault(number, _Slab(number, [], number * step - start, {}))
            slab.parts.append(part)
            slab.numbers.update((k, groups.by_key[k].number) for k in groups.in_part[part.headers])
        start += part.rows
    return iter(slabs.values())


def _make_slab(
    workspace: Workspace,
    store: Store,
    grouper: Grouper,
    kind: str,
    images: _ImageTable,
    slab: _Slab,
) -> dict[str, Any]:
    """On a worker: stage a slab's chunks, and sum its rows up."""
    table = images.table()
    made, tally, marks, at = [], Tally(), Counter[str](), -slab.skipped
    for part in slab.parts:
        for record in read_part(store, part).values():
            check_for_stop()
            wanted, at = slice(max(-at, 0), max(table.step - at, 0)), at + record.rows
            if wanted.start >= min(record.rows, wanted.stop):
                continue
            own = [*islice(rows.image_rows(record, kind, grouper), wanted.start, wanted.stop)]
            images.add_coordinates(record, [row for _, row in own], wanted.start)
            for image, row in own:
                profile = _profile(workspace, row["image_profile"])
                row["image_group"] = slab.numbers[image.key] if image and image.key else -1
                row["image_origin"] = profile.origin if profile else ""
                row["image_dark"] = profile.vignetting.dark_origin if profile else ""
                tally.add(row, profile)
                made.append(row)
            if not wanted.start:
                marks.update(absent=record.absent, edited=record.output(kind).edited)
    if table.slabs > 1:
        for group in tally.groups.values():
            group.thin(MOST_SEEN_OF_MANY)
    chunks = table.encode(slab.number, made)
    stage(workspace, str(slab.number), chunks)
    return {
        "keys": [key.replace(f"/c.{slab.number}", "/c.{}") for key in chunks],
        "piece": Piece.of(chunks.values()),
        "tally": tally.to_document(),
        "marks": marks,
    }


def _other_objects(
    run: Run,
    images: _ImageTable,
    results: list[GroupResult],
    fits: Mapping[GroupKey, Fit],
    tally: Tally,
    slabs: Contents,
) -> dict[str, bytes]:
    """The tables of groups and profiles, the axes, and all the metadata."""
    nodes = images.table().nodes
    objects: dict[str, bytes] = {}

    def add(dim: str, columns: tuple[Column, ...], values: list[rows.Row]) -> None:
        sizes = rows.SIZES | {dim: len(values)}
        nodes.update(write_table(dim, columns, values, sizes, objects.update))

    group_rows = [
        rows.group_row(e.group, fits[e.group.key], e.profile, e.blind, e.summary.drift_stops)
        for e in results
    ]
    add("group", rows.GROUP_COLUMNS, group_rows)
    fitted = (name for fit in fits.values() for name in (fit.profile, fit.blind))
    names = sorted({*tally.profiles, *fitted, *_kept_profiles(run, tally)} - {""})
    texts = run.workspace.records.map(partial(profile_text, run.workspace), names)
    pairs = zip(names, texts, strict=True)
    add("profile", rows.PROFILE_COLUMNS, [{"profile": n, "profile_document": t} for n, t in pairs])
    for column, values in rows.AXES.items():
        add(column.name, (column,), [{column.name: value} for value in values])

    objects |= documents_of(nodes, consolidated=[])
    attributes = {
        "vigpipe_version": __version__,
        "config": json.dumps(run.config.settings | {"write": run.kind}),
        "format_version": FORMAT,
        "content_digest": digest(slabs.pieces, Piece.of(objects.values())),
    }
    return objects | {ROOT: documents_of({"": new_group(attributes), **nodes}, [""])[ROOT]}


def _kept_profiles(run: Run, tally: Tally) -> list[str]:
    """Copies of replaced outputs may live on elsewhere, and each names its profile."""
    earlier = run.workspace.read(KEPT_PROFILES) or []
    kept = sorted({*earlier, *tally.profiles} - {""}) if run.sink else earlier
    if kept != earlier:
        run.workspace.write(KEPT_PROFILES, kept)
    return kept


def _profile(workspace: Workspace, name: str) -> Profile | None:
    return load_profile(workspace, name) if name else None


def _drift_stops(seen: list[OwnFalloff]) -> float:
    """By the times in the tags if all have one, or else in the catalogue's order."""
    ordered = sorted(seen, key=lambda each: each.time) if all(e.time for e in seen) else seen
    values = np.reshape([(each.corner_stops, each.error_stops) for each in ordered], (-1, 2))
    return round(drift_stops(*values.T), 3)


def _result(workspace: Workspace, group: ImageGroup, fit: Fit, tally: GroupTally) -> GroupResult:
    profile, blind = _profile(workspace, fit.profile), _profile(workspace, fit.blind)
    seen = list(map(OwnFalloff._make, tally.seen))
    is_known = profile and (profile.image_count or profile.origin != "estimated")
    summary = GroupSummary(
        group.number,
        group.title,
        group.count,
        group.key.is_untagged,
        tally.counts["corrected"],
        corner_stops=profile.corner_stops if profile and is_known else None,
        interval=profile.corner_interval if profile and profile.vignetting.margins else None,
        blind_corner_stops=blind.vignetting.corner_stops
        if blind and fit.blind != fit.profile
        else None,
        model=profile.model if profile and profile.strength else "",
        origin=profile.origin if profile else "",
        reason=profile.reason if profile else fit.refusal,
        outliers=tally.counts["outliers"],
        heavily_clipped=tally.counts["heavily_clipped"],
        most_clipped=round(tally.most_clipped, 4),
        drift_stops=_drift_stops(seen),
        scene_count=fit.scene_count,
        instrument=fit.instrument,
        overlap_stops=fit.overlap_stops,
        step_stops=fit.step_stops,
        parts=applied_parts(profile) if profile else [],
        remarks=fit.remarks,
        profile=fit.profile,
        darks=group.dark_origins,
    )
    return GroupResult(summary, group, profile, blind, seen, fit.seam)
