"""The commands that look at an OUT: `verify` and `history`."""

from argparse import Namespace
from typing import Any

from vigpipe.cli.display import progress_bars, show_table
from vigpipe.cli.document import show_document
from vigpipe.cli.streams import say
from vigpipe.errors import VigpipeError
from vigpipe.state.summary import counted

_FINDINGS = {
    "intact": "intact",
    "readable": "readable, but from a release that kept no checksum",
    "edited": "edited by someone, and left alone",
    "due": "waiting for the next run to replace them",
    "unreachable": "could not be checked",
}


def verify(given: Namespace) -> bool:
    from vigpipe.pipeline.verify import verify

    with progress_bars() as progress:
        found = verify(given.out, given.workers, progress)
    counts = {name: found.counts[name] for name in _FINDINGS} | {"damaged": len(found.damaged)}
    if given.json:
        damaged = [{"output": place, "cause": cause} for place, cause in found.damaged]
        show_document({"counts": counts, "damaged": damaged})
    else:
        for place, cause in found.damaged:
            say(f"damaged: {place}: {cause}")
        told = [f"{count:,} {_FINDINGS.get(name, name)}" for name, count in counts.items() if count]
        say(
            ": ".join(filter(None, [counted(sum(counts.values()), "output"), "; ".join(told)]))
            + "."
        )
        if len(found.damaged) > found.orphaned:
            say("The next run writes the damaged outputs again.")
        if found.orphaned:
            say(f"The source of {found.orphaned:,} of them has gone, and must be restored first.")
    return bool(found.damaged or counts["unreachable"])


def history(given: Namespace) -> bool:
    from vigpipe.state.history import runs
    from vigpipe.state.workspace import Workspace
    from vigpipe.storage import open_store

    workspace = Workspace(open_store(given.out))
    if workspace.source is None:
        raise VigpipeError(f"{workspace.out.location} is not the OUT of a run")
    workspace.inspect(workspace.purpose)
    found = list(runs(workspace))
    if given.json:
        show_document({"runs": found})
    elif found:
        header = "time", "version", "new", "rewritten", "failed", "remarks"
        show_table([header, *map(_row, found, [found[0], *found])])
    else:
        say("No run has been recorded yet. Earlier releases of vigpipe kept no history.")
    return False


def _row(run: dict[str, Any], earlier: dict[str, Any]) -> tuple[str, ...]:
    from vigpipe.state.history import changed_settings

    remarks = [
        "cut short, so its numbers are those that it planned" * (not run["finished"]),
        *(
            f"{key}: {now}"
            for key, _, now in changed_settings(earlier["settings"], run["settings"])
        ),
        *(f"{count:,} rewritten for {cause}" for cause, count in run["rewrite_causes"].items()),
    ]
    numbers = *run["outputs"].values(), run["counts"].get("failed", 0)
    return (
        run["time"],
        run["version"],
        *(f"{n:,}" for n in numbers),
        "; ".join(filter(None, remarks)),
    )
