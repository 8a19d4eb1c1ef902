"""Replaces the pixels in a copy of a TIFF file, and moves nothing else.

Maker notes and private tags hold offsets that nobody else can mend, so every value stays where it
was. New pixels take the room of the old, and only what does not fit is appended.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from io import BytesIO
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, PLANARCONFIG, TiffPage

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.tiff.coding import float_coding, is_jpeg, same_coding
from vigpipe.io.files.formats.tiff.tags import TagValues
from vigpipe.io.files.tags import c2pa
from vigpipe.io.files.tags.ifd import (
    LONG,
    LONG8,
    SHORT,
    SUB_DIRECTORIES,
    Directory,
    TiffBlock,
    TiffField,
)
from vigpipe.optics.arrays import Pixels

_COMPRESSION, _PHOTOMETRIC, _STRIP_ROWS, _PALETTE, _JPEG_TABLES = 259, 262, 278, 320, 347
_STRIPS, _TILES = (273, 279), (324, 325)
_CODING = (_COMPRESSION, 266, _STRIP_ROWS, 317, _JPEG_TABLES, *range(512, 522), 530, 532, 50674)
"""Tags that describe the old pixels' coding: fill order, predictor and those of JPEG and LERC."""
_DEPTH = (258, 280, 281, 339, 340, 341)
"""Tags that describe the old samples: their bits, format and range."""
_COPY_BYTES = 1 << 20
_MICRO_MANAGER_INDEX = (54773648).to_bytes(4, "little")


class TiffEditor:
    def __init__(self, stream: BinaryIO, target: BinaryIO, pages: Iterable[TiffPage]) -> None:
        self._block, self._target = TiffBlock.of_stream(stream), target
        self._end = self._source_end = stream.seek(0, 2)
        self._written = 0
        """The source is copied only as edits pass it, so that no pixel is written twice."""
        distinct = {page.offset: page for page in pages}.values()
        self._users = Counter(offset for page in distinct for offset in page.dataoffsets)
        self._gaps: deque[list[int]] = deque()
        self._edits: dict[int, dict[int, TiffField]] = {}
        self._widened: set[int] = set()

    def replace(
        self, page: TiffPage, stored: Pixels, skip: int = 0, *, as_grey: bool = False
    ) -> None:
        """Give a page new (y, x, sample) pixels, in its own dtype or as float32.

        `as_grey` says that they are greys, where the page held indices into a palette.
        """
        entries, widened = self._entries(page.offset), stored.dtype != page.dtype
        if page.planarconfig == PLANARCONFIG.SEPARATE:
            stored = np.moveaxis(stored, 2, 0)
        if widened and skip:
            self._store(_packed(stored, page))  # after the plane before it, as it was
        elif page.is_final and self._users[page.dataoffsets[0]] == 1 and not widened:
            self._write(page.dataoffsets[0] + skip, _packed(stored, page))
        else:
            self._recode(page, stored.reshape(page.shape))
        if widened:
            self._widened.add(page.offset)
        if page.photometric == PHOTOMETRIC.PALETTE and (as_grey or widened):
            grey = self._block.pack_numbers(SHORT, PHOTOMETRIC.MINISBLACK)
            entries[_PHOTOMETRIC] = self._block.entry(SHORT, grey, self._store)
            entries.pop(_PALETTE, None)

    def finish(
        self, chain: list[Directory], edit: Callable[[Directory, bool, bool], TagValues]
    ) -> None:
        """Write the directories that changed.

        `edit` gives new values for the first page and each replaced one, from its old directory,
        whether it is the first, and whether it became float32.
        """
        block, first = self._block, chain[0].offset
        self._entries(first)
        for offset, entries in self._edits.items():
            values = edit(Directory(block, offset), offset == first, offset in self._widened)
            for code, value in values.items():
                if value:
                    entries[code] = block.entry(*value, self._store)
                else:
                    entries.pop(code, None)
        # From the end, since a directory that grows must move, and the one before points to it.
        moved: dict[int, int] = {}
        for directory in reversed(chain):
            children = directory.children() if SUB_DIRECTORIES in directory else []
            for child in reversed(children):
                self._write_directory(child, moved)
            if any(child.offset in moved for child in children):
                kind = LONG8 if block.big else LONG
                places = block.pack_numbers(
                    kind, *(moved.get(c.offset, c.offset) for c in children)
                )
                entry = block.entry(kind, places, self._store)
                self._entries(directory.offset)[SUB_DIRECTORIES] = entry
            self._write_directory(directory, moved)
        if first in moved:
            self._write(block.word, block.pack_offset(moved[first]))
        if self._widened and block.fetch(8, 4) == _MICRO_MANAGER_INDEX:
            self._write(8, bytes(4))  # it lists the old directories, and so the old pixels
        self._copy_up_to(self._end)
        self._target.seek(self._end)

    def _write_directory(self, old: Directory, moved: dict[int, int]) -> None:
        """Adds to `moved` where it went, if it could not stay. Zero means that it is gone."""
        if c2pa.TIFF_TAG in old:
            del self._entries(old.offset)[c2pa.TIFF_TAG]
            if (size := len(old.data(c2pa.TIFF_TAG))) > self._block.word:
                self._write(old.place(c2pa.TIFF_TAG), bytes(size))
        if old.offset not in self._edits and old.following not in moved:
            return
        entries, following = self._entries(old.offset), moved.get(old.following, old.following)
        table = self._block.pack_directory(entries, following)
        if not entries:
            moved[old.offset] = following
        elif len(entries) > len(old.entries):
            moved[old.offset] = self._store(table)
        else:
            self._write(old.offset, table)

    def _entries(self, offset: int) -> dict[int, TiffField]:
        if offset not in self._edits:
            self._edits[offset] = Directory(self._block, offset).entries
        return self._edits[offset]

    def _recode(self, page: TiffPage, stored: Pixels) -> None:
        block, entries, coded = self._block, self._entries(page.offset), BytesIO()
        widened = stored.dtype != page.dtype
        options = float_coding(page, block) if widened else same_coding(page, block)
        tifffile.imwrite(coded, stored, bigtiff=block.big, **options)
        fresh = TiffBlock.of_stream(coded).first()
        outdated = entries.keys() & {*_CODING, *[_PHOTOMETRIC] * is_jpeg(page)}
        if widened:
            outdated |= {*_DEPTH, *[_STRIP_ROWS] * (not page.is_tiled)}
        for code in sorted(outdated):
            if code in fresh:
                entries[code] = block.entry(fresh.entries[code].kind, fresh.data(code), self._store)
            else:
                entries.pop(code, None)
        if not widened:  # else all is appended, since ImageJ reads a stack's planes end to end
            self._release(page)
        codes = _TILES if page.is_tiled else _STRIPS
        starts, sizes = ([int(n) for n in fresh.numbers(code, 1 << 32)] for code in codes)
        data = coded.getbuffer()
        places = [self._fit(data[at : at + size]) for at, size in zip(starts, sizes, strict=True)]
        kind = LONG8 if block.big else LONG
        for code, stray, numbers in zip(codes, _STRIPS, (places, sizes), strict=True):
            entries[code if code in entries else stray] = block.entry(
                kind, block.pack_numbers(kind, *numbers), self._store
            )

    def _release(self, page: TiffPage) -> None:
        """Make gaps of the page's old data, unless another page shares it."""
        gaps: list[list[int]] = []
        for start, size in sorted(zip(page.dataoffsets, page.databytecounts, strict=True)):
            self._users[start] -= 1
            if not (start and size) or self._users[start]:
                continue
            if gaps and start == gaps[-1][1]:
                gaps[-1][1] += size
            else:
                gaps.append([start, start + size])
        # Some writers overstate the size of the last strip.
        for offset in (page.offset, *(tag.valueoffset for tag in page.tags.values())):
            for gap in gaps:
                gap[1] = offset if gap[0] <= offset < gap[1] else gap[1]
        left = sorted(self._gaps, key=lambda gap: gap[0] - gap[1])[:8]
        self._gaps = deque(gaps + left)

    def _fit(self, data: memoryview) -> int:
        for _ in range(min(len(self._gaps), 64)):
            start, end = self._gaps[0]
            if start + len(data) <= end or end == self._end:
                self._gaps[0][:] = start + len(data), max(end, start + len(data))
                self._write(start, data)
                return start
            self._gaps.rotate(-1)
        return self._store(data)

    def _store(self, data: bytes | memoryview) -> int:
        if self._end % 2:  # values and directories start on even offsets
            self._write(self._end, b"\0")
        start = self._end
        if not self._block.big and start + len(data) >= 1 << 32:
            raise ImageError("its tags would lie past TIFF's limit of 4 GB; convert it to BigTIFF")
        self._write(start, data)
        return start

    def _write(self, offset: int, data: bytes | memoryview) -> None:
        self._copy_up_to(offset)
        self._target.seek(offset)
        self._target.write(data)
        self._written = max(self._written, offset + len(data))
        self._end = max(self._end, self._written)

    def _copy_up_to(self, end: int) -> None:
        end = min(end, self._source_end)
        for start in range(self._written, end, _COPY_BYTES):
            self._target.seek(start)
            self._target.write(self._block.fetch(start, min(_COPY_BYTES, end - start)))
        self._written = max(self._written, end)


def _packed(stored: Pixels, page: TiffPage) -> memoryview:
    data = np.ascontiguousarray(stored, stored.dtype.newbyteorder(page.parent.byteorder))
    return data.reshape(-1).view(np.uint8).data
