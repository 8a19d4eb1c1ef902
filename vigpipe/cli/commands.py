"""A function for each command. Each returns whether some images failed."""

import os
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vigpipe.cli.arguments import OVERRIDES
from vigpipe.cli.display import progress_bars, show_summary, show_table
from vigpipe.cli.outputs import history as history
from vigpipe.cli.outputs import verify as verify
from vigpipe.cli.streams import say
from vigpipe.errors import VigpipeError
from vigpipe.state.summary import Summary, counted

if TYPE_CHECKING:
    from vigpipe.config import Config


def run(given: Namespace) -> bool:
    from vigpipe.runtime.prefect_settings import server_is_configured

    config = _config(given)
    # Standard output is for the result alone, whatever a library or a cluster's class prints.
    with progress_bars() as progress, redirect_stdout(sys.stderr):
        if given.dry_run:
            from vigpipe.pipeline.run import dry_run

            summary = dry_run(given.source, given.out, config, progress)
        elif given.prefect or server_is_configured():
            from vigpipe.flows.launch import run_as_flow

            summary = run_as_flow(
                given.source, given.out, given.config, _overrides(given), progress
            )
        else:
            from vigpipe.pipeline.run import run_stages

            summary = run_stages(given.source, given.out, config, progress)
    if given.json:
        from vigpipe.cli.document import show_document
        from vigpipe.state.document import result_document

        show_document(result_document(summary, given.out))
    else:
        show_summary(summary)
        say(_closing(summary, given.out))
    return bool(summary.failed)


def demo(given: Namespace) -> bool:
    from vigpipe.config import load_config
    from vigpipe.evaluation.demo import LENSES, make_archive
    from vigpipe.pipeline.run import run_stages

    source = make_archive(Path(given.out))
    with progress_bars() as progress:
        summary = run_stages(str(source), given.out, load_config(), progress)
    rows = [("lens", "images", "true loss", "recovered loss (95%)")]
    for lens in LENSES:
        group = next(group for group in summary.groups if lens.name in group.title)
        rows.append((lens.name, str(group.count), f"{lens.corner_stops:.2f}", group.loss))
    say("Light lost in the corners, in stops:")
    show_table(rows)
    say()
    say(f"{summary.headline}, from {source} into {Path(given.out, 'files')}.")
    say(_closing(summary, given.out))
    return bool(summary.failed)


def ingest(given: Namespace) -> bool:
    from vigpipe.pipeline.run import ingest

    with progress_bars() as progress:
        summary = ingest(given.source, given.store, _config(given), progress)
    show_summary(summary)
    return bool(summary.failed)


def library(given: Namespace) -> bool:
    from vigpipe.cli.library import add, show_list

    (add if given.action == "add" else show_list)(given)
    return False


def diff(given: Namespace) -> bool:
    from vigpipe.cli.library import show_diff

    show_diff(given)
    return False


def export(given: Namespace) -> bool:
    from vigpipe.pipeline.export import export

    exported = export(given.out, given.destination, given.format)
    rows = [("group", "refit error, stops (rms, worst)", "file")]
    for note in exported.notes:
        error = "{:.3f}, {:.3f}".format(*note.error_stops) if note.file else ""
        rows.append((str(note.group), error, note.file or "not exported"))
    if exported.notes:
        show_table(rows)
    for text in dict.fromkeys(text for note in exported.notes for text in note.warnings):
        groups = [str(note.group) for note in exported.notes if text in note.warnings]
        say(f"Group{'s' * (len(groups) > 1)} {', '.join(groups)}: {text}")
    if not exported.files:
        raise VigpipeError(f"no profile could be exported as {given.format}")
    say(f"Wrote {counted(len(exported.files), 'file')} to {given.destination}.")
    if exported.advice:
        say(exported.advice)
    return False


def serve(given: Namespace) -> bool:
    from vigpipe.flows.schedule import serve

    serve(given.config)
    return False


def evaluate(given: Namespace) -> bool:
    from vigpipe.evaluation.experiments import evaluate, summary_rows
    from vigpipe.methods import METHOD_NAMES

    with progress_bars() as progress:
        scores = evaluate(
            Path(given.photos),
            Path(given.out),
            methods=given.method or METHOD_NAMES,
            count=given.count,
            seed=given.seed,
            workers=given.workers,
            on_progress=lambda done, total: progress("evaluate", done, total),
        )
    show_table(summary_rows(scores))
    for line in scores.attrs["left_out"]:
        say(f"left out: {line}")
    say(f"The scores and their plot are in {given.out}.")
    return False


def _overrides(given: Namespace) -> dict[str, Any]:
    return {name: value for name in OVERRIDES if (value := getattr(given, name, None)) is not None}


def _config(given: Namespace) -> "Config":
    from vigpipe.config import load_config

    return load_config(given.config, **_overrides(given))


def _closing(summary: Summary, out: str) -> str:
    from vigpipe.storage import open_store

    if summary.is_dry:
        return f"{summary.writing}. This was a dry run: nothing was written."
    folder = out if open_store(out).location == summary.out else summary.out
    report = os.path.join(folder, "report.html")  # noqa: PTH118, as it may be a URL
    return f"{summary.writing}. See {report}"
