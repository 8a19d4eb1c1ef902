"""TIFF and BigTIFF, with the stacks of ImageJ and OME, through tifffile."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from vigpipe.errors import ImageError
from vigpipe.images.formats.tiff_editor import Editor
from vigpipe.images.formats.tiff_stacks import Plane, bands, chain, planes
from vigpipe.images.frames import Frame
from vigpipe.images.protocols import Change
from vigpipe.images.tags.calibration import corrected_packet
from vigpipe.images.tags.camera import MAKE, Metadata, described
from vigpipe.images.tags.ifd import EXIF, ICC, XMP, Block, Directory
from vigpipe.optics.arrays import Pixels

_MAX_SAMPLE, _WHITE_LEVEL, _MICRO_MANAGER = 281, 50717, 51123
_SENSOR_WHITES = {2**bits - 1 for bits in range(10, 16)}
_STATED_BITS = re.compile(rb'(?:SignificantBits="|"BitDepth": ?"?)(\d\d)\b')

# What tifffile would print either does not touch the pixels or is raised here.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def describe(stream: BinaryIO) -> list[Frame]:
    with _opened(stream) as (tiff, found):
        block, frames = Block.of_stream(stream), []
        first = block.first()
        bits = _STATED_BITS.findall(found[0].page.description.encode() + first.data(_MICRO_MANAGER))
        sensor_white = 2 ** int(max(bits)) - 1 if bits else 0
        known: dict[object, Frame] = {}
        for plane, band in zip(found, bands(tiff, found), strict=True):
            page, samples = plane.page, plane.samples
            has_tags = any(code in page.tags for code in (MAKE, EXIF, XMP, ICC, _MAX_SAMPLE))
            key = page.offset if has_tags else 0, page.shape, page.bitspersample, samples
            if key not in known:
                own = Directory(block, page.offset) if has_tags else first
                known[key] = _frame(stream, plane, own, first, sensor_white)
            frame = known[key]
            for index in range(len(samples.frames)):
                sample = f"band {index + 1}" if len(samples.frames) > 1 else ""
                name = " ".join(filter(None, (band, sample))) or frame.tags.band
                frames.append(replace(frame, tags=replace(frame.tags, band=name)))
        return frames


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    with _opened(stream) as (_, found):
        parts = [(plane, part) for plane in found for part in range(len(plane.samples.frames))]
        decoded = None
        for plane, part in (parts[index] for index in indices):
            if plane is not decoded or len(plane.samples.frames) == 1:
                decoded, stored = plane, _decode(plane)
            yield plane.samples.take(stored, part)


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change) -> bool:
    with _opened(stream) as (_, found):
        editor, index = None, 0
        for plane in found:
            samples, stored, changed = plane.samples, _decode(plane), False
            for part in range(len(samples.frames)):
                pixels = change(index, samples.take(stored, part))
                index += 1
                if pixels is not None:
                    stored, changed = samples.put(stored, part, pixels), True
            if not changed:
                continue
            if samples.keep_because:
                raise ImageError(samples.keep_because)
            pages = (page for each in found for page in (each.page, *each.copies))
            editor = editor or Editor(stream, target, pages)
            editor.replace(plane.page, stored, plane.skip)
            for page in plane.copies:
                if _is_smaller_copy(page, plane.page):
                    editor.replace(page, _shrunk(stored, page.imagelength, page.imagewidth))
        if editor:
            editor.finish()
        return editor is not None


def encode(pixels: Pixels, corrected: bool) -> bytes:
    mark = corrected_packet(b"")
    channels = pixels.shape[2] if pixels.ndim == 3 else 1
    result = BytesIO()
    tifffile.imwrite(
        result,
        pixels.reshape(pixels.shape[:2]) if channels == 1 else pixels,
        photometric="rgb" if channels in (3, 4) else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        metadata=None,
        software=False,
        extratags=[(XMP, 1, len(mark), mark, True)] if corrected else [],
    )
    return result.getvalue()


@contextmanager
def _opened(stream: BinaryIO) -> Iterator[tuple[TiffFile, list[Plane]]]:
    directories = chain(stream)
    stream.seek(0)
    # Each file of a set stands alone: its fellows are entries of their own.
    with TiffFile(stream, _multifile=False, is_mmstack=False, is_ndtiff=False) as tiff:
        yield tiff, planes(tiff, directories)


def _frame(
    stream: BinaryIO, plane: Plane, own: Directory, first: Directory, sensor_white: int
) -> Frame:
    def whole_file() -> bytes:
        stream.seek(0)
        return stream.read()

    page, samples = plane.page, plane.samples
    main = own if MAKE in own or EXIF in own else first
    packet = own.data(XMP) + (first.data(XMP) if own.offset != first.offset else b"")
    frame = described(
        Metadata(main, packet, own.data(ICC) or first.data(ICC), whole_file),
        samples.shape(page),
        samples.dtype.name,
        alpha=samples.alpha,
        keep_because=samples.keep_because,
    )
    if samples.dtype.kind != "u":
        return frame
    # MaxSampleValue may be a mere statistic, so only the top of a bit depth counts.
    limits = [own.number(_MAX_SAMPLE), sensor_white]
    limits = [limit for limit in limits if limit in _SENSOR_WHITES]
    limits += [
        main.number(_WHITE_LEVEL),
        2**page.bitspersample - 1 if page.bitspersample > 8 else 0,
    ]
    largest = np.iinfo(samples.dtype).max
    white = min((each for each in limits if (frame.black_level or 0) < each < largest), default=0)
    return replace(frame, white_level=float(white) or None)


def _decode(plane: Plane) -> Pixels:
    """As (y, x, sample)."""
    page, tiff = plane.page, plane.page.parent
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise ImageError(f"the TIFF compression {name} is not supported")
    if plane.skip:
        tiff.filehandle.seek(page.dataoffsets[0] + plane.skip)
        stored = tiff.filehandle.read_array(
            plane.samples.dtype.newbyteorder(tiff.byteorder), page.size
        )
    else:
        stored = page.asarray(maxworkers=1)
    separate, _, height, width, together = page.shaped
    stored = np.moveaxis(stored.reshape(separate, height, width, together), 0, 2)
    return np.require(stored.reshape(height, width, -1), plane.samples.dtype, ["C", "W"])


def _is_smaller_copy(page: TiffPage, of: TiffPage) -> bool:
    """Not a mask, a slide's label, or a preview in another depth or colour space."""

    def samples(page: TiffPage) -> object:
        colour = page.photometric == tifffile.PHOTOMETRIC.YCBCR and page.compression == 7
        return (
            page.dtype,
            page.bitspersample,
            page.samplesperpixel,
            2 if colour else page.photometric,
        )

    scale = page.imagewidth / of.imagewidth
    same_aspect = (
        abs(page.imagelength - scale * of.imagelength) <= 1 + of.imagelength / of.imagewidth
    )
    return scale <= 1 and same_aspect and not page.is_mask and samples(page) == samples(of)


def _shrunk(stored: Pixels, height: int, width: int) -> Pixels:
    """The mean of the pixels under each new one."""
    means = stored
    for axis, size in enumerate((height, width)):
        starts = np.arange(size) * means.shape[axis] // size
        counts = np.diff(starts, append=means.shape[axis]).clip(1)
        sums = np.add.reduceat(means, starts, axis, np.result_type(stored, np.float32))
        means = sums / np.expand_dims(counts, (1 - axis, 2)).astype(sums.dtype)
    return (means if stored.dtype.kind == "f" else np.rint(means)).astype(stored.dtype)
