"""What the stages ask of a source of images, and of the sink that takes the corrected ones.

Both are picklable: Dask's workers get a copy and do their own reading and writing. A class that
inherits from one of them gets the methods that have a default here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, Protocol, TypeAlias

from vigpipe.io.frames import Frame

if TYPE_CHECKING:
    from vigpipe.io.zarr.columns import SourceColumns
    from vigpipe.optics.arrays import Pixels
    from vigpipe.storage import Store

Kind: TypeAlias = Literal["files", "zarr"]


@dataclass(frozen=True, slots=True)
class Gap:
    """Stands for a frame of a block whose pixels are not there. The block's others go on."""

    reason: str
    is_fault: bool


Change: TypeAlias = Callable[[int, "Pixels | Gap"], "Pixels | None"]
"""From a frame's index in its entry and its pixels, which it may overwrite, to the corrected
pixels, or None to keep the frame as it is."""


@dataclass(frozen=True, slots=True)
class Entry:
    """What is written in one piece: a file, or a block of frames in a Zarr array."""

    path: str
    """Unique in its source, and the same from run to run."""
    version: str
    """Changes whenever the entry's content does. Known without reading pixels."""
    size: int
    """Stored bytes."""
    skip_because: str = ""
    """Why it is no image, such as `a video`."""
    fail_because: str = ""
    """Why it cannot even be listed, such as a folder that may not be opened."""


@dataclass(frozen=True, slots=True)
class Receipt:
    """What a sink did with an item."""

    size: int = 0
    """Stored bytes, as `Sink.sizes` counts them."""
    source_hash: str = ""
    """What `Source.fingerprint` gives for the content that was read."""
    output_hash: str = ""
    """What `Sink.checksum` gives for as long as the output is intact."""


@dataclass(frozen=True, slots=True)
class Item:
    """An entry whose header has been read, with what is known of its output."""

    entry: Entry
    frames: Sequence[Frame]
    """Counting them is free, but looking at one parses them all."""
    place: str = ""
    """Where its sink keeps it, in the sink's own notation. Empty until `Sink.plan` says."""
    written: bool = False
    failed: tuple[int, ...] = ()
    """Those of its frames that failed though the others were written."""
    profiles: tuple[str, ...] = ()
    """The ids of the profiles that its output was made with or, in `Sink.write`, is to be."""
    written_by: str = ""
    """The version of vigpipe that does or did so, if that is known."""
    receipt: Receipt = Receipt()


Items: TypeAlias = Callable[[], Iterator[Item]]
"""Every item, with new ones in order of path, as often as asked. Those since removed from the
source are included if they were written."""


class Source(Protocol):
    """A bad entry raises `ImageError`, whose verdict stands until the entry changes. Whatever may
    pass raises `UnavailableError` or `StorageError`, and the next run tries again."""

    @property
    def kind(self) -> Kind: ...

    def entries(self) -> Iterator[Entry]:
        """In any order, without holding them all."""

    def entries_at(self, paths: Sequence[str]) -> Iterator[Entry]:
        """Those of `entries` that have these paths."""
        wanted = set(paths)
        return (entry for entry in self.entries() if entry.path in wanted)

    def describe(self, entries: Sequence[Entry]) -> Iterator[Sequence[Frame] | Exception]:
        """For each entry in turn its frames, or its error, which is not raised."""

    def read(
        self, item: Item, indices: Sequence[int], *, reduced: bool
    ) -> Iterator["Pixels | Gap"]:
        """Some frames, by ascending index. `reduced` allows a cheaper, smaller decoding."""

    def fingerprint(self, item: Item) -> str:
        """Reads the item. Equal content gives an equal text, wherever and whenever it is stored."""

    def recognise(self, known: Item, entry: Entry) -> list[bool]:
        """For each image of an entry that can be compared, whether it is the one in the receipt."""
        return [self.fingerprint(Item(entry, known.frames)) == known.receipt.source_hash]

    def columns(self) -> "SourceColumns | None":
        """Its frames' own coordinates, such as well and time, for the catalogue."""
        return None

    def has_replaced(self, path: str) -> bool:
        """Whether the frames of an entry that is no longer listed are now in other entries."""
        return False

    def has_overlapping_fields(self, path: str) -> bool:
        """Whether some of an entry's frames are cut from the same pixels."""
        return False


class Sink(Protocol):
    """`write` runs on workers, on copies made after `begin`."""

    mirrors_paths: ClassVar[bool] = False
    """Whether each output stands alone, at its entry's path but for the ending."""

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        """(path, place) for each item that has no place, or whose place no longer suits it.

        No two items get one place. Nothing is written.
        """

    def sizes(self) -> Iterator[tuple[str, int]]:
        """(place, stored bytes) for all that the sink holds now, from a listing alone."""

    def sizes_at(self, places: Sequence[str]) -> Iterator[tuple[str, int]]:
        """Those of `sizes` that are at these places."""
        wanted = set(places)
        return (pair for pair in self.sizes() if pair[0] in wanted)

    def has_new_layout(self) -> bool:
        """Whether `begin` would empty some of what it holds."""
        return False

    def begin(self, items: Items, *, overwriting: bool) -> None:
        """Get ready for writes, so that a crash among them leaves nothing that passes as whole."""
        return

    def write(self, item: Item, change: Change) -> Receipt:
        """Read the item once, change each frame in turn and store it.

        Safe to repeat, and the same input always gives the same bytes.
        """

    def finish(self, items: Items) -> None:
        """Publish what was written. Safe to repeat."""
        return

    def checksum(self, item: Item) -> str:
        """Reads the item's output back. Raises `FileNotFoundError` or `ImageError` if it cannot."""

    def condition(self, item: Item) -> Literal["ours", "edited", "unreadable"]:
        """Whether an output may be replaced or deleted, or someone else has changed it."""
        return "ours"

    def set_aside(self, place: str, folder: "Store") -> None:
        """Keep a copy of what is at a place. Only a sink that `mirrors_paths` is asked to."""
        raise TypeError(f"{type(self).__name__} has no outputs that stand alone")

    def delete(self, item: Item) -> None:
        """Delete what `write` stored for an entry that has left the source. Safe to repeat."""
