"""Image files: their headers, their pixels, and corrected copies that keep everything else.

A format is a module that fits `Codec`, and a line in `FORMATS`; or, for a microscope's own, one
with an `acquisition` function and a line in `MICROSCOPE_FORMATS`. It is imported when first needed.
Streams are seekable, and a file starts at position 0 of its stream.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO, cast

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.codec import Codec, Reader
from vigpipe.io.files.formats.faults import DecoderErrors
from vigpipe.io.files.formats.options import DEFAULT_OPTIONS, WriteOptions
from vigpipe.io.files.formats.sniffing import HEAD_BYTES, holds_sensor_data, what_else

if TYPE_CHECKING:
    from vigpipe.io.frames import Frame
    from vigpipe.io.protocols import Change
    from vigpipe.optics.arrays import Pixels


@dataclass(frozen=True)
class FileFormat:
    name: str
    """In lower case, also its module, and its extra if it has one."""
    endings: str
    signature: bytes
    """A pattern for the first bytes."""
    needs: str = ""
    """The optional libraries."""
    becomes: str = ""
    """The ending that its outputs gain, if the format itself cannot be written."""


JPEG = FileFormat("JPEG", "jpg jpeg jpe jfif mpo", rb"\xff\xd8\xff")
PNG = FileFormat("PNG", "png", rb"\x89PNG\r\n\x1a\n")
WEBP = FileFormat("WebP", "webp", rb"RIFF....WEBP")
HEIC = FileFormat("HEIC", "heic heif hif", rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", "pillow_heif")
RAW = FileFormat(
    "RAW",
    "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw",
    rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|....ftypcrx |\0MRM|II....HEAPCCDR",
    "rawpy",
    ".tif",
)
TIFF = FileFormat("TIFF", "tif tiff btf tf8", rb"II[*+]\0|MM\0[*+]")
OME_ZARR = ".ome.zarr"
CZI = FileFormat("CZI", "czi", rb"ZISRAWFILE", "czifile yaozarrs", OME_ZARR)
LIF = FileFormat("LIF", "lif", rb"p\0\0\0....\*", "liffile yaozarrs", OME_ZARR)
# The oldest ND2 files are JPEG 2000 with boxes of their own.
ND2 = FileFormat("ND2", "nd2", rb"\xda\xce\xbe\n|\0\0\0\x0cjP  ", "nd2 yaozarrs", OME_ZARR)
FORMATS = (JPEG, PNG, WEBP, HEIC, RAW, TIFF)
"""Known by their content, whatever their ending."""
MICROSCOPE_FORMATS = (CZI, LIF, ND2)
"""Known by their ending, since their outputs are folders."""

_BY_ENDING = {
    f".{ending}": format
    for format in FORMATS + MICROSCOPE_FORMATS
    for ending in format.endings.split()
}


def is_image_name(name: str) -> bool:
    return _ending(name) in _BY_ENDING


def output_name(name: str, *, as_float: bool = False) -> str:
    """
    >>> output_name("a.NEF"), output_name("a.JPG"), output_name("a.png", as_float=True)
    ('a.NEF.tif', 'a.JPG', 'a.png.tif')
    >>> output_name("a.nd2")
    'a.nd2.ome.zarr'
    """
    format = _BY_ENDING.get(_ending(name), JPEG)
    return name + (format.becomes or (".tif" if as_float and format is not TIFF else ""))


def describe(stream: BinaryIO, name: str, *, max_pixels: int) -> list[Frame]:
    """One frame for each plane, from the headers alone."""
    format = _identify(stream, name)
    with DecoderErrors(format.name) as errors:
        frames = _reader(format).describe(errors.source(stream))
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
    with DecoderErrors(format.name) as errors:
        for pixels in _reader(format).read(errors.source(stream), indices, reduced):
            errors.check()
            yield pixels


def changed(
    stream: BinaryIO, name: str, count: int, change: Change, writing: WriteOptions
) -> Iterator[Pixels]:
    """The finished pixels of each of a file's `count` frames, for a sink that is no image file."""
    format = _identify(stream, name)
    if format is not RAW:
        for index, pixels in enumerate(read(stream, name, range(count), reduced=False)):
            result = change(index, pixels)
            yield pixels if result is None else result
        return
    _module(format)  # names the extra, if it is missing
    from vigpipe.io.files.formats import raw

    with DecoderErrors(format.name) as errors:
        pixels = raw.for_an_array(errors.source(stream), errors.change(change), writing)
    yield pixels


def rewrite(
    stream: BinaryIO,
    name: str,
    target: BinaryIO,
    change: Change,
    writing: WriteOptions = DEFAULT_OPTIONS,
) -> bool:
    """Write the file to the empty `target` with each frame changed, and marked as corrected.

    Returns False, having written nothing, if no frame changed and the file keeps its format.
    After an error, what `target` holds is of no use.
    """
    format = _identify(stream, name)
    with DecoderErrors(format.name) as errors:
        codec = cast(Codec, _module(format))
        stream, target = errors.source(stream), errors.target(target)
        change = errors.change(change, allow_float=writing.as_float or format is TIFF)
        if writing.as_float and format not in (TIFF, RAW):
            from vigpipe.io.files.formats.developed import rewrite_as_tiff

            return rewrite_as_tiff(codec, stream, target, change, writing)
        return codec.rewrite(stream, target, change, writing)


def as_ome_zarr(
    stream: BinaryIO, name: str, change: Change, writing: WriteOptions
) -> Iterator[tuple[str, bytes]]:
    """The objects of the store that a microscope's file becomes, with each frame changed."""
    format = _identify(stream, name)
    with DecoderErrors(format.name) as errors:
        acquisition = _module(format).acquisition(errors.source(stream))
        from vigpipe.io.files.formats.ome_zarr import objects

        change = errors.change(change, allow_float=writing.as_float)
        yield from objects(acquisition, change, writing)


def check_pixels(stream: BinaryIO, name: str, *, max_pixels: int) -> None:
    """Raises `ImageError` if some frame cannot be decoded."""
    count = len(describe(stream, name, max_pixels=max_pixels))
    for _ in read(stream, name, range(count), reduced=True):
        pass


def encode_tiff(pixels: Pixels, *, mark: WriteOptions | None = None) -> bytes:
    """A lossless TIFF of one (y, x) or (y, x, channel) frame, with no tags but our mark."""
    from vigpipe.io.files.formats.tiff import encode

    return encode(pixels, mark.packet(b"") if mark else b"")


def _ending(name: str) -> str:
    return name[name.rfind(".") :].lower()


def _identify(stream: BinaryIO, name: str) -> FileFormat:
    named = _BY_ENDING.get(_ending(name))
    is_microscopes = named in MICROSCOPE_FORMATS
    with DecoderErrors("image") as errors:
        source = errors.source(stream)
        source.seek(0)
        head = source.read(HEAD_BYTES)
        for format in MICROSCOPE_FORMATS if is_microscopes else FORMATS:
            if re.match(format.signature, head, re.DOTALL):
                is_raw = format is TIFF and holds_sensor_data(source, named is RAW)
                return RAW if is_raw else format
    raise ImageError(what_else(head, named.name if named and is_microscopes else ""))


def _reader(format: FileFormat) -> Reader:
    module = _module(format)
    if format not in MICROSCOPE_FORMATS:
        return cast(Reader, module)
    from vigpipe.io.files.formats.acquisition import AcquisitionReader

    return AcquisitionReader(module.acquisition)


def _module(format: FileFormat) -> ModuleType:
    name = format.name.lower()
    if not all(map(find_spec, format.needs.split())):
        raise ImageError(f"{format.name} needs the extra `{name}`: pip install 'vigpipe[{name}]'")
    return import_module(f"{__name__}.{name}")
