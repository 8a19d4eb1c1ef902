"""Know an archive by its content: a moved or restored one is the same, and another is refused."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING

from vigpipe.errors import ImageError, OutageError, StorageError, VigpipeError
from vigpipe.io.checksums import checksum, file_checksum
from vigpipe.io.files.folder import FilesSink, FolderSource
from vigpipe.io.protocols import Change, Entry, Gap, Item, Sink, Source
from vigpipe.pipeline.context import Run
from vigpipe.pipeline.listing import Listing
from vigpipe.pipeline.opening import OUTPUT_NAMES
from vigpipe.state.records import Record
from vigpipe.state.workspace import digest

if TYPE_CHECKING:
    from vigpipe.optics.arrays import Pixels

MOST_COMPARED = 16
FEWEST_REPLACED, SHARE_REPLACED = 3, 0.9
"""From which new content under the old names, in the old place, is taken for another archive."""
_EVEN = "="
"""Starts the checksum of a frame that is all one value."""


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
    assert isinstance(run.source, FolderSource)
    parts = run.ledger.parts
    stubs = chain.from_iterable(run.ledger.stubs(parts[:: len(parts) // 4 + 1]))
    known = [each for each in stubs if each.is_image and each.output(run.kind).is_held]
    versions = {each.path: each.version for each in known[:: len(known) // MOST_COMPARED + 1]}
    found = list(run.source.entries_at(list(versions)))
    changed = [entry for entry in found if entry.version != versions[entry.path]]
    return changed, len(changed) / max(len(found), 1)


def fingerprint(source: Source, item: Item) -> str:
    """Of a file's bytes, or of a block's pixels and layout. Empty if it cannot be read."""
    try:
        if isinstance(source, FolderSource):
            with source.open(item.entry) as stream:
                return file_checksum(stream)
        frames = source.read(item, range(len(item.frames)), reduced=False)
        return _of_block(source, item, map(_of_pixels, frames))
    except OutageError:
        raise
    except (ImageError, StorageError):
        return ""


@dataclass
class Witness:
    """Stands for a sink during one write, and notes what was read and what was written."""

    source: Source
    sink: Sink
    fingerprint: str = ""
    checksum: str = ""
    """Of the output, if that is one file."""
    _frames: dict[int, str] = field(default_factory=dict)

    def write(self, item: Item, change: Change) -> int:
        if isinstance(self.sink, FilesSink):
            size, self.fingerprint, self.checksum = self.sink.write_with_checksums(item, change)
            return size
        if isinstance(self.source, FolderSource):
            self.fingerprint = fingerprint(self.source, item)
            return self.sink.write(item, change)

        def noted(index: int, pixels: "Pixels | Gap") -> "Pixels | None":
            self._frames[index] = _of_pixels(pixels)
            return change(index, pixels)

        size = self.sink.write(item, noted)
        if len(self._frames) == len(item.frames):
            in_order = map(self._frames.__getitem__, range(len(item.frames)))
            self.fingerprint = _of_block(self.source, item, in_order)
        return size


def _votes(source: Source, known: Record, entry: Entry) -> list[bool]:
    """For each image of an entry that can be compared, whether it is the known one.

    One that was never written, or was by vigpipe 0.1, is known by its size alone.
    """
    if not known.fingerprint:
        return [known.entry.size == entry.size]
    if isinstance(source, FolderSource):
        return [fingerprint(source, Item(entry, known.frames)) == known.fingerprint]
    # A block may have grown, shrunk or been edited since, so one frame that is alike will do.
    checksums = known.fingerprint.partition(" ")[0].split(",")
    probes = zip(_probes(len(known.frames)), checksums, strict=False)
    [frames] = source.describe([entry])
    if isinstance(frames, Exception):
        return [False]
    earlier = {at: each for at, each in probes if at < len(frames) and _tells(each)}
    compared = 0
    try:
        now = source.read(Item(entry, frames), range(len(frames)), reduced=False)
        for at, each in enumerate(map(_of_pixels, now)):
            if each in earlier.values():
                return [True] * len(earlier)
            compared += at in earlier and _tells(each)
    except ImageError:
        return [False]
    return [False] * compared or [True]


def _tells(checksum: str) -> bool:
    """Not if the frame is missing, or is one value, as in a store that is yet to be filled."""
    return bool(checksum) and not checksum.startswith(_EVEN)


def _probes(count: int) -> list[int]:
    """The frames of a block that have a checksum of their own. The first are in any block."""
    return sorted({*range(min(count, FEWEST_REPLACED)), count // 2, count - 1})


def _of_block(source: Source, item: Item, frames: Iterable[str]) -> str:
    """The checksums of its `_probes`, and a digest of all its frames and of the layout."""
    from vigpipe.io.zarr.source import ZarrSource

    assert isinstance(source, ZarrSource)
    checksums = list(frames)
    probes = ",".join(checksums[index] for index in _probes(len(checksums)))
    return f"{probes} {digest(checksums, source.layout(item.entry))}"


def _of_pixels(pixels: "Pixels | Gap") -> str:
    if isinstance(pixels, Gap):
        return ""
    is_even = pixels.item(0) == pixels.item(-1) and pixels.min() == pixels.max()
    summed = checksum(pixels.data if pixels.flags.c_contiguous else pixels.tobytes())
    return _EVEN + summed if is_even else summed
