"""The top-level boxes of a HEIC file, and those of them that libheif would not write again."""

import re
import struct
from typing import BinaryIO, NamedTuple

from vigpipe.io.files.formats.faults import cut_off
from vigpipe.io.files.tags import c2pa

_OF_THE_PICTURE = (b"ftyp", b"meta", b"mdat", b"free", b"skip")
_VIDEO_POINTER = re.compile(rb"(?<=MotionPhoto_Data)mpv2.{8}", re.DOTALL)
"""Samsung's: the video's offset from the start of the file, and its length."""


class Box(NamedTuple):
    start: int
    end: int
    head: bytes
    """From its type on. Empty for whatever follows the last box."""

    @property
    def kind(self) -> bytes:
        return self.head[:4]

    @property
    def is_manifest(self) -> bool:
        return self.head.startswith(c2pa.BMFF_BOX)


def boxes(stream: BinaryIO) -> list[Box]:
    """Raises `ImageError` if the picture is cut off, which libheif would not notice."""
    end, at, has_pixels = stream.seek(0, 2), 0, False
    found: list[Box] = []
    while at + 8 <= end:
        stream.seek(at)
        head = stream.read(24)
        size = int.from_bytes(head[8:16] if head[:4] == b"\0\0\0\1" else head[:4])
        box = Box(at, at + size if size >= 8 else end, head[4:])
        # What follows the pixels need not be a box, and a video there has boxes of its own.
        if has_pixels and (box.end > end or box.kind == b"ftyp"):
            break
        if box.end > end:
            raise cut_off("HEIC")
        found.append(box)
        at, has_pixels = box.end, has_pixels or box.kind == b"mdat"
    return found + [Box(at, end, b"")] * (at < end)


def trailer(stream: BinaryIO, start: int) -> bytes:
    """All but the picture, such as a motion photo's video, to follow `start` bytes of a new one."""
    kept, moved = bytearray(), {}
    for box in boxes(stream):
        if box.kind not in _OF_THE_PICTURE and not box.is_manifest:
            moved[box] = len(kept) - box.start
            stream.seek(box.start)
            kept += stream.read(box.end - box.start)
    pointer = _VIDEO_POINTER.search(kept)
    if not pointer:
        return bytes(kept)
    offset, length = struct.unpack(">II", pointer[0][4:])
    shift = next((by for box, by in moved.items() if box.start <= offset < box.end), None)
    video = b""
    if shift is None:  # it lay among the pixels
        stream.seek(offset)
        video = stream.read(length)
        video, shift = struct.pack(">I4s", len(video) + 8, b"mpvd") + video, 8 - offset
    struct.pack_into(">I", kept, pointer.start() + 4, start + offset + shift)
    return video + kept
