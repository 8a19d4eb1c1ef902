"""A run's groups, warnings and failed images, and a picture, as artifacts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from prefect.artifacts import create_markdown_artifact

from vigpipe.state.summary import GroupSummary, Summary, counted
from vigpipe.state.workspace import Workspace
from vigpipe.storage import Store

MOST_GROUPS = MOST_WARNINGS = 100
MOST_ARCHIVES = 1000
MOST_CHARACTERS = 400
"""Of a name or a cause. A server refuses an artifact that is too large."""
_MARKUP = re.compile(r"[\\`*_\[\]<>()#!|~&$:@]|(?<=www)\.", re.IGNORECASE)


def publish(summary: Summary, report: str) -> None:
    create_markdown_artifact(_overview(summary, report), "vigpipe-summary", summary.headline)
    if warnings := list(summary.warnings()):
        headline = counted(len(warnings), "warning")
        lines = [f"- {_text(text)}" for text in warnings[:MOST_WARNINGS]]
        parts = [f"# {headline}", "\n".join(lines)]
        if len(warnings) > MOST_WARNINGS:
            parts.append(f"These are the first {MOST_WARNINGS}.")
        create_markdown_artifact("\n\n".join(parts), "vigpipe-warnings", headline)
    if summary.failed:
        headline = f"{counted(summary.failed, 'image')} failed"
        parts = [f"# {headline}", _table(("Image", "Cause"), summary.failures)]
        if summary.failed > len(summary.failures):
            parts.append(f"These are the first {len(summary.failures)}. The catalogue lists all.")
        create_markdown_artifact("\n\n".join(parts), "vigpipe-failures", headline)


def publish_comparison(summary: Summary, out: Store, max_gain: float) -> None:
    """A run with nothing new has none, so an idle schedule does not fill the server's database."""
    if not summary.results:
        return
    from vigpipe.report.comparison import draw_comparison

    if comparison := draw_comparison(summary.results, Workspace(out), max_gain):
        # Not an image artifact, under which Prefect prints the URI: here, the whole picture.
        picture = f"![Before and after]({comparison.uri})"
        caption = _caption(summary, comparison.path)
        create_markdown_artifact(picture, "vigpipe-before-after", caption)


def publish_archives(
    headline: str,
    sources: Sequence[str],
    results: Sequence[Mapping[str, Any]],
    library: Mapping[str, Any] | None,
) -> None:
    """The archives that need attention come first."""
    rows, errors = [], []
    for number, (source, result) in enumerate(zip(sources, results, strict=True), 1):
        if "error" in result:
            rows.append((str(number), "Error", *[""] * 4, source, result["out"]))
            errors.append(f"Archive {number}: {_text(result['error'][:MOST_CHARACTERS])}")
        else:
            counts = result["counts"]
            state = "Failed images" if counts["failed"] else "OK"
            outputs = result["outputs"]
            numbers = counts["corrected"], counts["failed"], outputs["new"], outputs["rewritten"]
            rows.append((str(number), state, *(f"{n:,}" for n in numbers), source, result["out"]))
    rows.sort(key=lambda row: row[1])
    header = "Archive", "State", "Corrected", "Failed", "New", "Rewritten", "Source", "Out"
    parts = [f"# {headline}", *errors[:MOST_WARNINGS]]
    if library:
        outcome = library.get("error") or f"it is at version {library['version']}."
        parts += map(_text, [f"Library: {outcome}", *library.get("warnings", [])[:MOST_WARNINGS]])
    parts.append(_table(header, rows[:MOST_ARCHIVES]))
    if len(rows) > MOST_ARCHIVES:
        parts.append(f"These are the first {MOST_ARCHIVES:,}. Each subflow has its own summary.")
    create_markdown_artifact("\n\n".join(parts), "vigpipe-archives", headline)


def _caption(summary: Summary, path: str) -> str:
    """Half a stop is hard to see in a small picture, so this says what to look for."""
    name = _text(path[:MOST_CHARACTERS])
    for result in summary.results:
        if result.summary.loss and any(each.path == path for each in result.group.sample):
            group = result.summary
            return f"{name}, of group {group.number}, whose corners lose {group.loss} stops"
    return name


def _overview(summary: Summary, report: str) -> str:
    groups = sorted(summary.groups, key=lambda group: -group.count)[:MOST_GROUPS]
    groups.sort(key=lambda group: group.number)
    # Prefect's page does not wrap a cell, so a long title would push later columns out of sight.
    header = "Group", "Images", "Corner loss, stops (95%)", "Model", "Lens"
    rows = [
        (str(each.number), f"{each.count:,}", each.loss, each.model, each.title) for each in groups
    ]
    done = ", ".join(f"{stage} {count:,}" for stage, count in summary.done.items())
    parts = [
        f"# {summary.headline}",
        f"Report: {_text(report)}",
        f"Work in this run: {done or 'none'}",
        _table(header, rows),
    ]
    if left_out := len(summary.groups) - len(groups):
        parts.append(f"The catalogue has {counted(left_out, 'smaller group')} more.")
    # Not in the table, which would then be too wide for Prefect's page.
    parts += (f"Group {each.number}: {_text(text)}" for each in groups if (text := _remark(each)))
    parts += map(_text, summary.all_notes())
    parts += (f"Group {each.number}: {_text(text)}" for each in groups for text in each.warnings())
    return "\n\n".join(parts)


def _remark(group: GroupSummary) -> str:
    is_known = group.origin not in ("", "estimated")
    origin = f"its profile is not estimated here ({group.origin})" * is_known
    return "; ".join(filter(None, (origin, group.reason, group.overlap_check)))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    cells = ([_text(cell[:MOST_CHARACTERS]) for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells))


def _text(text: str) -> str:
    """Names and tags come from the images, so none may become a link, a picture or HTML."""
    printable = "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
    return _MARKUP.sub(r"\\\g<0>", printable)
