"""Progress bars and summaries. Names and tags stay text, never markup or escape codes."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import Lock
from typing import TYPE_CHECKING

from vigpipe.state.summary import GroupSummary, Summary, counted

if TYPE_CHECKING:
    from vigpipe.execution.executor import Progress

MOST_GROUPS, MOST_LINES = 40, 12


def printable(text: str) -> str:
    r"""
    >>> printable("a\x1b[31m\n.jpg")
    'a\\x1b[31m\\n.jpg'
    """
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def progress_bars() -> Iterator["Progress"]:
    """Bars on a terminal. A log gets a line for each tenth of a stage that is long."""
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = "{task.description:8}", progress.BarColumn(), progress.MofNCompleteColumn()
    bars = progress.Progress(
        *columns,
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        refresh_per_second=4,
    )
    tasks, turn = {}, Lock()

    def show(stage: str, done: int, total: int) -> None:
        with turn:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done)

    with bars:
        yield show


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the header. The last column may be long, so it is not padded."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def show_summary(summary: Summary) -> None:
    groups = sorted(summary.groups, key=lambda group: -group.count)[:MOST_GROUPS]
    groups.sort(key=lambda group: group.number)
    if groups:
        header = "group", "images", "corner loss, stops (95%)", "model", "lens"
        rows = [header, *map(_group_row, groups)]
        show_table(
            [
                [
                    cell
                    for at, cell in enumerate(row)
                    if at not in (2, 3) or "found" not in summary.counts
                ]
                for row in rows
            ]
        )
        if len(summary.groups) > len(groups):
            say(f"and {counted(len(summary.groups) - len(groups), 'smaller group')}")
        say()
    _show_lines(summary.all_notes(), "notes")
    warnings = (f"Group {group.number}: {text}" for group in groups for text in group.warnings())
    _show_lines(warnings, "warnings")
    _show_lines(
        (f"{count:,} {status}: {reason}" for status, reason, count in summary.reasons), "reasons"
    )
    _show_lines((f"failed: {path}: {cause}" for path, cause in summary.failures), "failures")
    say(f"{summary.headline}.")


def _group_row(group: GroupSummary) -> tuple[str, ...]:
    remarks = [group.origin * (group.origin != "estimated"), group.reason]
    if group.blind_corner_stops is not None:
        remarks.append(f"the blind estimate is {group.blind_corner_stops:.2f}")
    remark = "; ".join(filter(None, remarks))
    return (
        str(group.number),
        f"{group.count:,}",
        group.loss,
        group.model,
        group.title + f" ({remark})" * bool(remark),
    )


def _show_lines(lines: Iterable[str], kind: str) -> None:
    for number, line in enumerate(lines):
        if number == MOST_LINES:
            say(f"More {kind} were left out here.")
            return
        say(line)


def _log_lines() -> "Progress":
    tenths: dict[str, int] = {}

    def show(stage: str, done: int, total: int) -> None:
        if total >= 1000 and tenths.get(stage) != 10 * done // total:
            tenths[stage] = 10 * done // total
            print(f"{stage}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    return show
