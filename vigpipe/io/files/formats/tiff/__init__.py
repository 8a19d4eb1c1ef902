"""TIFF, BigTIFF and GeoTIFF, with the stacks of ImageJ and OME, through tifffile."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import TiffFile

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.formats.scaling import scaled_to_fit
from vigpipe.io.files.formats.tiff import cog
from vigpipe.io.files.formats.tiff.decoding import decode
from vigpipe.io.files.formats.tiff.editor import TiffEditor
from vigpipe.io.files.formats.tiff.frames import frames_of, metadata_of, stand_in
from vigpipe.io.files.formats.tiff.overviews import CorrectedPage, is_overview, remade
from vigpipe.io.files.formats.tiff.stacks import TiffPlane, chain, planes
from vigpipe.io.files.formats.tiff.tags import edited_tags
from vigpipe.io.files.tags import c2pa, gdal
from vigpipe.io.files.tags.camera import Metadata
from vigpipe.io.files.tags.ifd import XMP, Directory, TiffBlock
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
    first = TiffBlock.of_stream(stream).first()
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


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    if not cog.layout_text(TiffBlock.of_stream(stream)):
        return _edit(stream, target, change, writing)
    edited = BytesIO()
    if is_changed := _edit(stream, edited, change, writing):
        cog.restore_layout(stream, edited, target)
    return is_changed


def encode(pixels: Pixels, mark: bytes) -> bytes:
    channels = pixels.shape[2] if pixels.ndim == 3 else 1
    result = BytesIO()
    tifffile.imwrite(
        result,
        pixels.reshape(pixels.shape[:2]) if channels == 1 else pixels,
        photometric="rgb" if channels in (3, 4) else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        metadata=None,
        software=False,
        extratags=[(XMP, 1, len(mark), mark, True)] if mark else [],
    )
    return result.getvalue()


@contextmanager
def _opened(stream: BinaryIO) -> Iterator[tuple[TiffFile, list[TiffPlane], list[Directory]]]:
    directories = chain(stream)
    stream.seek(0)
    # Each file of a set stands alone: the others are entries of their own.
    with TiffFile(stream, _multifile=False, is_mmstack=False, is_ndtiff=False) as tiff:
        yield tiff, planes(tiff, directories), directories


def _edit(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    with _opened(stream) as (_, found, directories):
        editor, index, scale, block = None, 0, 1.0, directories[0].block
        for number, plane in enumerate(found):
            page = _corrected(plane, change, index, block)
            index += len(plane.samples.frames)
            if page is None:
                if editor and writing.as_float:
                    _widen(editor, plane)
                continue
            if not editor:
                pages = (page for each in found for page in (each.page, *each.copies))
                editor = TiffEditor(stream, target, pages)
                for earlier in found[:number] if writing.as_float else ():
                    _widen(editor, earlier)
            if page.stored.dtype != plane.samples.dtype and not writing.as_float:
                stored, scale = _scaled(describe(stream)[0], page.stored, writing)
                page = replace(page, stored=stored)
            _replace(editor, plane, page)
        if editor:
            editor.finish(directories, partial(edited_tags, writing, scale))
        return editor is not None


def _corrected(
    plane: TiffPlane, change: Change, first: int, block: TiffBlock
) -> CorrectedPage | None:
    """None if none of its frames changed. `first` is the index of the first of them."""
    samples, stored = plane.samples, _decode(plane)
    masked, hidden = _hide_masked(plane, stored, block)
    result, changed = stored, list[int]()
    for part, own in enumerate(samples.frames):
        pixels = change(first + part, samples.take(stored, part))
        if pixels is not None:
            result = samples.put(result, part, pixels)
            changed += own[: len(own) - samples.alpha]
    if not changed:
        return None
    if samples.keep_because:
        raise ImageError(samples.keep_because)
    if masked is not None:
        result[masked] = hidden
    no_data = _no_data(plane, block) if plane.copies else ()
    return CorrectedPage(result, samples, changed, no_data, masked)


def _no_data(plane: TiffPlane, block: TiffBlock) -> tuple[float, ...]:
    return gdal.no_data(Directory(block, plane.page.offset), plane.samples.dtype)


def _hide_masked(
    plane: TiffPlane, stored: Pixels, block: TiffBlock
) -> tuple[Mask | None, Pixels | None]:
    """Where a mask or alpha says that there is no data, and what was stored there.

    Under a mask, `stored` gets a no-data value, since a frame has no other way to carry one.
    """
    if plane.mask:
        masked = plane.mask.asarray(maxworkers=1) == 0
        hidden = stored[masked]
        stored[masked] = stand_in(_no_data(plane, block), stored.dtype)
        return masked, hidden
    if plane.samples.alpha:
        masked = stored[..., plane.samples.frames[0][-1]] == 0
        return masked, stored[masked]
    return None, None


def _scaled(frame: Frame, values: Pixels, writing: WriteOptions) -> tuple[Pixels, float]:
    if not frame.scalable:
        raise ImageError(f"a {frame.dtype} frame cannot be replaced by a {values.dtype} one")
    black = 0 if writing.subtract_black else frame.black_level or 0
    return scaled_to_fit(values, np.dtype(frame.dtype), black, frame.white_level)


def _replace(editor: TiffEditor, plane: TiffPlane, page: CorrectedPage) -> None:
    as_grey = bool(plane.samples.shades)
    editor.replace(plane.page, page.stored, plane.skip, as_grey=as_grey)
    for small in plane.copies:
        if is_overview(small, plane.page):
            editor.replace(small, remade(decode(small, plane.samples.dtype), page), as_grey=as_grey)


def _widen(editor: TiffEditor, plane: TiffPlane) -> None:
    """The pages of a stack share a dtype, so unchanged ones become float32 with the rest."""
    samples = plane.samples
    if samples.dtype.kind != "f" and not (samples.keep_because or samples.shades or samples.inks):
        _replace(editor, plane, CorrectedPage(_decode(plane).astype(np.float32), samples, ()))


def _decode(plane: TiffPlane) -> Pixels:
    return decode(plane.page, plane.samples.dtype, plane.skip)
