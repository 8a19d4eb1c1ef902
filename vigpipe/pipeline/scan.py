"""Scan: bring the ledger up to date with the source and the sink, reading only new headers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from vigpipe.config.scope import matches
from vigpipe.errors import ImageError, OutageError, StorageError, VigpipeError, may_pass
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Entry, Item, Source
from vigpipe.pipeline.identity import check_same_archive
from vigpipe.pipeline.opening import Run
from vigpipe.pipeline.outputs import Events, Safeguards, check_rewrite_limit
from vigpipe.state.ledger import ROWS_A_PART, Part, read_batch, read_part, write_batch, write_part
from vigpipe.state.listing import EntryChange, Listing, open_listing
from vigpipe.state.records import Cause, Record
from vigpipe.state.summary import counted
from vigpipe.state.workspace import digest
from vigpipe.storage import Store

HEADERS_A_BATCH = 4
"""Times the batch size."""
FEW_HEADERS = 32
"""So few are read on the client, since starting workers would take longer."""


class Scanned(NamedTuple):
    notes: list[str]
    is_complete: bool
    """False if a header could not be read for a cause that may pass."""


def scan(run: Run) -> Scanned:
    """List the source, and record the headers of new and changed images."""
    config, ledger, scope, sink = run.config, run.ledger, run.scope, run.sink
    ledger.fold_journal(run.executor.map_each)
    # Earlier releases did not read the exposures that choose dark frames.
    has_darks = ["exposures"] * any(each.darks for each in config.variants())
    reader = digest(config.max_megapixels, config.dims, config.variable, *has_darks)
    moved = run.workspace.source != run.origin.location
    with open_listing(
        *(ledger, run.source, sink, run.kind, scope.holds, scope.paths),
        moved=moved,
        new_reader=reader != ledger.reader,
    ) as listing:
        if not (ledger.parts or listing.has_images()):
            raise VigpipeError(f"{run.origin.location} holds no images among the paths asked for")
        check_same_archive(run, listing, moved=moved)
        lost: Cause = "missing"
        if ledger.parts and sink and sink.has_new_layout():
            _check_new_layout(run, listing)
            lost = "layout"
        if moved:
            run.workspace.follow(run.origin.location)
        safeguards, events = Safeguards.of(run), Events()
        if sink and sink.mirrors_paths:
            safeguards.make_way(listing.unrecorded_outputs(), events)
        is_complete = _read_headers(run, listing, f"headers/{reader}")
        renamed = listing.renamed()

        revised = {}
        revisions, total = _revisions(ledger.parts, listing, renamed, prune=config.prune)
        shared = ledger.store, safeguards, lost
        for number, part, own in run.executor.map_each(_revise, revisions, shared, total=total):
            revised[number] = part
            events.merge(own)
        old, ledger.reader = ledger.parts, reader
        ledger.commit(
            {old[number].name: part for number, part in revised.items() if number < len(old)},
            [revised[number] for number in sorted(revised) if number >= len(old)],
        )
        ledger.store.delete_tree("headers")
        notes = chain(_scope_notes(run, listing), _rename_notes(renamed), safeguards.notes(events))
        return Scanned(list(notes), is_complete)


def _check_new_layout(run: Run, listing: Listing) -> None:
    """A new layout empties its arrays, so every output in them has to be written again."""
    if run.scope.paths is not None or listing.count_lost(in_scope=False):
        raise VigpipeError(
            "the Zarr output gets a new layout, which would lose the outputs of the paths that are "
            "left out; run once with no --include, --exclude or --paths"
        )
    check_rewrite_limit(run, {"layout": listing.count_lost(in_scope=True)})


def _read_headers(run: Run, listing: Listing, folder: str) -> bool:
    """Into files of their own, which a scan that is cut short leaves for the next."""
    store = run.ledger.store
    for key in (f"{folder}/{name}" for name in store.names(folder)):
        listing.add_headers(key, (each for each in read_batch(store, key) if not each.problem))

    def weigh(unread: tuple[Entry, bool]) -> int:
        """A block's records grow with its size, and a file is read whole for its fingerprint."""
        entry, needs_fingerprint = unread
        return entry.size if needs_fingerprint or run.source.kind == "zarr" else 0

    (unread, count), shared, is_complete = listing.unread(), (run.source, store, folder), True
    batches = batched(unread, HEADERS_A_BATCH * run.config.batch_size, weigh)
    if count > FEW_HEADERS:
        results = run.executor.map(_describe, batches, shared, stage="scan", total=count)
    else:
        results = (_describe(*shared, batch) for batch in batches)
    for key, records in results:
        listing.add_headers(key, records)
        is_complete &= not any(each.unavailable or each.entry.fail_because for each in records)
    return is_complete


def _describe(
    source: Source, store: Store, folder: str, batch: list[tuple[Entry, bool]]
) -> tuple[str, list[Record]]:
    """On a worker."""
    images = [entry for entry, _ in batch if not (entry.skip_because or entry.fail_because)]
    headers: dict[Entry, Sequence[Frame] | Exception]
    headers = dict(zip(images, in_steps(source.describe(images)), strict=True))
    records = []
    for entry, needs_fingerprint in batch:
        try:
            if isinstance(frames := headers.get(entry, ()), Exception):
                raise frames
            content = (
                source.fingerprint(Item(entry, frames)) if needs_fingerprint and frames else ""
            )
            records.append(Record(entry, tuple(frames), fingerprint=content))
        except OutageError:
            raise  # no fault of this image
        except (ImageError, StorageError) as error:
            records.append(Record(entry, problem=str(error), unavailable=may_pass(error)))
    key = f"{folder}/{digest([(entry.path, entry.version) for entry, _ in batch])}.gz"
    write_batch(store, key, records)
    return key, records


@dataclass
class _Revision:
    """All that a scan has for one part."""

    number: int
    part: Part | None
    """None for a new one."""
    differences: list[EntryChange] = field(default_factory=list)
    arrivals: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """New paths, by the file that holds their headers."""


def _revisions(
    parts: list[Part], listing: Listing, renamed: list[str], *, prune: bool
) -> tuple[Iterator[_Revision], int]:
    """With about how many there are. New entries fill the last part, and then new ones."""
    differences, count = listing.differences(renamed, prune=prune)
    arrivals, arriving_rows = listing.arrivals()

    def revisions() -> Iterator[_Revision]:
        last, rows = _Revision(len(parts), None), 0
        if parts and parts[-1].rows < ROWS_A_PART:
            last, rows = _Revision(len(parts) - 1, parts[-1]), parts[-1].rows
        for number, own in differences:
            if number == last.number:
                last.differences = own
            else:
                yield _Revision(number, parts[number], own)
        for path, file, own_rows in arrivals:
            last.arrivals[file].append(path)
            if (rows := rows + own_rows) >= ROWS_A_PART:
                yield last
                last, rows = _Revision(last.number + 1, None), 0
        if last.arrivals or last.differences:
            yield last

    return revisions(), count + -(-arriving_rows // ROWS_A_PART)


def _revise(
    store: Store, safeguards: Safeguards, lost: Cause, revision: _Revision
) -> tuple[int, Part, Events]:
    """On a worker. `lost` is why an output that the sink does not list is written again."""
    records, events = read_part(store, revision.part) if revision.part else {}, Events()
    keys = sorted({*revision.arrivals, *(each.file for each in revision.differences)} - {""})
    batches = zip(keys, store.map(lambda key: read_batch(store, key), keys), strict=True)
    headers = {(key, each.entry.path): each for key, batch in batches for each in batch}
    for key, paths in revision.arrivals.items():
        records.update((path, headers[key, path]) for path in paths)
    for path, event, key in revision.differences:
        if (record := records.pop(path, None)) is None:
            continue
        match event:
            case "header":
                record = _with_header(record, headers[key, path])
            case "removed" | "absent":
                record = replace(record, removed=event == "removed", absent=event == "absent")
            case "replaced":
                record = Record(record.entry, removed=True)
            case "reread":
                record = replace(record, reread=True)
            case "lost":
                record = record.made_due(safeguards.kind, lost)
            case "altered":
                record = safeguards.release(record, "damage", events)
            case "prune":
                record = safeguards.prune(record, events)
        is_pruned = event == "prune" and not any(each.size for each in record.outputs.values())
        if not is_pruned and (record.frames or record.outputs or not record.removed):
            records[path] = record
    return revision.number, write_part(store, records.values(), revision.part), events


def _with_header(known: Record, read: Record) -> Record:
    """An entry whose content is as before keeps its first version, and so all that rests on it."""
    if known.outputs and (problem := read.problem or read.entry.fail_because):
        # Whether it has changed is told once it can be read.
        frames = known.frames if read.unavailable and not known.removed else ()
        failed = replace(known, frames=frames, problem=problem, unavailable=read.unavailable)
        return replace(failed, removed=False, absent=False, reread=False)
    record, version = replace(read, outputs=known.outputs), read.entry.version
    if version == known.entry.version or "" != read.fingerprint == known.fingerprint:
        known_as = "" if known.version == version else known.version
        return replace(record, fingerprint=known.fingerprint, known_as=known_as)
    was_misread = known.version == version  # since the content differs under the same version
    for kind in known.outputs:
        record = record.with_output(kind, cause="damage" if was_misread else "source")
    known_as = digest(version, read.fingerprint) if was_misread else ""
    return replace(record, fingerprint="", known_as=known_as)


def _rename_notes(renamed: list[str]) -> Iterator[str]:
    if renamed:
        yield (
            f"{counted(len(renamed), 'image')} turned up under another path, such as "
            f"{renamed[0]!r}. Outputs at the old paths stay until a run with --prune."
        )


def _scope_notes(run: Run, listing: Listing) -> Iterator[str]:
    """A glob or a path that names nothing is likely to be misspelt."""
    if run.scope.paths is not None:
        if unknown := sorted(run.scope.paths.difference(listing.paths())):
            yield (
                f"{counted(len(unknown), 'path')} in {run.config.paths} named no file of the "
                f"source, such as {unknown[0]!r}."
            )
        return
    overrides = [each.match for each in run.config.overrides if each.match]
    for glob in *run.scope.include, *run.scope.exclude, *overrides:
        if not any(matches(glob, path) for path in listing.paths()):
            yield f"The glob {glob!r} matched no path. Globs start from SOURCE, and case matters."
