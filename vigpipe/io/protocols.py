"""What the stages ask of a source of images, and of the sink that takes the corrected ones.

Both are small and picklable: Dask's workers get a copy and do their own reading and writing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

from vigpipe.io.frames import Frame

if TYPE_CHECKING:
    from vigpipe.optics.arrays import Pixels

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
class Item:
    """An entry whose header has been read."""

    entry: Entry
    frames: Sequence[Frame]
    """In `Items` their number is free, but looking at one reads the entry's whole record."""
    place: str = ""
    """Where its sink keeps it, in the sink's own notation. Empty until `Sink.plan` says."""
    written: bool = False
    failed: tuple[int, ...] = ()
    """Those of its frames that failed though the others were written."""


Items: TypeAlias = Callable[[], Iterator[Item]]
"""Every item, with new ones in order of path, as often as asked. Those since removed from the
source are included if they were written."""


class Source(Protocol):
    """`describe` and `read` raise `ImageError` for a bad entry, `StorageError` for a bad store."""

    @property
    def kind(self) -> Kind: ...

    def entries(self) -> Iterator[Entry]:
        """In any order, without holding them all."""

    def has_replaced(self, path: str) -> bool:
        """Whether the frames of an entry that is no longer listed are now in other entries."""

    def has_overlapping_fields(self, path: str) -> bool:
        """Whether some of an entry's frames are cut from the same pixels."""

    def describe(self, entries: Sequence[Entry]) -> Iterator[Sequence[Frame] | Exception]:
        """For each entry in turn its frames, or one of the two errors, which is not raised."""

    def read(
        self, item: Item, indices: Sequence[int], *, reduced: bool
    ) -> Iterator["Pixels | Gap"]:
        """Some frames, by ascending index. `reduced` allows a cheaper, smaller decoding."""


class Sink(Protocol):
    """`write` runs on workers, on copies made after `begin`. The rest runs on the client."""

    def plan(self, items: Items) -> Iterator[tuple[str, str]]:
        """(path, place) for each item that has no place, or whose place no longer suits it.

        No two items get one place. Nothing is written.
        """

    def sizes(self) -> Iterator[tuple[str, int]]:
        """(place, stored bytes) for all that the sink holds now, from a listing alone."""

    def has_new_layout(self) -> bool:
        """Whether `begin` would empty some of what it holds."""

    def begin(self, items: Items, *, overwriting: bool) -> None:
        """Get ready for writes, so that a crash among them leaves nothing that passes as whole."""

    def write(self, item: Item, change: Change) -> int:
        """Read the item once, change each frame in turn and store it. Returns the stored bytes.

        Safe to repeat, and the same input always gives the same bytes.
        """

    def delete(self, item: Item) -> None:
        """Delete what `write` stored for an entry that has left the source. Safe to repeat."""

    def finish(self, items: Items) -> None:
        """Publish what was written. Safe to repeat."""
