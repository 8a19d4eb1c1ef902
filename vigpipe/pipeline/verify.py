"""Verify: read every output against its checksum, and have the next run write the damaged ones.

OUT is neither locked nor changed unless something is damaged.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, groupby
from typing import Literal, TypeAlias, get_args

from vigpipe.config import Config, load_config
from vigpipe.errors import ImageError, StorageError, UnavailableError, VigpipeError
from vigpipe.execution.executor import Executor, Progress, batched
from vigpipe.execution.progress import in_steps
from vigpipe.io.files import formats
from vigpipe.io.files.folder import FolderSource
from vigpipe.io.frames import Frame
from vigpipe.io.opening import OUTPUT_NAMES, sink_behind
from vigpipe.io.protocols import Entry, Gap, Item, Kind, Sink, Source
from vigpipe.pipeline.opening import open_ledger, sink_for, source_for, untouched
from vigpipe.pipeline.outputs import SET_ASIDE
from vigpipe.state import history
from vigpipe.state.catalogue import find_catalogue
from vigpipe.state.ledger import Ledger, read_part, write_part
from vigpipe.state.migration import with_source_in_doubt
from vigpipe.state.records import Record
from vigpipe.state.workspace import Workspace
from vigpipe.storage import open_store
from vigpipe.storage.lock import hold

Finding: TypeAlias = Literal[
    "intact", "readable", "edited", "due", "missing", "changed", "misread", "unreachable"
]
DAMAGE = {
    "missing": "it is missing",
    "changed": "it is not as it was written",
    "misread": "it was made from a faulty reading of its source",
}
_FOUND_BEFORE: dict[str, Finding] = {"damage": "changed", "missing": "missing"}
"""By the cause for which an output is already due."""
_A_BATCH = 16


@dataclass
class Verified:
    counts: Counter[str] = field(default_factory=Counter)
    """Outputs by what was found. `readable` ones are from a release that kept no checksum."""
    damaged: list[tuple[str, str]] = field(default_factory=list)
    """(the output's place in OUT, what is wrong)."""
    orphaned: int = 0
    """Those of them whose source has gone, so that no run can write them again."""


@dataclass(frozen=True)
class _Outputs:
    """The outputs of one kind, and what it takes to read them."""

    kind: Kind
    sinks: Sequence[Sink]
    """A Zarr source lays its outputs out, but may have changed or gone. Then they do so too."""
    source: Source | None
    mirror: Source | None
    """The corrected store itself, if the source is Zarr."""

    @cached_property
    def listed(self) -> dict[str, Entry]:
        return {each.path: each for each in self.source.entries()} if self.source else {}

    @cached_property
    def mirrored(self) -> dict[str, tuple[Entry, int, int]]:
        """By a frame's name, its block in the mirror, the block's length and its index in it."""
        if not self.mirror:
            return {}
        entries = [each for each in self.mirror.entries() if not each.skip_because]
        return {
            frame.name: (entry, len(frames), index)
            for entry, frames in zip(entries, self.mirror.describe(entries), strict=True)
            if not isinstance(frames, Exception)
            for index, frame in enumerate(frames)
        }

    def lacks_frames(self, frames: list[Frame]) -> bool:
        """Whether the mirror has one of these blank or undecodable. Its blocks may be others."""
        found = filter(None, (self.mirrored.get(frame.name) for frame in frames))
        for (entry, count), places in groupby(found, lambda place: place[:2]):
            assert self.mirror
            item, indices = Item(entry, frames[:1] * count), [place[2] for place in places]
            if any(isinstance(e, Gap) for e in self.mirror.read(item, indices, reduced=False)):
                return True
        return False


def verify(out: str, workers: int | None = None, progress: Progress | None = None) -> Verified:
    workspace, result = Workspace(open_store(out)), Verified()
    if workspace.source is None:
        raise VigpipeError(f"{workspace.out.location} is not the OUT of a run")
    workspace.inspect(workspace.purpose)
    suspects: list[tuple[_Outputs, list[str]]] = []
    with closing(Executor(load_config(workers=workers), progress)) as executor:
        with untouched(workspace) as copy:
            ledger = _ledger(copy, executor)
            for outputs in _open_outputs(workspace, ledger):
                paths = []
                for record, finding in _findings(executor, outputs, ledger, None):
                    result.counts[finding] += finding not in DAMAGE
                    paths += [record.entry.path] * (finding in DAMAGE)
                suspects += [(outputs, paths)] * bool(paths)
        if suspects:  # they are read again under the lock, since a run may have been at work
            with hold(workspace.out):
                ledger = _ledger(workspace, executor)
                for outputs, paths in suspects:
                    _mark(
                        workspace,
                        ledger,
                        outputs,
                        _findings(executor, outputs, ledger, paths),
                        result,
                    )
    result.damaged.sort()
    return result


def _ledger(workspace: Workspace, executor: Executor) -> Ledger:
    ledger = open_ledger(workspace, workspace.purpose, str(workspace.source))
    ledger.fold_journal(executor.map_each)
    return ledger


def _open_outputs(workspace: Workspace, ledger: Ledger) -> Iterator[_Outputs]:
    for kind in get_args(Kind):
        first = next((each for each in ledger.read() if each.output(kind).size), None)
        if first is None:
            continue
        config, source, mirror = _config(workspace, kind), None, None
        if formats.is_image_name(first.entry.path):  # their outputs are read without them
            folder = FolderSource(workspace.records, round(config.max_megapixels * 1e6))
            yield _Outputs(
                kind, [sink_for(folder, workspace, config, kind, workspace.purpose)], None, None
            )
            continue
        with suppress(VigpipeError):
            source = source_for(str(workspace.source), workspace, config)
        with suppress(VigpipeError):
            if kind == "zarr":
                mirror = source_for(workspace.out.child(OUTPUT_NAMES[kind]), workspace, config)
        sinks = [sink_for(source, workspace, config, kind, "run")] if source else []
        sinks += [sink_behind(mirror, workspace.out)] if mirror else []
        if not sinks:
            raise VigpipeError(
                f"cannot verify {workspace.out.child(OUTPUT_NAMES[kind]).location} without its "
                f"source, {workspace.source}; run again to bring it up to date"
            )
        yield _Outputs(kind, sinks, source, mirror)


def _config(workspace: Workspace, kind: str) -> Config:
    """The settings that decide the layout, as they were when these outputs were last written."""
    found = find_catalogue(workspace.out)
    settings = json.loads(json.loads(found.root)["attributes"]["config"]) if found else {}
    settings = history.last_settings(workspace, kind) or settings
    names = settings.keys() & {"dims", "variable", "output", "max_megapixels"}
    return load_config({name: settings[name] for name in names})


def _findings(
    executor: Executor, outputs: _Outputs, ledger: Ledger, paths: list[str] | None
) -> Iterator[tuple[Record, Finding]]:
    """For these paths' outputs, or all."""

    def records() -> Iterator[Record]:
        found = ledger.read() if paths is None else ledger.find(paths)
        return (each for each in found if each.output(outputs.kind).size)

    batches = batched(records(), _A_BATCH, lambda each: each.output(outputs.kind).size)
    total = sum(1 for _ in records())
    return chain.from_iterable(
        executor.map(_check, batches, (outputs,), stage="verify", total=total)
    )


def _check(outputs: _Outputs, batch: list[Record]) -> list[tuple[Record, Finding]]:
    """On a worker."""
    return [(record, _finding(outputs, record)) for record in in_steps(batch)]


def _finding(outputs: _Outputs, record: Record) -> Finding:
    output, item, [sink, *_] = record.output(outputs.kind), record.item(outputs.kind), outputs.sinks
    if not output.basis and output.cause != "retry":
        return _FOUND_BEFORE.get(output.cause, "due")
    if output.edited:
        return "edited"
    if not record.frames and not sink.mirrors_paths:
        return "unreachable"
    finding: Finding = "unreachable"
    for sink in outputs.sinks:
        try:
            checksum = sink.checksum(item)
        except FileNotFoundError:
            finding = "missing"
        except UnavailableError:
            continue
        except ImageError:
            finding = "changed"
        else:
            if not output.checksum:
                return _finding_without_checksum(outputs, record)
            if checksum == output.checksum:
                return "intact"
            finding = "edited" if _is_resaved(sink, item) else "changed"
    return finding


def _is_resaved(sink: Sink, item: Item) -> bool:
    """Rot leaves a file's size as it was, and a file that was cut short is no image."""
    if not sink.mirrors_paths or (item.place, item.receipt.size) in sink.sizes_at([item.place]):
        return False
    return sink.condition(item) == "edited"


def _finding_without_checksum(outputs: _Outputs, record: Record) -> Finding:
    """Earlier releases kept none for Zarr, and wrote zeros for chunks that they failed to read."""
    item, outcomes = record.item(outputs.kind), record.output(outputs.kind).outcomes
    if (condition := outputs.sinks[0].condition(item)) != "ours":
        return "edited" if condition == "edited" else "changed"
    pairs = zip(item.frames, outcomes, strict=False)
    try:
        if outputs.lacks_frames([frame for frame, each in pairs if each.status == "corrected"]):
            return "changed"
    except UnavailableError:
        return "unreachable"
    except ImageError:
        return "changed"
    listed = outputs.listed.get(item.entry.path)
    is_unchanged = listed and listed.version == (record.entry.version or record.known_as)
    if outputs.source and record.fingerprint and listed and is_unchanged:
        try:
            if outputs.source.fingerprint(Item(listed, item.frames)) != record.fingerprint:
                return "misread"
        except (ImageError, StorageError):
            return "unreachable"
    return "readable"


def _mark(
    workspace: Workspace,
    ledger: Ledger,
    outputs: _Outputs,
    findings: Iterator[tuple[Record, Finding]],
    result: Verified,
) -> None:
    """A changed file may be someone's edit, so a copy of it is kept."""
    kind, sink, marked = outputs.kind, outputs.sinks[0], {}
    folder = "" if workspace.purpose == "ingest" else f"{OUTPUT_NAMES[kind]}/"
    for record, finding in findings:
        result.counts[finding] += 1
        if finding not in DAMAGE:
            continue
        output = record.output(kind)
        result.damaged.append((folder + output.place, DAMAGE[finding]))
        result.orphaned += not record.is_image
        if finding == "changed" and sink.mirrors_paths and output.basis:
            sink.set_aside(output.place, workspace.out.child(SET_ASIDE))
        record = record.made_due(kind, "missing" if finding == "missing" else "damage")
        marked[record.entry.path] = with_source_in_doubt(record) if finding == "misread" else record
    revised = {}
    for part in ledger.near(marked):
        records = read_part(ledger.store, part)
        records |= {path: marked[path] for path in records.keys() & marked.keys()}
        revised[part.name] = write_part(ledger.store, records.values(), part)
    ledger.commit(revised)
