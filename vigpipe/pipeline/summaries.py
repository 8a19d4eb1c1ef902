"""What a run says that it did, and the stored summary that serves a rerun with nothing new."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from vigpipe import __version__
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.outputs import Safeguards, rewrite_notes, warnings_of
from vigpipe.state.history import HistoryEntry, last_failures
from vigpipe.state.statistics import FIT_FORMAT
from vigpipe.state.summary import MOST_FAILURES_LISTED, Summary, counted
from vigpipe.state.workspace import REPORT, digest

if TYPE_CHECKING:
    from vigpipe.calibration.sources import Sources
    from vigpipe.pipeline.plan import Plan

FINISHED = "finished.json"
"""Present only while OUT is exactly as a finished run left it."""


def inputs_of(run: Run, sources: "Sources | None") -> str:
    """A digest of all that a run depends on beside the images."""
    known, columns = sources and sources.version, run.source.columns()
    table, scope = run.table and run.table.digest, run.scope
    looked_at = scope.include, scope.exclude, scope.paths is None or sorted(scope.paths)
    return digest(
        __version__,
        FIT_FORMAT,
        run.config.settings,
        run.kind,
        table,
        looked_at,
        known,
        columns and columns.version,
    )


def summary_if_nothing_is_new(run: Run, inputs: str) -> Summary | None:
    finished = run.workspace.read(FINISHED)
    if not finished or finished["inputs"] != [inputs, run.ledger.digest]:
        return None
    if not run.workspace.out.stat(REPORT):
        return None
    if run.sink:
        run.sink.finish(run.items)  # a Zarr source's other variables may have changed
    return Summary.from_document(finished["summary"])


def note_finished(run: Run, inputs: str, summary: Summary) -> None:
    finished = {"inputs": [inputs, run.ledger.digest], "summary": summary.to_document()}
    run.workspace.write(FINISHED, finished, durable=True)


def count_entries(run: Run, word: str, notes: list[str]) -> Summary:
    """For a run that makes no catalogue. `word` says what happened to the sound images."""
    counts, failures = dict.fromkeys((word, "skipped", "failed"), 0), []
    marks: Counter[str] = Counter()
    for record in run.ledger.read():
        output = record.output(run.kind)
        marks.update(absent=record.absent, edited=output.edited)
        if record.removed or record.entry.skip_because:
            counts["skipped"] += 1
        elif cause := record.entry.fail_because or record.problem or output.failure:
            counts["failed"] += 1
            failures.append((record.entry.path, cause))
            del failures[MOST_FAILURES_LISTED:]
        else:
            counts[word] += len(record.frames)
    return Summary(run.kind, counts, [], failures, notes=[*warnings_of(marks), *notes])


def notes_on_outputs(run: Run, planned: "Plan", outputs: Mapping[str, int]) -> Iterator[str]:
    yield from Safeguards.of(run).notes(planned.events)
    yield from rewrite_notes(run, _rewrites(outputs))
    if planned.undecided:
        yield (
            f"{counted(planned.undecided, 'other output')} would be rewritten only if measuring "
            "more images moved the profiles by more than `tolerance_stops`."
        )


def noted(summary: Summary, notes: list[str]) -> Summary:
    return replace(summary, notes=notes + summary.notes)


def with_outputs(summary: Summary, outputs: Mapping[str, int]) -> Summary:
    return replace(summary, new_outputs=outputs.get("", 0), rewrite_causes=_rewrites(outputs))


def with_new_failures(run: Run, summary: Summary) -> Summary:
    known = last_failures(run.workspace) if summary.failures else set()
    new = [(path, cause) for path, cause in summary.failures if path not in known]
    noun = "block" if run.source.kind == "zarr" else "file"
    return replace(summary, new_failures=new, entry_noun=noun)


def concluded(run: Run, history: HistoryEntry, summary: Summary) -> Summary:
    """With what this run did, which goes into the history."""
    summary = with_new_failures(run, summary)
    history.write(summary, finished=True)
    return replace(summary, done=dict(run.executor.done), out=run.workspace.out.location)


def _rewrites(outputs: Mapping[str, int]) -> dict[str, int]:
    return {cause: count for cause, count in sorted(outputs.items()) if cause}
