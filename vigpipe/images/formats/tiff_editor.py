"""Replaces the pixels in a copy of a TIFF file, and moves nothing else.

Maker notes and private tags hold offsets that nobody else can mend, so every value stays where it
was. New pixels take the room of the old, and only what does not fit is appended.
"""

import shutil
from collections import Counter, deque
from collections.abc import Iterable
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, TiffPage

from vigpipe.errors import ImageError
from vigpipe.images.formats import jpeg_segments
from vigpipe.images.formats.jpeg_quality import matching_quality
from vigpipe.images.formats.tiff_samples import JPEG_COMPRESSIONS
from vigpipe.images.tags.calibration import corrected_packet
from vigpipe.images.tags.ifd import BYTE, LONG, LONG8, XMP, Block, Directory, TiffField
from vigpipe.optics.arrays import Pixels

_COMPRESSION, _PHOTOMETRIC, _STRIP_ROWS, _JPEG_TABLES = 259, 262, 278, 347
_STRIPS, _TILES = (273, 279), (324, 325)
_CODING = (_COMPRESSION, 266, _STRIP_ROWS, 317, _JPEG_TABLES, *range(512, 522), 530, 532)
"""Tags that describe the old pixels' coding: fill order, predictor and those of JPEG."""
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)


class Editor:
    def __init__(self, stream: BinaryIO, target: BinaryIO, pages: Iterable[TiffPage]) -> None:
        self._block, self._target = Block.of_stream(stream), target
        stream.seek(0)
        shutil.copyfileobj(stream, target, 1 << 20)
        self._end = stream.tell()
        distinct = {page.offset: page for page in pages}.values()
        self._users = Counter(offset for page in distinct for offset in page.dataoffsets)
        self._gaps: deque[list[int]] = deque()
        self._edits: dict[int, dict[int, TiffField]] = {}

    def replace(self, page: TiffPage, stored: Pixels, skip: int = 0) -> None:
        """Give a page new (y, x, sample) pixels."""
        if page.planarconfig == PLANARCONFIG.SEPARATE:
            stored = np.moveaxis(stored, 2, 0)
        if page.is_final and self._users[page.dataoffsets[0]] == 1:
            data = np.ascontiguousarray(stored, stored.dtype.newbyteorder(page.parent.byteorder))
            self._write(page.dataoffsets[0] + skip, data.reshape(-1).view(np.uint8).data)
        else:
            self._recode(page, stored.reshape(page.shape))
        if XMP in page.tags:
            self._entries(page.offset)

    def finish(self) -> None:
        """Write the directories that changed, with the mark in the first and in any other XMP."""
        block, first = self._block, self._block.first().offset
        self._entries(first)
        for offset, entries in self._edits.items():
            old = Directory(block, offset)
            if offset == first or XMP in old:
                packet = corrected_packet(old.data(XMP).rstrip(b"\0"))
                entries[XMP] = block.entry(BYTE, packet, self._store)
            table = block.pack_directory(entries, old.following)
            if len(entries) <= len(old.entries):
                self._write(offset, table)
            else:  # only the first can have grown
                self._write(block.word, block.pack_offset(self._store(table)))
        self._target.seek(self._end)

    def _entries(self, offset: int) -> dict[int, TiffField]:
        if offset not in self._edits:
            self._edits[offset] = Directory(self._block, offset).entries
        return self._edits[offset]

    def _recode(self, page: TiffPage, stored: Pixels) -> None:
        block, entries, coded = self._block, self._entries(page.offset), BytesIO()
        tifffile.imwrite(coded, stored, bigtiff=block.big, **_coding(page, self._block))
        fresh = Block.of_stream(coded).first()
        for code in entries.keys() & {*_CODING, *[_PHOTOMETRIC] * _is_jpeg(page)}:
            if code in fresh:
                entries[code] = block.entry(fresh.entries[code].kind, fresh.data(code), self._store)
            else:
                del entries[code]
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
        self._end = max(self._end, offset + len(data))
        self._target.seek(offset)
        self._target.write(data)


def _is_jpeg(page: TiffPage) -> bool:
    return page.compression in JPEG_COMPRESSIONS


def _coding(page: TiffPage, block: Block) -> dict[str, Any]:
    """Arguments for tifffile to code pixels as the page's were, or else with Deflate."""
    count = page.samplesperpixel
    options: dict[str, Any] = {
        "byteorder": block.order,
        "photometric": PHOTOMETRIC.MINISBLACK,
        "planarconfig": page.planarconfig if count > 1 else None,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "predictor": page.predictor if page.predictor > 1 and page.compression > 1 else None,
        "metadata": None,
        "maxworkers": 1,
    }
    if page.is_tiled:
        options["tile"] = page.tilelength, page.tilewidth
    elif page.compression != COMPRESSION.NONE and _STRIP_ROWS in page.tags:
        # One long strip that grew by a byte would leave all of its old room unused.
        options["rowsperstrip"] = min(page.rowsperstrip, 16 * -(-page.imagelength // 256))
    else:
        options["rowsperstrip"] = page.rowsperstrip
    if page.dtype is not None and page.bitspersample != 8 * page.dtype.itemsize:
        options |= {"bitspersample": page.bitspersample, "compression": None, "predictor": None}
    elif _is_jpeg(page) and count == 3:
        options["photometric"] = PHOTOMETRIC.RGB
    if page.compression == COMPRESSION.JPEG and page.bitspersample == 8 and count in (1, 3):
        ycbcr = page.photometric == PHOTOMETRIC.YCBCR
        options["compression"] = "jpeg"
        options["compressionargs"] = {"level": _jpeg_quality(page, block)}
        if count == 3 and page.planarconfig == PLANARCONFIG.CONTIG:
            options["compressionargs"]["outcolorspace"] = "YCBCR" if ycbcr else "RGB"
            options["subsampling"] = (page.subsampling or (2, 2)) if ycbcr else (1, 1)
    return options


def _jpeg_quality(page: TiffPage, block: Block) -> int:
    size, offset = max(zip(page.databytecounts, page.dataoffsets, strict=True))
    shared = (page.jpegtables or jpeg_segments.START).removesuffix(jpeg_segments.END)
    header = jpeg_segments.read_header(BytesIO(shared + block.fetch(offset, size)[2:]))
    return matching_quality(header.bodies(jpeg_segments.TABLES), header.first_table)
