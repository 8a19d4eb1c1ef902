"""Know an archive by its content: a moved or restored one is the same, and another is refused."""

from collections import Counter
from itertools import chain

from vigpipe.errors import ImageError, OutageError, StorageError, UnavailableError, VigpipeError
from vigpipe.io.opening import OUTPUT_NAMES
from vigpipe.io.protocols import Entry
from vigpipe.pipeline.opening import Run
from vigpipe.state.listing import Listing
from vigpipe.state.records import Record

MOST_COMPARED = 16
FEWEST_REPLACED, SHARE_REPLACED = 3, 0.9
"""From which new content under the old names, in the old place, is taken for another archive."""


def check_same_archive(run: Run, listing: Listing, *, moved: bool) -> None:
    """Raises `VigpipeError` if this source's outputs would replace another's."""
    out = run.workspace.out
    outputs = f"{out.location}/{OUTPUT_NAMES.get(run.kind, '')}".rstrip("/")
    if not run.ledger.parts:
        if moved and run.sink and out.child(OUTPUT_NAMES[run.kind]).exists():
            raise VigpipeError(
                f"{out.location} was made from {run.workspace.source}, and has lost the ledger "
                f"that would tell if this is the same archive; name another OUT, or move {outputs} "
                "away"
            )
        return
    sample, share = listing.images_to_compare(MOST_COMPARED, moved=moved)
    if not moved and run.scope.paths is not None and len(sample) >= FEWEST_REPLACED:
        sample, share = _beyond_named_paths(run)
    if not moved and share < SHARE_REPLACED:
        return
    entries, faults = {entry.path: entry for entry in sample}, []

    def votes(known: Record) -> list[bool]:
        """One that was never written, or was by vigpipe 0.1, is known by its size alone."""
        entry = entries[known.entry.path]
        if not known.fingerprint:
            return [known.entry.size == entry.size]
        try:
            return run.source.recognise(known.item(run.kind), entry)
        except OutageError:
            raise
        except (UnavailableError, StorageError) as error:
            faults.append(f"{entry.path}: {error}")
            return []
        except ImageError:
            return [False]

    counts = Counter(chain.from_iterable(run.origin.map(votes, run.ledger.find(entries))))
    if faults and not counts:
        raise VigpipeError(f"cannot tell if {out.location} was made from this archive: {faults[0]}")
    alike, unlike = counts[True], counts[False]
    if moved and alike <= unlike:
        raise VigpipeError(
            f"{out.location} holds the results of another archive, {run.workspace.source}; "
            "name another OUT"
        )
    is_replaced = unlike >= FEWEST_REPLACED and share * unlike >= SHARE_REPLACED * counts.total()
    if is_replaced and not moved:
        raise VigpipeError(
            f"{run.origin.location} now holds another archive under the same names; name another "
            f"OUT or, if these are new versions of the same images, move {outputs} away"
        )


def _beyond_named_paths(run: Run) -> tuple[list[Entry], float]:
    """As `Listing.images_to_compare`, from a look at a few known files, named or not."""
    parts = run.ledger.parts
    records = run.ledger.read(parts[:: len(parts) // 4 + 1])
    known = [each.entry for each in records if each.is_image and each.output(run.kind).is_held]
    versions = {each.path: each.version for each in known[:: len(known) // MOST_COMPARED + 1]}
    found = list(run.source.entries_at(list(versions)))
    changed = [entry for entry in found if entry.version != versions[entry.path]]
    return changed, len(changed) / max(len(found), 1)
