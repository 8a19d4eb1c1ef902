"""Scan: bring the ledger up to date with the source and the sink, reading only new headers."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from vigpipe.config.scope import matches
from vigpipe.errors import OutageError, VigpipeError
from vigpipe.execution.executor import batched
from vigpipe.execution.progress import in_steps
from vigpipe.io.protocols import Entry, Item, Source
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.identity import check_same_archive, fingerprint
from vigpipe.pipeline.listing import SCHEMA, Change, Listing, Unread
from vigpipe.pipeline.outputs import Deeds, Keeper
from vigpipe.state.ledger import ROWS_A_PART, LedgerFiles, Part, Records
from vigpipe.state.records import Record, Stub
from vigpipe.state.summary import counted
from vigpipe.state.workspace import digest
from vigpipe.storage.scratch import scratch_database

HEADERS_A_BATCH = 4
"""Times the batch size."""
FEW = 32
"""So few headers are read at once, since starting workers would take longer."""


def scan(run: Run) -> list[str]:
    """Returns notes on what it found and did."""
    config, ledger = run.config, run.ledger
    run.fold_journal()
    reader = digest(config.max_megapixels, config.dims, config.variable)
    with scratch_database(SCHEMA) as tables:
        listing = Listing(run, tables, new_reader=reader != ledger.reader)
        if not ledger.parts and not listing.count("listed WHERE in_scope AND skip = ''"):
            raise VigpipeError(f"{run.origin.location} holds no images among the paths asked for")
        check_same_archive(run, listing)
        _check_layout(run, listing)
        if run.has_moved and not run.is_dry:
            run.workspace.claim(run.purpose, run.origin.location)
        deeds = run.keeper.make_way(listing.strangers)
        _read_headers(run, listing, reader)
        deeds.add(_revise_parts(run, listing, reader))
        return [*_notes_on_scope(run, listing), *deeds.notes(is_dry=run.is_dry)]


def _check_layout(run: Run, listing: Listing) -> None:
    """A new layout empties its arrays, and paths that are left out would not be written again."""
    left_out = "known WHERE NOT in_scope AND is_held AND place NOT IN (SELECT place FROM held)"
    is_narrow = run.scope.paths is not None or listing.count(left_out)
    if is_narrow and run.sink and run.sink.has_new_layout():
        raise VigpipeError(
            "the Zarr output gets a new layout, which would lose the outputs of the paths that are "
            "left out; run once with no --include, --exclude or --paths"
        )


def _read_headers(run: Run, listing: Listing, reader: str) -> None:
    """Into files of their own, which a scan that is cut short leaves for the next."""
    files, folder = run.ledger.files, f"headers/{reader}"
    earlier = sorted(key for key in run.ledger.keys if key.startswith(folder))
    for key, records in zip(earlier, files.store.map(files.batch, earlier), strict=True):
        listing.add_headers(key, records.stubs.values())

    unread, count = listing.unread()

    def weigh(each: Unread) -> int:
        """A block's records grow with its size, and a file that may be restored is read whole."""
        return each.size if each.may_be_restored or run.source.kind == "zarr" else 0

    batches = batched(unread, HEADERS_A_BATCH * run.config.batch_size, weigh)
    read = partial(_describe, run.source, files, folder)
    results = run.executor.map("scan", read, batches, count) if count > FEW else map(read, batches)
    for key, stubs in results:
        if stubs:
            run.ledger.keys.add(key)
            listing.add_headers(key, stubs)


def _describe(
    source: Source, files: LedgerFiles, folder: str, batch: list[Unread]
) -> tuple[str, list[Stub]]:
    """On a worker. An entry that fails as it did before is left out."""
    entries = {each.path: Entry(*each[:5]) for each in batch}
    images = [each for each in entries.values() if not (each.skip_because or each.fail_because)]
    paths = (each.path for each in images)
    headers, records = dict(zip(paths, in_steps(source.describe(images)), strict=True)), Records()
    for each in batch:
        entry, frames = entries[each.path], headers.get(each.path, ())
        if isinstance(frames, OutageError):
            raise frames  # no fault of this image
        if not isinstance(frames, Exception):
            content = fingerprint(source, Item(entry, frames)) if each.may_be_restored else ""
            records.put(Record(entry, tuple(frames), fingerprint=content))
        elif str(frames) != each.problem:
            records.put(Record(entry, problem=str(frames)))
    key = f"{folder}-{digest(batch)}.gz"
    if records:
        files.write(key, records.to_text())
    return key, list(records.stubs.values())


@dataclass
class _Revision:
    """All that a scan has for one part."""

    number: int
    part: Part | None
    """None for a new one."""
    changes: list[Change] = field(default_factory=list)
    arrivals: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """New paths, by the file that holds their headers."""


def _revise_parts(run: Run, listing: Listing, reader: str) -> Deeds:
    ledger, deeds = run.ledger, Deeds()
    changes, numbers = listing.changes()
    arriving = _arriving(ledger.parts, listing)
    first = next(arriving, None)

    def revisions() -> Iterator[_Revision]:
        for number, own in changes:
            if first and first.number == number:
                first.changes = own
            else:
                yield _Revision(number, ledger.parts[number], own)
        yield from chain([first] if first else [], arriving)

    total = len(numbers) + -(-listing.arriving_rows() // ROWS_A_PART)
    revise, revised = partial(_revise, ledger.files, run.keeper), {}
    for number, part, own in run.map_each("ledger", revise, revisions(), total):
        revised[number] = part
        deeds.add(own)
    old, ledger.reader = ledger.parts, reader
    ledger.commit(
        {old[number].name: part for number, part in revised.items() if number < len(old)},
        [revised[number] for number in sorted(revised) if number >= len(old)],
    )
    ledger.tidy("headers")
    return deeds


def _arriving(parts: list[Part], listing: Listing) -> Iterator[_Revision]:
    """New entries fill the last part, and then new ones."""
    revision, rows = _Revision(len(parts), None), 0
    if parts and parts[-1].rows < ROWS_A_PART:
        revision, rows = _Revision(len(parts) - 1, parts[-1]), parts[-1].rows
    for path, file, own_rows in listing.arrivals():
        revision.arrivals[file].append(path)
        rows += own_rows
        if rows >= ROWS_A_PART:
            yield revision
            revision, rows = _Revision(revision.number + 1, None), 0
    if revision.arrivals:
        yield revision


def _revise(files: LedgerFiles, keeper: Keeper, revision: _Revision) -> tuple[int, Part, Deeds]:
    """On a worker."""
    records, deeds = files.records(revision.part) if revision.part else Records(), Deeds()
    keys = sorted({*revision.arrivals, *(each.file for each in revision.changes if each.file)})
    headers = dict(zip(keys, files.store.map(files.batch, keys), strict=True))
    for key, paths in revision.arrivals.items():
        records.copy_from(headers[key], paths)
    for path, event, key in revision.changes:
        if path not in records.stubs:
            continue
        record = records[path]
        match event:
            case None:
                record = _with_header(record, headers[key][path])
            case "removed" | "absent":
                record = replace(record, removed=event == "removed", absent=event == "absent")
            case "replaced":
                record = Record(record.entry, removed=True)
            case "reread":
                record = replace(record, reread=True)
            case "lost":
                record = record.made_due(keeper.kind)
            case "altered":
                record = keeper.release(record, deeds, is_altered=True)
            case "prune":
                record = keeper.prune(record, deeds)
        is_pruned = event == "prune" and not any(each.size for each in record.outputs.values())
        if is_pruned or (record.removed and not record.frames and not record.outputs):
            del records[path]
        else:
            records.put(record)
    return revision.number, files.store_part(records, replacing=revision.part), deeds


def _with_header(known: Record, read: Record) -> Record:
    """An entry whose content is as before keeps its first version, and so all that rests on it."""
    is_restored = bool(read.fingerprint) and read.fingerprint == known.fingerprint
    if not (is_restored or read.entry.version == known.entry.version):
        return replace(read, outputs=known.outputs, fingerprint="")
    known_as = "" if known.version == read.entry.version else known.version
    return replace(read, outputs=known.outputs, fingerprint=known.fingerprint, known_as=known_as)


def _notes_on_scope(run: Run, listing: Listing) -> Iterator[str]:
    """A glob or a path that names nothing is likely to be misspelt."""
    if run.scope.paths is not None:
        if unknown := sorted(run.scope.paths.difference(listing.paths())):
            yield (
                f"{counted(len(unknown), 'path')} in {run.config.paths} named no file of the "
                f"source, such as {unknown[0]!r}."
            )
        return
    overrides = [each.match for each in run.config.overrides]
    for glob in *run.scope.include, *run.scope.exclude, *overrides:
        if not any(matches(glob, path) for path in listing.paths()):
            yield f"The glob {glob!r} matched no path. Globs start from SOURCE, and case matters."
