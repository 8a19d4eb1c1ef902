"""WebP: libwebp codes the pixels, and every other chunk is carried over."""

import struct
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import c2pa
from vigpipe.io.files.tags.camera import Metadata, described
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Pixels

Chunks = list[tuple[bytes, bytes]]

LOSSY_QUALITY = 92
"""A WebP file does not state its own."""
_PICTURE = (b"ALPH", b"VP8 ", b"VP8L", b"ANMF")
_HAS_ALPHA, _HAS_XMP, _ANIMATED = 0x10, 0x04, 0x02
_FLAGS = {b"ICCP": 0x20, b"EXIF": 0x08}
_ANIMATION = "an animation is not a photo"


def describe(stream: BinaryIO) -> list[Frame]:
    chunks = dict(_chunks(stream, pixels=False))
    shape = _shape(chunks)
    frame = described(
        metadata(stream),
        shape,
        "uint8",
        alpha=shape[2] == 4,
        keep_because=_ANIMATION if b"ANIM" in chunks else "",
        signed=c2pa.WEBP_CHUNK in chunks,
    )
    return [frame]


def metadata(stream: BinaryIO) -> Metadata:
    chunks = dict(_chunks(stream, pixels=False))
    return Metadata.of_blocks(*(chunks.get(kind, b"") for kind in (b"EXIF", b"XMP ", b"ICCP")))


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    for _ in indices:
        yield _decode(stream)


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    pixels = change(0, _decode(stream))
    if pixels is None:
        return False
    chunks = [chunk for chunk in _chunks(stream, pixels=False) if chunk[0] != c2pa.WEBP_CHUNK]
    old = dict(chunks)
    if b"ANIM" in old:
        raise ImageError(_ANIMATION)
    lossless, encoded = b"VP8L" in old, BytesIO()
    quality = 50 if lossless else LOSSY_QUALITY  # when lossless, it sets the effort
    Image.fromarray(pixels).save(encoded, "WEBP", lossless=lossless, quality=quality, exact=True)
    picture = [chunk for chunk in _chunks(encoded, pixels=True) if chunk[0] in _PICTURE]
    height, width, channels = _shape(dict(picture))
    flags = _HAS_XMP | _HAS_ALPHA * (channels == 4) | sum(_FLAGS.get(kind, 0) for kind in old)
    sides = b"".join((side - 1).to_bytes(3, "little") for side in (width, height))
    ordered = [
        (b"VP8X", struct.pack("<I", flags) + sides),
        *(chunk for chunk in chunks if chunk[0] == b"ICCP"),
        *picture,
        *(chunk for chunk in chunks if chunk[0] not in (b"VP8X", b"ICCP", b"XMP ", *_PICTURE)),
        (b"XMP ", writing.packet(old.get(b"XMP ", b""))),
    ]
    target.write(_packed(b"RIFF", b"WEBP" + b"".join(_packed(*chunk) for chunk in ordered)))
    stream.seek(_end(stream))
    target.write(stream.read())  # such as a video
    return True


def _packed(kind: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)


def _end(stream: BinaryIO) -> int:
    stream.seek(4)
    return 8 + int.from_bytes(stream.read(4), "little")


def _chunks(stream: BinaryIO, *, pixels: bool) -> Chunks:
    """Without `pixels`, only the headers of their chunks are read."""
    end, at = _end(stream), 12
    if end > stream.seek(0, 2):
        raise cut_off("WebP")
    chunks = []
    while at + 8 <= end:
        stream.seek(at)
        kind, size = struct.unpack("<4sI", stream.read(8))
        if at + 8 + size > end:
            raise damaged("WebP", "a chunk runs past its end")
        chunks.append(
            (kind, stream.read(size if pixels or kind not in _PICTURE else min(size, 10)))
        )
        at += 8 + size + size % 2
    return chunks


def _shape(chunks: dict[bytes, bytes]) -> tuple[int, int, int]:
    if b"VP8L" in chunks:
        bits = int.from_bytes(chunks[b"VP8L"][1:5], "little")
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1, 3 + (bits >> 28 & 1)
    if b"VP8 " in chunks:
        width, height = struct.unpack_from("<HH", chunks[b"VP8 "], 6)
        return height & 0x3FFF, width & 0x3FFF, 3 + (b"ALPH" in chunks)
    canvas = chunks.get(b"VP8X", b"")
    if len(canvas) < 10 or not canvas[0] & _ANIMATED:
        raise damaged("WebP", "it holds no picture")
    width, height = (int.from_bytes(canvas[at : at + 3], "little") + 1 for at in (4, 7))
    return height, width, 3 + bool(canvas[0] & _HAS_ALPHA)


def _decode(stream: BinaryIO) -> Pixels:
    mode = "RGBA"[: _shape(dict(_chunks(stream, pixels=False)))[2]]
    stream.seek(0)
    # `Image.open` would apply Pillow's own limit on pixels.
    image = WebPImageFile(stream)
    return np.array(image if image.mode == mode else image.convert(mode))
