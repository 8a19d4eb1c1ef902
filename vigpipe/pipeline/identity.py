"""Know an archive by its content: a moved or restored one is the same, and another is refused."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from vigpipe.errors import ImageError, OutageError, StorageError, VigpipeError
from vigpipe.images.checksums import checksum, file_checksum
from vigpipe.images.folder import FilesSink, FolderSource
from vigpipe.images.protocols import Change, Entry, Gap, Item, Sink, Source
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


def check_same_archive(run: Run, listing: Listing) -> None:
    """Raises `VigpipeError` if this source's outputs would replace another's."""
    if not run.ledger.parts or (run.scope.paths is not None and not run.has_moved):
        return
    sample, share = listing.images_to_compare(MOST_COMPARED, moved=run.has_moved)
    if not run.has_moved and (len(sample) < FEWEST_REPLACED or share < SHARE_REPLACED):
        return
    entries = {entry.path: entry for entry in sample}
    alike = sum(
        run.origin.map(
            lambda record: _is_alike(run.source, record, entries[record.entry.path]),
            run.ledger.find(entries),
        )
    )
    out = run.workspace.out.location
    if run.has_moved and 2 * alike <= len(sample):
        raise VigpipeError(
            f"{out} holds the results of another archive, {run.earlier_source}; name another OUT"
        )
    if not run.has_moved and share * (1 - alike / len(sample)) >= SHARE_REPLACED:
        outputs = f"{out}/{OUTPUT_NAMES.get(run.kind, '')}".rstrip("/")
        raise VigpipeError(
            f"{run.origin.location} now holds another archive under the same names; name another "
            f"OUT or, if these are new versions of the same images, move {outputs} away"
        )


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


def _is_alike(source: Source, known: Record, entry: Entry) -> bool:
    """An image that was never written, or was by vigpipe 0.1, is known by its size alone."""
    if not known.fingerprint:
        return known.entry.size == entry.size
    if isinstance(source, FolderSource):
        return fingerprint(source, Item(entry, known.frames)) == known.fingerprint
    # A block may have grown or been filled in since, so only its first frame is compared.
    first = known.fingerprint.partition(" ")[0]
    [frames] = source.describe([entry])
    if not first or isinstance(frames, Exception):
        return not first
    try:
        return list(map(_of_pixels, source.read(Item(entry, frames), [0], reduced=False))) == [
            first
        ]
    except ImageError:
        return False


def _of_block(source: Source, item: Item, frames: Iterable[str]) -> str:
    """Its first frame's checksum, and a digest of them all and of the layout."""
    from vigpipe.arrays.source import ZarrSource

    assert isinstance(source, ZarrSource)
    checksums = list(frames)
    return f"{checksums[0]} {digest(checksums, source.layout(item.entry))}"


def _of_pixels(pixels: "Pixels | Gap") -> str:
    if isinstance(pixels, Gap):
        return ""
    return checksum(pixels.data if pixels.flags.c_contiguous else pixels.tobytes())
