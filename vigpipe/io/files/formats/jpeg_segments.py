"""The marker segments of a JPEG file, and their splicing around a new scan."""

import re
import struct
from dataclasses import dataclass
from io import BytesIO
from typing import BinaryIO, NamedTuple

from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import c2pa, xmp
from vigpipe.io.files.tags.ifd import TiffBlock

START, END = b"\xff\xd8", b"\xff\xd9"
SCAN, TABLES, APP0, APP1, APP2, APP14, COMMENT = 0xDA, 0xDB, 0xE0, 0xE1, 0xE2, 0xEE, 0xFE
EXIF_PREFIX, XMP_PREFIX = b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0"
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_MOST_BYTES = 65533
_MOST_JUNK = 1 << 17
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_PICTURE_LIST = 0xB002


class Segment(NamedTuple):
    marker: int
    body: bytes
    offset: int = 0
    """Of the body, in the file that it came from."""

    def packed(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body

    def is_a(self, marker: int, prefix: bytes) -> bool:
        return self.marker == marker and self.body.startswith(prefix)

    @property
    def is_metadata(self) -> bool:
        return APP0 <= self.marker <= COMMENT


@dataclass(frozen=True, slots=True)
class JpegHeader:
    """Everything up to the first scan's data."""

    segments: list[Segment]
    process: int
    bits: int
    height: int
    width: int
    sampling: tuple[tuple[int, int], ...]
    """(across, down) for each component."""
    first_table: int
    """The number of the first component's quantisation table."""

    @property
    def scan_start(self) -> int:
        return self.segments[-1].offset + len(self.segments[-1].body)

    @property
    def single_scan(self) -> bool:
        return self.process & 3 < 2 and self.segments[-1].body[:1] == bytes([len(self.sampling)])

    def bodies(self, marker: int, prefix: bytes = b"") -> list[bytes]:
        return [each.body[len(prefix) :] for each in self.segments if each.is_a(marker, prefix)]


def read_header(stream: BinaryIO) -> JpegHeader:
    segments: list[Segment] = []
    at = stream.seek(2)
    while not segments or segments[-1].marker != SCAN:
        head = stream.read(4)
        if len(head) < 4:
            raise cut_off("JPEG")
        if not _MARKER.match(head):  # padding, or a segment that misstates its length
            found = _MARKER.search(head + stream.read(_MOST_JUNK))
            if not found:
                raise damaged("JPEG", "no picture follows its header")
            at = stream.seek(at + found.start())
            continue
        if head.startswith(END):
            raise damaged("JPEG", "it ends before its picture")
        size = max(int.from_bytes(head[2:]) - 2, 0)
        segments.append(Segment(head[1], stream.read(size), at + 4))
        if len(segments[-1].body) < size:
            raise cut_off("JPEG")
        at += 4 + size
    frame = next((segment for segment in segments if segment.marker in _FRAMES), None)
    if frame is None or len(frame.body) < 9:
        raise damaged("JPEG", "it does not state its size")
    bits, height, width = struct.unpack_from(">BHH", frame.body)
    sampling = tuple(divmod(factors, 16) for factors in frame.body[7::3])
    return JpegHeader(segments, frame.marker, bits, height, width, sampling, frame.body[8])


def picture_end(data: bytes, header: JpegHeader) -> tuple[int | None, list[Segment]]:
    """The offset past the end marker, if there is one, and the metadata among the scans."""
    at = header.scan_start
    late: list[Segment] = []
    while found := _MARKER.search(data, at):
        at = found.end()
        if found[0] == END:
            return at, late
        size = int.from_bytes(data[at : at + 2])
        if (segment := Segment(found[0][1], data[at + 2 : at + size], at + 2)).is_metadata:
            late.append(segment)
        at += size
    return None, late


def splice(
    data: bytes, header: JpegHeader, encoded: bytes, target: BinaryIO, writing: WriteOptions
) -> None:
    """Write the picture of `encoded` with the metadata and the trailing data of `data`."""
    fresh = read_header(BytesIO(encoded))
    end, late = picture_end(data, header)
    end = end or len(data)
    segments = [each for each in header.segments if each.is_metadata] + late
    segments = _marked(_without_manifest(segments), writing)
    segments = _with_colour_transform(segments, fresh)
    segments += [each for each in fresh.segments if not each.is_metadata]
    scan = memoryview(encoded)[fresh.scan_start :]
    new_end = 2 + sum(4 + len(each.body) for each in segments) + len(scan)
    head = bytearray(START)
    for segment in segments:
        if segment.is_a(APP2, b"MPF\0"):
            shift = (new_end - end) - (len(head) + 4 - segment.offset)
            segment = Segment(APP2, b"MPF\0" + _moved_pictures(segment.body[4:], new_end, shift))
        head += segment.packed()
    for part in (head, scan, memoryview(data)[end:]):
        target.write(part)


def _without_manifest(segments: list[Segment]) -> list[Segment]:
    boxes = [each for each in segments if each.marker == c2pa.JPEG_MARKER]
    prefixes = c2pa.jpeg_prefixes([each.body for each in boxes])
    dropped = {each for each in boxes if each.body.startswith(prefixes)}
    return [each for each in segments if each not in dropped]


def _marked(segments: list[Segment], writing: WriteOptions) -> list[Segment]:
    result, has_mark = [], False
    for segment in segments:
        if segment.is_a(APP1, XMP_PREFIX):
            body = XMP_PREFIX + writing.packet(segment.body[len(XMP_PREFIX) :])
            body = body if len(body) <= _MOST_BYTES else xmp.compact(body)
            if len(body) <= _MOST_BYTES:  # else the mark gets a packet of its own
                segment, has_mark = Segment(APP1, body), True
        result.append(segment)
    if not has_mark:
        # JFIF and EXIF must stay first.
        at = next((i for i, each in enumerate(result) if each.marker > APP1), len(result))
        result.insert(at, Segment(APP1, XMP_PREFIX + writing.packet(b"")))
    return result


def _with_colour_transform(segments: list[Segment], fresh: JpegHeader) -> list[Segment]:
    """Adobe's segment says how colour is coded, so it must describe the new scan."""
    own = [each for each in fresh.segments if each.is_a(APP14, b"Adobe")]
    if not any(each.is_a(APP14, b"Adobe") for each in segments):
        return segments + own
    transform = own[0].body[11:12] if own else bytes([len(fresh.sampling) == 3])
    return [
        Segment(APP14, each.body[:11].ljust(11, b"\0") + transform + each.body[12:])
        if each.is_a(APP14, b"Adobe")
        else each
        for each in segments
    ]


def _moved_pictures(index: bytes, first_size: int, shift: int) -> bytes:
    """A multi-picture index, after the first picture changed size and the others moved."""
    directory = TiffBlock.of_bytes(index).first()
    rows, result = directory.data(_PICTURE_LIST), bytearray(index)
    word = directory.block.order + "I"
    for row in range(len(rows) // 16):
        at = directory.place(_PICTURE_LIST) + 16 * row
        if offset := directory.block.integer(index[at + 8 : at + 12]):
            struct.pack_into(word, result, at + 8, (offset + shift) % 2**32)
        elif row == 0:
            struct.pack_into(word, result, at + 4, first_size)
    return bytes(result)
