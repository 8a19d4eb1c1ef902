"""The TIFF made in place of a RAW file, or of one whose format cannot hold float32.

The camera's tags are carried over.
"""

from dataclasses import dataclass
from io import BytesIO
from typing import BinaryIO

import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.files.formats import jpeg_segments
from vigpipe.io.files.formats.codec import Codec
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import c2pa, ifd
from vigpipe.io.files.tags.ifd import Directory, TiffBlock, TiffField, exif_directory
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Pixels

_HEAD_BYTES = 1 << 18
_STRIP_ROWS = 64
_FARTHEST_NOTE = 1 << 24
_PANASONIC_PREVIEW, _ADOBE_NOTE = 0x002E, 50740
_DESCRIPTIVE = {
    *(269, 270, 271, 272, 274, 282, 283, 296, 305, 306, 315, 316),  # names, dates, resolution
    *(18246, 18249, 50708, 50735, 50736, 50827),  # rating, and DNG's camera, lens and file name
    *range(33432, 42241),  # copyright, IPTC, and EXIF tags that some cameras put here
} - {ifd.EXIF, ifd.GPS, ifd.ICC, ifd.INTEROPERABILITY, ifd.MAKER_NOTE, 34310}
"""The rest of a RAW file's first directory is about its mosaic or its preview."""


@dataclass(frozen=True, slots=True)
class RawTags:
    main: Directory
    exif: Directory
    gps: Directory
    note: bytes
    note_offset: int
    """Where the maker note must lie for the offsets in it to hold."""


def find_tags(stream: BinaryIO) -> RawTags:
    stream.seek(0)
    head = stream.read(_HEAD_BYTES)
    if head[4:12] == b"ftypcrx ":
        main, exif, note, gps = (_box(head, b"CMT%d" % number) for number in (1, 2, 3, 4))
        return RawTags(exif_directory(main), exif_directory(exif), exif_directory(gps), note[8:], 8)
    if head.startswith(b"FUJIFILM"):
        stream.seek(int.from_bytes(head[84:88]))
        main_directory = _preview_tags(stream.read(_HEAD_BYTES))
    elif head.startswith(b"\0MRM"):
        main_directory = exif_directory(head.partition(b"\0TTW")[2][4:])
    else:
        main_directory = TiffBlock.of_stream(stream).first()
        if head.startswith(b"IIU") and _PANASONIC_PREVIEW in main_directory:
            main_directory = _preview_tags(main_directory.data(_PANASONIC_PREVIEW, _HEAD_BYTES))
    return _tags_under(main_directory)


def rewrite_as_tiff(
    codec: Codec, stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions
) -> bool:
    """For the formats of one frame. One that can never be corrected is left to be copied."""
    (frame,), blocks = codec.describe(stream), codec.metadata(stream)
    (pixels,) = codec.read(stream, [0], False)
    changed = change(0, pixels)
    if frame.keep_because:
        return False
    packet = c2pa.without_link(blocks.xmp) if changed is None else writing.packet(blocks.xmp)
    pixels = pixels if changed is None else changed
    is_for_inks = blocks.icc[16:20] == b"CMYK"  # the pixels are RGB by now
    write_tiff(target, pixels, _tags_under(blocks.main), packet, b"" if is_for_inks else blocks.icc)
    return True


def _tags_under(main_directory: Directory) -> RawTags:
    settings = main_directory.child(ifd.EXIF)
    note = settings.data(ifd.MAKER_NOTE)
    return RawTags(
        main_directory,
        settings if settings.entries else main_directory,
        main_directory.child(ifd.GPS),
        note,
        settings.place(ifd.MAKER_NOTE) if note else 0,
    )


def write_tiff(
    target: BinaryIO, pixels: Pixels, tags: RawTags, packet: bytes, profile: bytes = b""
) -> None:
    """Uncompressed, in the source's byte order, which its maker note relies on."""
    block = TiffBlock(lambda offset, size: b"", tags.main.block.order)
    head = bytearray(b"MM\0*" if block.order == ">" else b"II*\0") + bytes(4)

    def store(data: bytes) -> int:
        head.extend(bytes(len(head) % 2) + data)
        return len(head) - len(data)

    def numbers(kind: int, *values: int) -> TiffField:
        return block.entry(kind, block.pack_numbers(kind, *values), store)

    def copied(source: Directory, codes: set[int]) -> dict[int, TiffField]:
        values = ((code, source.data(code)) for code in sorted(codes & source.entries.keys()))
        return {
            code: block.entry(source.entries[code].kind, data, store)
            for code, data in values
            if data
        }

    def link(parent: dict[int, TiffField], code: int, child: dict[int, TiffField]) -> None:
        if child:
            parent[code] = numbers(ifd.LONG, store(block.pack_directory(child)))

    exif: dict[int, TiffField] = {}
    if tags.note:
        if len(head) <= tags.note_offset < _FARTHEST_NOTE:
            head.extend(bytes(tags.note_offset - len(head)))
        exif[ifd.MAKER_NOTE] = block.entry(ifd.UNDEFINED, tags.note, store)
    if tags.exif is not tags.main:
        exif |= copied(tags.exif, tags.exif.entries.keys() - {ifd.MAKER_NOTE, ifd.INTEROPERABILITY})
        compatibility = tags.exif.child(ifd.INTEROPERABILITY)
        link(exif, ifd.INTEROPERABILITY, copied(compatibility, set(compatibility.entries)))
    height, width, channels = np.atleast_3d(pixels).shape
    for code, side in ((0xA002, width), (0xA003, height)):  # they may be a preview's
        if code in exif:
            exif[code] = numbers(ifd.LONG, side)
    converted = tags.main.data(_ADOBE_NOTE, 5).startswith(b"Adobe")
    main = copied(tags.main, _DESCRIPTIVE | {_ADOBE_NOTE} if converted else _DESCRIPTIVE)
    link(main, ifd.EXIF, exif)
    link(main, ifd.GPS, copied(tags.gps, set(tags.gps.entries)))
    if packet:
        main[ifd.XMP] = block.entry(ifd.BYTE, packet, store)
    if profile:
        main[ifd.ICC] = block.entry(ifd.UNDEFINED, profile, store)
    if channels in (2, 4):
        main[338] = numbers(ifd.SHORT, 2)  # the last is alpha
    if pixels.dtype.kind == "f":
        main[339] = numbers(ifd.SHORT, *[3] * channels)
    main |= {
        254: numbers(ifd.LONG, 0),  # not a preview
        256: numbers(ifd.LONG, width),
        257: numbers(ifd.LONG, height),
        258: numbers(ifd.SHORT, *[8 * pixels.itemsize] * channels),
        259: numbers(ifd.SHORT, 1),  # no compression
        262: numbers(ifd.SHORT, 2 if channels >= 3 else 1),  # RGB or grey
        277: numbers(ifd.SHORT, channels),
        278: numbers(ifd.LONG, _STRIP_ROWS),
        284: numbers(ifd.SHORT, 1),  # interleaved
    }
    tops = range(0, height, _STRIP_ROWS)
    main[279] = numbers(ifd.LONG, *(pixels[top : top + _STRIP_ROWS].nbytes for top in tops))
    start = len(head) + len(head) % 2 + 4 * len(tops) + len(block.pack_directory(main)) + 12
    main[273] = numbers(ifd.LONG, *(start + top * pixels[0].nbytes for top in tops))
    head[4:8] = block.pack_offset(store(block.pack_directory(main)))
    target.write(head.ljust(start, b"\0"))
    ordered = np.ascontiguousarray(pixels, block.order + pixels.dtype.str[1:])
    target.write(ordered.view(np.uint8).reshape(-1).data)


def _box(head: bytes, name: bytes) -> bytes:
    at = head.find(name)
    return head[at + 4 : at - 4 + int.from_bytes(head[at - 4 : at])] if at >= 4 else b""


def _preview_tags(jpeg: bytes) -> Directory:
    try:
        header = jpeg_segments.read_header(BytesIO(jpeg))
    except ImageError:
        return exif_directory(b"")
    blocks = header.bodies(jpeg_segments.APP1, jpeg_segments.EXIF_PREFIX)
    return exif_directory(blocks[0][1:] if blocks else b"")
