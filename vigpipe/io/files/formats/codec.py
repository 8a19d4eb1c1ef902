"""What the module of each format must offer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, Protocol

if TYPE_CHECKING:
    from vigpipe.io.files.formats.options import WriteOptions
    from vigpipe.io.files.tags.camera import Metadata
    from vigpipe.io.frames import Frame
    from vigpipe.io.protocols import Change
    from vigpipe.optics.arrays import Pixels

REDUCED_SIDE = 448
"""The least long side of a frame that is decoded at a smaller scale."""


class Reader(Protocol):
    def describe(self, stream: BinaryIO) -> list[Frame]: ...

    def read(self, stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]: ...


class Codec(Reader, Protocol):
    def rewrite(
        self, stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions
    ) -> bool: ...

    def metadata(self, stream: BinaryIO) -> Metadata:
        """For a TIFF that is made in the file's place."""
