"""Image files: their headers, their pixels, and corrected copies that keep everything else.

A format is a module that fits `Codec`, and a line in `FORMATS`. It is imported when first needed.
Streams are seekable, and a file starts at position 0 of its stream.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, BinaryIO, cast

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.codec import Codec
from vigpipe.io.files.formats.faults import Faults
from vigpipe.io.files.formats.sniffing import HEAD_BYTES, holds_sensor_data, what_else
from vigpipe.io.files.formats.writing import AS_THE_SOURCE, Writing

if TYPE_CHECKING:
    from vigpipe.io.frames import Frame
    from vigpipe.io.protocols import Change
    from vigpipe.optics.arrays import Pixels


@dataclass(frozen=True)
class Format:
    name: str
    """In lower case, also its module, and its extra if it has one."""
    endings: str
    signature: bytes
    """A pattern for the first bytes."""
    needs: str = ""
    """The optional library."""


JPEG = Format("JPEG", "jpg jpeg jpe jfif mpo", rb"\xff\xd8\xff")
PNG = Format("PNG", "png", rb"\x89PNG\r\n\x1a\n")
WEBP = Format("WebP", "webp", rb"RIFF....WEBP")
HEIC = Format("HEIC", "heic heif hif", rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", "pillow_heif")
RAW = Format(
    "RAW",
    "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw",
    rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|....ftypcrx |\0MRM|II....HEAPCCDR",
    "rawpy",
)
TIFF = Format("TIFF", "tif tiff btf tf8", rb"II[*+]\0|MM\0[*+]")
FORMATS = (JPEG, PNG, WEBP, HEIC, RAW, TIFF)

_BY_ENDING = {f".{ending}": format for format in FORMATS for ending in format.endings.split()}


def is_image_name(name: str) -> bool:
    return _ending(name) in _BY_ENDING


def is_developed(name: str) -> bool:
    """Whether it is camera RAW, which is always written anew and never copied."""
    return _BY_ENDING.get(_ending(name)) is RAW


def output_name(name: str, *, as_float: bool = False) -> str:
    """
    >>> output_name("a.NEF"), output_name("a.JPG"), output_name("a.png", as_float=True)
    ('a.NEF.tif', 'a.JPG', 'a.png.tif')
    """
    becomes_tiff = is_developed(name) or (as_float and _BY_ENDING.get(_ending(name)) is not TIFF)
    return name + ".tif" if becomes_tiff else name


def describe(stream: BinaryIO, name: str, *, max_pixels: int) -> list[Frame]:
    """One frame for each plane, from the headers alone."""
    format = _identify(stream, name)
    with Faults(format.name) as faults:
        frames = _codec(format).describe(faults.source(stream))
    for height, width in {frame.shape[:2] for frame in frames}:
        if height * width == 0:
            raise ImageError(f"the {format.name} file is damaged: it is {width} × {height} pixels")
        if height * width > max_pixels:
            raise ImageError(
                f"{width} × {height} pixels is {height * width / 1e6:.4g} MP, past the limit of "
                f"{max_pixels / 1e6:.4g} MP"
            )
    return frames


def read(stream: BinaryIO, name: str, indices: Sequence[int], *, reduced: bool) -> Iterator[Pixels]:
    """Writable frames as a gain meets them: in the sensor's orientation and, for RAW, its colours.

    `reduced` allows a smaller scale.
    """
    format = _identify(stream, name)
    with Faults(format.name) as faults:
        for pixels in _codec(format).read(faults.source(stream), indices, reduced):
            faults.check()
            yield pixels


def changed(
    stream: BinaryIO, name: str, count: int, change: Change, writing: Writing
) -> Iterator[Pixels]:
    """The finished pixels of each of a file's `count` frames, for a sink that is no image file."""
    format = _identify(stream, name)
    if format is not RAW:
        for index, pixels in enumerate(read(stream, name, range(count), reduced=False)):
            result = change(index, pixels)
            yield pixels if result is None else result
        return
    _codec(format)  # names the extra, if it is missing
    from vigpipe.io.files.formats import raw

    with Faults(format.name) as faults:
        pixels = raw.for_an_array(faults.source(stream), faults.change(change), writing)
    yield pixels


def rewrite(
    stream: BinaryIO, name: str, target: BinaryIO, change: Change, writing: Writing = AS_THE_SOURCE
) -> bool:
    """Write the file to the empty `target` with each frame changed, and marked as corrected.

    Returns False, having written nothing, if no frame changed and the file keeps its format.
    After an error, what `target` holds is of no use.
    """
    format = _identify(stream, name)
    with Faults(format.name) as faults:
        codec, stream, target = _codec(format), faults.source(stream), faults.target(target)
        change = faults.change(change, allow_float=writing.as_float or format is TIFF)
        if writing.as_float and format not in (TIFF, RAW):
            from vigpipe.io.files.formats.developed import rewrite_as_tiff

            return rewrite_as_tiff(codec, stream, target, change, writing)
        return codec.rewrite(stream, target, change, writing)


def encode_tiff(pixels: Pixels, *, corrected: bool = False) -> bytes:
    """A lossless TIFF of one (y, x) or (y, x, channel) frame, with no tags but our mark."""
    from vigpipe.io.files.formats.tiff import encode

    return encode(pixels, corrected)


def _ending(name: str) -> str:
    return name[name.rfind(".") :].lower()


def _identify(stream: BinaryIO, name: str) -> Format:
    with Faults("image") as faults:
        source = faults.source(stream)
        source.seek(0)
        head = source.read(HEAD_BYTES)
        for format in FORMATS:
            if re.match(format.signature, head, re.DOTALL):
                is_raw = format is TIFF and holds_sensor_data(source, is_developed(name))
                return RAW if is_raw else format
    raise ImageError(what_else(head))


def _codec(format: Format) -> Codec:
    module = format.name.lower()
    if format.needs and find_spec(format.needs) is None:
        raise ImageError(
            f"{format.name} needs the extra `{module}`: pip install 'vigpipe[{module}]'"
        )
    return cast(Codec, import_module(f"{__name__}.{module}"))
