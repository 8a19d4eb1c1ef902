"""TIFF and BigTIFF, with the stacks of ImageJ and OME, through tifffile."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.scaling import scaled_to_fit
from vigpipe.io.files.formats.tiff_editor import Editor
from vigpipe.io.files.formats.tiff_frames import frames_of, metadata_of, stand_in
from vigpipe.io.files.formats.tiff_stacks import Plane, chain, planes
from vigpipe.io.files.formats.tiff_tags import edited_tags
from vigpipe.io.files.formats.writing import Writing
from vigpipe.io.files.tags import c2pa, gdal
from vigpipe.io.files.tags.calibration import corrected_packet
from vigpipe.io.files.tags.camera import Metadata
from vigpipe.io.files.tags.ifd import XMP, Block, Directory
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Mask, Pixels

# What tifffile would print either does not touch the pixels or is raised here.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def describe(stream: BinaryIO) -> list[Frame]:
    with _opened(stream) as (tiff, found, directories):
        signed = any(c2pa.TIFF_TAG in each for each in directories)
        return frames_of(stream, tiff, found, signed)


def metadata(stream: BinaryIO) -> Metadata:
    first = Block.of_stream(stream).first()
    return metadata_of(stream, first, first)


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    with _opened(stream) as (_, found, directories):
        parts = [(plane, part) for plane in found for part in range(len(plane.samples.frames))]
        decoded = None
        for plane, part in (parts[index] for index in indices):
            if plane is not decoded or len(plane.samples.frames) == 1:
                decoded, stored = plane, _decode(plane)
                _hide_masked(plane, stored, directories[0].block)
            yield plane.samples.take(stored, part)


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: Writing) -> bool:
    with _opened(stream) as (_, found, directories):
        editor, index, scale = None, 0, 1.0
        for number, plane in enumerate(found):
            stored = _changed(plane, change, index, directories[0].block)
            index += len(plane.samples.frames)
            if stored is None:
                if editor and writing.as_float:
                    _widen(editor, plane)
                continue
            if not editor:
                pages = (page for each in found for page in (each.page, *each.copies))
                editor = Editor(stream, target, pages)
                for earlier in found[:number] if writing.as_float else ():
                    _widen(editor, earlier)
            if stored.dtype != plane.samples.dtype and not writing.as_float:
                stored, scale = _scaled(describe(stream)[0], stored, writing)
            _replace(editor, plane, stored)
        if editor:
            editor.finish(directories, partial(edited_tags, writing, scale))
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
def _opened(stream: BinaryIO) -> Iterator[tuple[TiffFile, list[Plane], list[Directory]]]:
    directories = chain(stream)
    stream.seek(0)
    # Each file of a set stands alone: its fellows are entries of their own.
    with TiffFile(stream, _multifile=False, is_mmstack=False, is_ndtiff=False) as tiff:
        yield tiff, planes(tiff, directories), directories


def _changed(plane: Plane, change: Change, first_index: int, block: Block) -> Pixels | None:
    """A page's new (y, x, sample) pixels, or None if none of its frames changed."""
    samples, stored, result = plane.samples, _decode(plane), None
    masked, set_aside = _hide_masked(plane, stored, block)
    for part in range(len(samples.frames)):
        pixels = change(first_index + part, samples.take(stored, part))
        if pixels is not None:
            result = samples.put(stored if result is None else result, part, pixels)
    if result is not None and samples.keep_because:
        raise ImageError(samples.keep_because)
    if result is not None and masked is not None:
        result[masked] = set_aside
    return result


def _hide_masked(plane: Plane, stored: Pixels, block: Block) -> tuple[Mask | None, Pixels | None]:
    """Where a mask or alpha says that there is no data, and what was stored there.

    Under a mask, `stored` gets a no-data value, since a frame has no other way to carry one.
    """
    if plane.mask:
        masked = plane.mask.asarray(maxworkers=1) == 0
        set_aside = stored[masked]
        no_data = gdal.no_data(Directory(block, plane.page.offset), stored.dtype)
        stored[masked] = stand_in(no_data, stored.dtype)
        return masked, set_aside
    if plane.samples.alpha:
        masked = stored[..., plane.samples.frames[0][-1]] == 0
        return masked, stored[masked]
    return None, None


def _scaled(frame: Frame, values: Pixels, writing: Writing) -> tuple[Pixels, float]:
    if not frame.scalable:
        raise ImageError(f"a {frame.dtype} frame cannot be replaced by a {values.dtype} one")
    black = 0 if writing.subtract_black else frame.black_level or 0
    return scaled_to_fit(values, np.dtype(frame.dtype), black, frame.white_level)


def _replace(editor: Editor, plane: Plane, stored: Pixels) -> None:
    as_grey = bool(plane.samples.shades)
    editor.replace(plane.page, stored, plane.skip, as_grey=as_grey)
    for page in plane.copies:
        if _is_smaller_copy(page, plane.page):
            editor.replace(
                page, _shrunk(stored, page.imagelength, page.imagewidth), as_grey=as_grey
            )


def _widen(editor: Editor, plane: Plane) -> None:
    """The pages of a stack share a dtype, so unchanged ones become float32 with the rest."""
    samples = plane.samples
    if samples.dtype.kind != "f" and not (samples.keep_because or samples.shades or samples.inks):
        _replace(editor, plane, _decode(plane).astype(np.float32))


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
