"""The layout of a Cloud Optimized GeoTIFF, which GDAL describes in a text after the TIFF header.

Over HTTP, GDAL trusts that text to find tiles and their masks, so it must be true or be gone.
https://gdal.org/en/stable/drivers/raster/cog.html#header-ghost-area
"""

import re
import shutil
from io import BytesIO
from typing import BinaryIO

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.tiff.stacks import chain
from vigpipe.io.files.tags.ifd import (
    EXIF,
    GPS,
    LONG,
    LONG8,
    SUB_DIRECTORIES,
    Directory,
    TiffBlock,
)

_OPENING = re.compile(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n")
_OPENING_BYTES = 43
_STRIPS, _TILES = (273, 279), (324, 325)
_POINTERS = (SUB_DIRECTORIES, EXIF, GPS)
"""What these point to holds offsets of its own, and so cannot be moved."""


def layout_text(block: TiffBlock) -> bytes:
    """Empty for any other TIFF."""
    found = _OPENING.match(block.fetch(2 * block.word, _OPENING_BYTES))
    return block.fetch(2 * block.word, _OPENING_BYTES + int(found[1])) if found else b""


def restore_layout(source: BinaryIO, edited: BinaryIO, target: BinaryIO) -> None:
    """Write an edited copy of `source` with its directories first, and its tiles in the source's
    order. If it cannot be laid out so, it is written as it is, without the text."""
    before, after = chain(source), chain(edited)
    block = after[0].block
    text = layout_text(block)
    is_movable = not any(code in each for each in after for code in _POINTERS)
    if is_movable and list(map(_count, before)) == list(map(_count, after)):
        _lay_out(before, after, text, target)
        return
    target.write(block.fetch(0, 2 * block.word) + bytes(len(text)))
    edited.seek(2 * block.word + len(text))
    shutil.copyfileobj(edited, target)


def _lay_out(before: list[Directory], after: list[Directory], text: bytes, out: BinaryIO) -> None:
    block = after[0].block
    has_leader, has_trailer = b"BLOCK_LEADER=" in text, b"BLOCK_TRAILER=" in text
    old = [_blocks(each) for each in after]
    new = [[(0, 0)] * len(each) for each in old]
    # A tile that the source never wrote stays so.
    order = sorted(
        (start, page, index)
        for page, directory in enumerate(before)
        for index, (start, size) in enumerate(_blocks(directory))
        if start and size
    )
    end = out.write(_head(after, text, new))  # as long as it will be with the true offsets
    for _, page, index in order:
        data = block.fetch(*old[page][index])
        leader = len(data).to_bytes(4, "little") * has_leader
        new[page][index] = end + len(leader), len(data)
        end += out.write(leader + data + data[-4:].rjust(4, b"\0") * has_trailer)
    if not block.big and end >= 1 << 32:
        raise ImageError("it would grow past TIFF's limit of 4 GB; convert it to BigTIFF")
    out.seek(0)
    out.write(_head(after, text, new))
    out.seek(end)


def _head(directories: list[Directory], text: bytes, blocks: list[list[tuple[int, int]]]) -> bytes:
    """The header, the text, every directory, and then their values."""
    block, values = directories[0].block, BytesIO()
    starts = [2 * block.word + len(text) + len(text) % 2]
    for each in directories:
        starts.append(starts[-1] + len(block.pack_directory(each.entries)))

    def store(data: bytes) -> int:
        start = starts[-1] + values.tell()
        values.write(data + bytes(len(data) % 2))
        return start

    head = block.fetch(0, block.word) + block.pack_offset(starts[0]) + text + bytes(len(text) % 2)
    kind = LONG8 if block.big else LONG
    for each, places, following in zip(directories, blocks, [*starts[1:-1], 0], strict=True):
        fields = {code: (entry.kind, each.data(code)) for code, entry in each.entries.items()}
        for code, numbers in zip(_codes(each), zip(*places, strict=True), strict=True):
            fields[code] = kind, block.pack_numbers(kind, *numbers)
        entries = {code: block.entry(*fields[code], store) for code in sorted(fields)}
        head += block.pack_directory(entries, following)
    return head + values.getvalue()


def _codes(directory: Directory) -> tuple[int, int]:
    return _TILES if _TILES[0] in directory else _STRIPS


def _count(directory: Directory) -> int:
    return len(_blocks(directory))


def _blocks(directory: Directory) -> list[tuple[int, int]]:
    """The offset and size of each tile or strip."""
    starts, sizes = (map(int, directory.numbers(code, 1 << 32)) for code in _codes(directory))
    return list(zip(starts, sizes, strict=True))
