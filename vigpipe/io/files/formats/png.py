"""PNG: libpng codes the pixels, and every other chunk is carried over."""

import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from io import BytesIO
from typing import BinaryIO

import imagecodecs
import numpy as np

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import c2pa, icc
from vigpipe.io.files.tags.camera import Metadata, described
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import Transfer

Chunks = list[tuple[bytes, bytes]]

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTE = 3
_CHANNELS = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}
_XMP_KEY = b"XML:com.adobe.xmp\0"
_EXIF_KEYS = (b"Raw profile type exif\0", b"Raw profile type APP1\0")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_OF_OLD_PIXELS = (b"IDAT", b"iDOT", c2pa.PNG_CHUNK)
"""Apple's iDOT holds offsets into them."""
_MOST_INFLATED = 1 << 26
_HDR_CURVES = (b"\x10", b"\x12")

# libpng remarks on every interlaced file.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def describe(stream: BinaryIO) -> list[Frame]:
    chunks = _chunks(stream, pixels=False)
    first = _first_of_each(chunks)
    width, height, bits, colour = _header(chunks)
    channels = (1 if _has_grey_palette(chunks) else _CHANNELS[colour]) + _has_transparency(chunks)
    blocks = _metadata(chunks)
    frame = described(
        blocks,
        (height, width, channels) if channels > 1 else (height, width),
        "uint16" if bits == 16 else "uint8",
        alpha=channels in (2, 4),
        keep_because=_keep_because(chunks),
        signed=c2pa.PNG_CHUNK in first,
    )
    gamma = int.from_bytes(first.get(b"gAMA", b"")[:4])
    stated = (
        icc.transfer_name(blocks.icc)
        or ("srgb" if b"sRGB" in first else "")
        or (icc.curve_name(Transfer(1e5 / gamma)) if gamma else "")
    )
    return [replace(frame, transfer=stated or frame.transfer)]


def metadata(stream: BinaryIO) -> Metadata:
    return _metadata(_chunks(stream, pixels=False))


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    for _ in indices:
        yield _decode(_chunks(stream, pixels=True))


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    chunks = _chunks(stream, pixels=True)
    trailer = stream.read()
    pixels = change(0, _decode(chunks))
    if pixels is None:
        return False
    if reason := _keep_because(chunks):
        raise ImageError(reason)
    packet = writing.packet(_xmp(chunks))
    if _header(chunks)[3] == _PALETTE:
        chunks = _without_palette(chunks)
    elif _has_transparency(chunks):
        pixels = _keyed(pixels, _first_of_each(chunks)[b"tRNS"])
    encoded = imagecodecs.png_encode(np.ascontiguousarray(pixels), level=4)
    head, *picture, _ = _chunks(BytesIO(encoded), pixels=True)
    scans = [chunk for chunk in picture if chunk[0] == b"IDAT"]
    target.write(SIGNATURE + _packed(*head))
    for kind, body in chunks[1:]:
        if kind == b"IDAT" and scans:
            target.write(_packed(b"iTXt", _XMP_KEY + bytes(4) + packet))
            target.write(b"".join(_packed(*scan) for scan in scans))
            scans = []
        elif kind not in _OF_OLD_PIXELS and not (kind in _TEXTS and body.startswith(_XMP_KEY)):
            target.write(_packed(kind, body))
    target.write(trailer)
    return True


def _chunks(stream: BinaryIO, *, pixels: bool) -> Chunks:
    """Up to the end chunk. Without `pixels`, their chunks are left empty."""
    end, at = stream.seek(0, 2), stream.seek(len(SIGNATURE))
    chunks: Chunks = []
    while not chunks or chunks[-1][0] != b"IEND":
        if at == end and chunks and chunks[-1][0] == b"IDAT":
            return [*chunks, (b"IEND", b"")]  # decoding will tell if more than this is missing
        size, kind = struct.unpack(">I4s", stream.read(8).ljust(8))
        at += size + 12
        if at > end:
            raise cut_off("PNG")
        body = b""
        if pixels or kind != b"IDAT":
            body = stream.read(size)
            intact = stream.read(4) == _checksum(kind, body)
            if not intact and kind in (b"IHDR", b"PLTE", b"IDAT"):
                raise damaged("PNG", f"its {kind.decode()} chunk fails its checksum")
            if not intact and kind != b"IEND":
                continue  # as libpng does: damaged tags must not be given a good checksum
        stream.seek(at)
        chunks.append((kind, body))
    return chunks


def _checksum(kind: bytes, body: bytes) -> bytes:
    return zlib.crc32(body, zlib.crc32(kind)).to_bytes(4)


def _packed(kind: bytes, body: bytes) -> bytes:
    return b"".join((len(body).to_bytes(4), kind, body, _checksum(kind, body)))


def _first_of_each(chunks: Chunks) -> dict[bytes, bytes]:
    return dict(reversed(chunks))


def _header(chunks: Chunks) -> tuple[int, int, int, int]:
    """Width, height, bits and colour type."""
    kind, body = chunks[0]
    if kind == b"CgBI":
        raise ImageError("it is in Apple's private variant of PNG, which vigpipe does not read")
    if kind != b"IHDR" or len(body) != 13 or body[9] not in _CHANNELS:
        raise damaged("PNG", "its header is not valid")
    return struct.unpack_from(">IIBB", body)


def _has_transparency(chunks: Chunks) -> bool:
    """Whether a valid tRNS chunk gives alpha to a colour type that has none."""
    first, colour = _first_of_each(chunks), _header(chunks)[3]
    size = len(first.get(b"tRNS", b""))
    if colour == _PALETTE:
        return 0 < size <= len(first.get(b"PLTE", b"")) // 3
    return (colour, size) in ((0, 2), (2, 6))


def _has_grey_palette(chunks: Chunks) -> bool:
    """With an ICC profile it stays colour, since the profile is one for colour."""
    first = _first_of_each(chunks)
    palette = first.get(b"PLTE", b"")
    is_grey = palette[0::3] == palette[1::3] == palette[2::3]
    return _header(chunks)[3] == _PALETTE and is_grey and b"iCCP" not in first


def _metadata(chunks: Chunks) -> Metadata:
    first = _first_of_each(chunks)
    profile = _inflated(first.get(b"iCCP", b"").partition(b"\0")[2][1:])
    return Metadata.of_blocks(first.get(b"eXIf") or _exif_from_text(chunks), _xmp(chunks), profile)


def _keep_because(chunks: Chunks) -> str:
    first, bits = _first_of_each(chunks), _header(chunks)[2]
    if b"acTL" in first:
        return "an animation is not a photo"
    if first.get(b"cICP", b"")[1:2] in _HDR_CURVES:
        return "its HDR tone curve (PQ or HLG) is not supported"
    return f"a {bits}-bit image has too few shades to correct" if bits < 8 else ""


def _decode(chunks: Chunks) -> Pixels:
    first = _first_of_each(chunks)
    needed = [chunks[0]]
    if _header(chunks)[3] == _PALETTE:
        needed.append((b"PLTE", first.get(b"PLTE", b"")))
    if _has_transparency(chunks):
        needed.append((b"tRNS", first[b"tRNS"]))
    needed += [chunk for chunk in chunks if chunk[0] in (b"IDAT", b"IEND")]
    pixels = imagecodecs.png_decode(b"".join([SIGNATURE, *(_packed(*chunk) for chunk in needed)]))
    if _has_grey_palette(chunks):
        return np.ascontiguousarray(pixels[..., 2:] if pixels.shape[2] == 4 else pixels[..., 0])
    return pixels


def _keyed(pixels: Pixels, transparent: bytes) -> Pixels:
    """Without alpha again: the key colour marks the transparent pixels, and no others."""
    key = np.frombuffer(transparent, ">u2").astype(pixels.dtype)
    colours = pixels[..., :-1].copy()
    colours[(colours == key).all(axis=2), -1] = int(key[-1]) ^ 1
    colours[pixels[..., -1] == 0] = key
    return colours[..., 0] if len(key) == 1 else colours


def _without_palette(chunks: Chunks) -> Chunks:
    """The chunks for grey or true colour: corrected colours are no longer those of the palette."""
    palette, result = _first_of_each(chunks)[b"PLTE"], []
    colours = 1 if _has_grey_palette(chunks) else 3
    for kind, body in chunks:
        if kind == b"bKGD" and body:
            body = b"".join(level.to_bytes(2) for level in palette[3 * body[0] :][:colours])
        elif kind == b"sBIT":
            body = body[:colours] + b"\x08" * _has_transparency(chunks)
        if kind not in (b"PLTE", b"tRNS", b"hIST"):
            result.append((kind, body))
    return result


def _inflated(data: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, _MOST_INFLATED)
    except zlib.error:
        return b""


def _text(chunks: Chunks, keys: tuple[bytes, ...]) -> bytes:
    for kind, body in chunks:
        if kind in _TEXTS and body.startswith(keys):
            value = body.partition(b"\0")[2]
            if kind == b"iTXt":
                text = value[2:].split(b"\0", 2)[-1]
                return _inflated(text) if value.startswith(b"\1") else text
            return _inflated(value[1:]) if kind == b"zTXt" else value
    return b""


def _xmp(chunks: Chunks) -> bytes:
    return _text(chunks, (_XMP_KEY,))


def _exif_from_text(chunks: Chunks) -> bytes:
    """ImageMagick and GIMP write a name, a length and hexadecimal digits."""
    try:
        return bytes.fromhex(b"".join(_text(chunks, _EXIF_KEYS).split()[2:]).decode())
    except ValueError:
        return b""
