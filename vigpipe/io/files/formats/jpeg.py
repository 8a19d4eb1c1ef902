"""JPEG, through libjpeg-turbo."""

import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from io import BytesIO
from typing import BinaryIO

import numpy as np
import simplejpeg

from vigpipe.errors import ImageError
from vigpipe.io import meaning
from vigpipe.io.files.formats import jpeg_segments as segments
from vigpipe.io.files.formats.codec import REDUCED_SIDE
from vigpipe.io.files.formats.colour import repaint_paper, rgb_from_paper
from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.io.files.formats.jpeg_quality import matching_quality
from vigpipe.io.files.formats.jpeg_segments import APP1, APP2, APP14, END, START, JpegHeader
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import c2pa
from vigpipe.io.files.tags.camera import Metadata, described
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Pixels

_COLOURS = {1: "GRAY", 3: "RGB", 4: "CMYK"}
_SUBSAMPLINGS = {(1, 1): "444", (2, 1): "422", (2, 2): "420", (1, 2): "440", (4, 1): "411"}
_READABLE_PROCESSES = (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)
_READ_AHEAD = 16
_SPARE_BYTES = re.compile(r"(\d+) extraneous bytes before marker 0xd9")
_scratch = threading.local()
"""Mapping fresh memory for each photo takes a seventh as long as decoding it."""


def describe(stream: BinaryIO) -> list[Frame]:
    header = _header(stream)
    grey = len(header.sampling) == 1
    is_radiometric = header.bodies(APP1, b"FLIR\0")
    frame = described(
        _metadata(header),
        (header.height, header.width, 3)[: 2 if grey else 3],
        "uint8",
        keep_because=meaning.not_light(meaning.THERMAL, "its FLIR data") if is_radiometric else "",
        signed=bool(c2pa.jpeg_prefixes(header.bodies(c2pa.JPEG_MARKER))),
    )
    # Other 8-bit grey is taken for linear, but a JPEG is a photo until its tags say otherwise.
    return [replace(frame, transfer="srgb") if grey and not frame.transfer else frame]


def metadata(stream: BinaryIO) -> Metadata:
    return _metadata(_header(stream))


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    for _ in indices:
        data, header = _load(stream)
        yield _as_light(_decode(data, header, _reduction(header) if reduced else 1))


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    data, header = _load(stream)
    stored = _decode(data, header, 1, to_encode=True)
    pixels = change(0, _as_light(stored))
    if pixels is None:
        return False
    if stored.shape[2] == 4:
        repaint_paper(stored, pixels)
        pixels = stored
    encoded = simplejpeg.encode_jpeg(
        np.ascontiguousarray(pixels).reshape(stored.shape),
        matching_quality(header.bodies(segments.TABLES), header.first_table),
        _COLOURS[stored.shape[2]],
        _subsampling(header) or "444",
        fastdct=False,
    )
    segments.splice(data, header, encoded, target, writing)
    return True


def _metadata(header: JpegHeader) -> Metadata:
    exif = header.bodies(APP1, segments.EXIF_PREFIX)
    parts = sorted(header.bodies(APP2, b"ICC_PROFILE\0"), key=lambda part: part[:1])
    return Metadata.of_blocks(
        exif[0][1:] if exif else b"",
        b"".join(header.bodies(APP1, segments.XMP_PREFIX)),
        b"".join(part[2:] for part in parts),
    )


def _header(stream: BinaryIO) -> JpegHeader:
    header = segments.read_header(stream)
    if header.bits != 8 or header.process not in _READABLE_PROCESSES:
        kind = "lossless or hierarchical" if header.bits == 8 else f"{header.bits}-bit"
        raise ImageError(f"{kind} JPEG is not supported; convert it to TIFF")
    if len(header.sampling) not in _COLOURS or not all(map(all, header.sampling)):
        raise damaged("JPEG", "its components are not those of grey, colour or CMYK")
    return header


def _load(stream: BinaryIO) -> tuple[bytes, JpegHeader]:
    stream.seek(0)
    data = stream.read()
    return data, _header(BytesIO(data))


def _subsampling(header: JpegHeader) -> str | None:
    if len(header.sampling) == 1:
        return "Gray"
    (across, down), chroma, other = header.sampling[:3]
    if chroma != other or across % chroma[0] or down % chroma[1]:
        return None
    return _SUBSAMPLINGS.get((across // chroma[0], down // chroma[1]))


def _reduction(header: JpegHeader) -> int:
    """A part-filled last pixel shifts the centre, which may move by a thousandth of the side."""
    sides = header.height, header.width
    for factor in (8, 4, 2):
        if max(sides) >= REDUCED_SIDE * factor and all(-s % factor <= s / 500 for s in sides):
            return factor
    return 1


def _as_light(stored: Pixels) -> Pixels:
    if stored.shape[2] == 4:
        return rgb_from_paper(stored)
    return stored[..., 0] if stored.shape[2] == 1 else stored


def _decode(data: bytes, header: JpegHeader, factor: int, *, to_encode: bool = False) -> Pixels:
    """Any warning of libjpeg's is an error, unless it is known to leave the picture whole.

    Pixels that are only there `to_encode` last until this thread's next such call. Their chroma is
    repeated and not interpolated, so that the encoder's averaging gives it back unblurred.
    """
    size = header.height * header.width * len(header.sampling)
    if to_encode and len(getattr(_scratch, "pixels", ())) != size:
        _scratch.pixels = np.empty(size, np.uint8)

    def attempt(data: bytes, *, strict: bool = True) -> Pixels:
        return simplejpeg.decode_jpeg(
            data,
            _COLOURS[len(header.sampling)],
            fastdct=False,
            fastupsample=to_encode,
            min_height=-(-header.height // factor) if factor > 1 else 0,
            min_width=-(-header.width // factor) if factor > 1 else 0,
            buffer=_scratch.pixels if to_encode else None,
            strict=strict,
        )

    try:
        return attempt(data)
    except (ValueError, KeyError):
        end, _ = segments.picture_end(data, header)
    if end is None and not header.single_scan:
        raise cut_off("JPEG")
    bare = _bare_picture(data, header, end)
    try:
        return attempt(bare)
    except (ValueError, KeyError) as error:
        if (spare := _SPARE_BYTES.search(str(error))) and _is_padding(bare, int(spare[1])):
            return attempt(bare, strict=False)
        if end is None:
            raise cut_off("JPEG") from error
        if _subsampling(header) is None:
            layout = ", ".join(f"{across}×{down}" for across, down in header.sampling)
            raise ImageError(f"JPEG with the chroma sampling {layout} is not supported") from error
        raise damaged("JPEG", str(error).rpartition("(): ")[2]) from error


def _bare_picture(data: bytes, header: JpegHeader, end: int | None) -> bytes:
    """Without metadata or junk, and with the mistakes of some cameras' encoders mended."""
    *tables, scan = (s for s in header.segments if not s.is_metadata or s.is_a(APP14, b"Adobe"))
    if header.single_scan:
        scan = scan._replace(body=scan.body[:-3] + b"\0\x3f\0")
    head = b"".join(segment.packed() for segment in (*tables, scan))
    return START + head + data[header.scan_start : end] + (b"" if end else END)


def _is_padding(picture: bytes, count: int) -> bool:
    """Spare bytes are also left when damage ends a scan early, or when an interrupted copy is
    filled up with zeros, some of which then pass for picture."""
    scan = picture[:-2]
    run = len(scan) - len(scan.rstrip(scan[-1:]))
    return (count <= 2 or count <= run) and run <= count + _READ_AHEAD
