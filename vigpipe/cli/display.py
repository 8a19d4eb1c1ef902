"""Progress bars and summaries."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from threading import Lock

from vigpipe.cli.streams import log, printable, say
from vigpipe.execution.progress import Progress, Tracker, repeating
from vigpipe.state.summary import GroupSummary, Summary, counted, merged_warnings

MOST_GROUPS, MOST_LINES = 40, 12


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Bars on a terminal, and timed lines in a log."""
    if not (sys.stderr and sys.stderr.isatty()):
        with _timed_lines() as tracker:
            yield tracker
        return
    from rich import progress
    from rich.console import Console

    columns = "{task.description:8}", progress.BarColumn(), progress.MofNCompleteColumn()
    bars = progress.Progress(
        *columns,
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )
    tasks, turn = {}, Lock()

    def show(stage: str, done: int, total: int) -> None:
        with turn:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done, total=total)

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
        if summary.is_dry:
            show_table([("group", "images", "profile", "lens"), *map(_dry_row, groups)])
        else:
            show_table([header, *map(_group_row, groups)])
        if len(summary.groups) > len(groups):
            say(f"and {counted(len(summary.groups) - len(groups), 'smaller group')}")
        for name in sorted({group.instrument for group in groups} - {""}):
            numbers = [str(group.number) for group in groups if group.instrument == name]
            say(f"Fitted as a {name}: group{'s' * (len(numbers) > 1)} {', '.join(numbers)}")
        say()
    _show_lines(summary.all_notes(), "notes")
    _show_lines(merged_warnings(groups), "warnings")
    _show_lines(
        (f"{count:,} {status}: {reason}" for status, reason, count in summary.reasons), "reasons"
    )
    _show_lines((f"failed: {path}: {cause}" for path, cause in summary.failures), "failures")
    say(f"{summary.headline}.")


def _dry_row(group: GroupSummary) -> tuple[str, ...]:
    remark = "; ".join(filter(None, (f"darks: {group.darks}" * bool(group.darks), group.reason)))
    title = group.title + f" ({remark})" * bool(remark)
    return str(group.number), f"{group.count:,}", group.origin or "none", title


def _group_row(group: GroupSummary) -> tuple[str, ...]:
    remarks = [group.origin * (group.origin != "estimated"), group.reason, group.overlap_check]
    if group.blind_corner_stops is not None:
        remarks.append(f"the images alone suggest {group.blind_corner_stops:.2f}")
    remark = "; ".join(filter(None, remarks))
    return (
        str(group.number),
        f"{group.count:,}",
        group.loss,
        ", ".join([group.model, *group.parts]),
        group.title + f" ({remark})" * bool(remark),
    )


def _show_lines(lines: Iterable[str], kind: str) -> None:
    for number, line in enumerate(lines):
        if number == MOST_LINES:
            say(f"More {kind} were left out here.")
            return
        say(line)


@contextmanager
def _timed_lines() -> Iterator[Progress]:
    tracker = Tracker()

    def show(lines: list[str]) -> None:
        for line in lines:
            log(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {line}")

    with repeating(1.0, lambda: show(tracker.due_lines(time.monotonic()))):
        yield tracker
    show(tracker.last_lines())
