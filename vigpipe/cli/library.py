"""The commands `library add`, `library list` and `diff`."""

import json
from argparse import Namespace
from math import isfinite
from typing import Any

from vigpipe.cli.display import show_table
from vigpipe.cli.document import show_document
from vigpipe.cli.streams import say
from vigpipe.errors import VigpipeError
from vigpipe.pipeline.diff import diff
from vigpipe.state.catalogue import read_catalogue
from vigpipe.state.catalogued import CataloguedGroup, catalogued_groups, rows_along
from vigpipe.state.document import group_document
from vigpipe.state.library import FORMAT_KEY
from vigpipe.state.summary import GroupSummary, counted
from vigpipe.storage import open_store


def add(given: Namespace) -> None:
    from vigpipe.pipeline.library import add_to_library

    addition = add_to_library(given.library, given.outs)
    for note in addition.notes:
        say(note)
    if addition.is_new:
        say(f"Made version {addition.version} of {given.library}.")
    else:
        say(f"{given.library} has this evidence already, and stays at version {addition.version}.")


def show_list(given: Namespace) -> None:
    catalogue = read_catalogue(open_store(given.library))
    if FORMAT_KEY not in catalogue.attrs:
        raise VigpipeError(f"{given.library} is no library; make one with `vigpipe library add`")
    groups = catalogued_groups(catalogue)
    versions = [
        {name.removeprefix("version_"): value for name, value in row.items()}
        | {"outs": json.loads(row["version_outs"])}
        for row in rows_along(catalogue, "version")
    ]
    if given.json:
        listed = [_document(each) | {"archive_count": _archive_count(each)} for each in groups]
        show_document({"groups": listed, "versions": versions})
        return
    rows = [("group", "images", "archives", "corner loss, stops (95%)", "lens")]
    for group in groups:
        own = _summary(group)
        rows.append(
            (str(own.number), f"{own.count:,}", str(_archive_count(group)), own.loss, own.title)
        )
    show_table(rows)
    say()
    rows = [("version", "made", "images", "groups", "added")]
    for each in versions:
        counts = f"{each['image_count']:,}", f"{each['group_count']:,}"
        rows.append((str(each["version"]), each["time"], *counts, ", ".join(each["outs"])))
    show_table(rows)


def show_diff(given: Namespace) -> None:
    found = diff(given.before, given.after)
    if given.json:
        groups = [
            _document(each.after)
            | {
                "change_stops": each.stops,
                "largest_change_stops": each.largest_stops,
                "beyond_intervals": each.is_beyond_intervals,
                "before": _document(each.before),
            }
            for each in found.changes
        ]
        added, removed = (list(map(_document, side)) for side in (found.added, found.removed))
        show_document({"groups": groups, "added": added, "removed": removed})
        return
    moved = [each for each in found.changes if round(each.largest_stops, 2)]
    rows = [("before", "after", "change, stops", "lens")]
    for each in moved:
        before, after = _summary(each.before), _summary(each.after)
        where = "beyond" if each.is_beyond_intervals else "within"
        rows.append((before.loss, after.loss, f"{each.stops:+.2f}, {where} intervals", after.title))
    rows += [("", each.loss, "added", each.title) for each in map(_summary, found.added)]
    rows += [(each.loss, "", "removed", each.title) for each in map(_summary, found.removed)]
    if len(rows) > 1:
        show_table(rows)
    beyond = sum(each.is_beyond_intervals for each in moved)
    say(
        f"{counted(len(moved), 'group')} changed ({beyond} beyond the intervals), "
        f"{len(found.changes) - len(moved)} unchanged, {len(found.added)} added, "
        f"{len(found.removed)} removed."
    )


def _archive_count(group: CataloguedGroup) -> int:
    return len({each.archive for each in group.known})


def _document(group: CataloguedGroup) -> dict[str, Any]:
    return group_document(_summary(group))


def _summary(group: CataloguedGroup) -> GroupSummary:
    row, interval = group.row, (group.row["corner_low"], group.row["corner_high"])
    return GroupSummary(
        row["group"],
        row["title"],
        row["image_count"],
        corner_stops=row["corner_stops"],
        interval=interval if isfinite(interval[0]) else None,
        model=row["model"] if row["strength"] else "",
        origin=row["origin"],
        reason=row["group_reason"],
        drift_stops=row["drift_stops"],
        profile=row["group_profile"],
    )
