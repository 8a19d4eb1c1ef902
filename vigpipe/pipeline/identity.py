"""Know an archive by its content: a moved or restored one is the same, and another is refused."""

from collections import Counter
from itertools import chain

from vigpipe.errors import ImageError, OutageError, StorageError, VigpipeError
from vigpipe.io.protocols import Entry, Item, Receipt, Source
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.listing import Listing
from vigpipe.pipeline.opening import OUTPUT_NAMES
from vigpipe.state.records import Record

MOST_COMPARED = 16
FEWEST_REPLACED, SHARE_REPLACED = 3, 0.9
"""From which new content under the old names, in the old place, is taken for another archive."""


def check_same_archive(run: Run, listing: Listing) -> None:
    """Raises `VigpipeError` if this source's outputs would replace another's."""
    out, moved = run.workspace.out, run.has_moved
    outputs = f"{out.location}/{OUTPUT_NAMES.get(run.kind, '')}".rstrip("/")
    if not run.ledger.parts:
        if moved and run.sink and out.child(OUTPUT_NAMES[run.kind]).exists():
            raise VigpipeError(
                f"{out.location} was made from {run.earlier_source}, and has lost the ledger that "
                f"would tell if this is the same archive; name another OUT, or move {outputs} away"
            )
        return
    sample, share = listing.images_to_compare(MOST_COMPARED, moved=moved)
    if not moved and run.scope.paths is not None and len(sample) >= FEWEST_REPLACED:
        sample, share = _beyond_named_paths(run)
    if not moved and share < SHARE_REPLACED:
        return
    entries = {entry.path: entry for entry in sample}
    votes = run.origin.map(
        lambda record: _votes(run.source, record, entries[record.entry.path]),
        run.ledger.find(entries),
    )
    counts = Counter(chain.from_iterable(votes))
    alike, unlike = counts[True], counts[False]
    if moved and alike <= unlike:
        raise VigpipeError(
            f"{out.location} holds the results of another archive, {run.earlier_source}; "
            "name another OUT"
        )
    if (
        not moved
        and unlike >= FEWEST_REPLACED
        and share * unlike / counts.total() >= SHARE_REPLACED
    ):
        raise VigpipeError(
            f"{run.origin.location} now holds another archive under the same names; name another "
            f"OUT or, if these are new versions of the same images, move {outputs} away"
        )


def _beyond_named_paths(run: Run) -> tuple[list[Entry], float]:
    """As `Listing.images_to_compare`, from a look at a few known files, named or not."""
    parts = run.ledger.parts
    stubs = chain.from_iterable(run.ledger.stubs(parts[:: len(parts) // 4 + 1]))
    known = [each for each in stubs if each.is_image and each.output(run.kind).is_held]
    versions = {each.path: each.version for each in known[:: len(known) // MOST_COMPARED + 1]}
    found = list(run.source.entries_at(list(versions)))
    changed = [entry for entry in found if entry.version != versions[entry.path]]
    return changed, len(changed) / max(len(found), 1)


def fingerprint(source: Source, item: Item) -> str:
    """Empty if it cannot be read."""
    try:
        return source.fingerprint(item)
    except OutageError:
        raise
    except (ImageError, StorageError):
        return ""


def _votes(source: Source, known: Record, entry: Entry) -> list[bool]:
    """For each image of an entry that can be compared, whether it is the known one.

    One that was never written, or was by vigpipe 0.1, is known by its size alone.
    """
    if not known.fingerprint:
        return [known.entry.size == entry.size]
    try:
        receipt = Receipt(source_hash=known.fingerprint)
        return source.recognise(Item(known.entry, known.frames, receipt=receipt), entry)
    except ImageError:
        return [False]
