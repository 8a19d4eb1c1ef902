"""Camera RAW and DNG, developed by LibRaw to linear 16-bit RGB.

A lens shades the sensor's own colours, so those are what is measured and multiplied. The colour
matrix, which mixes them, comes last.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import rawpy
from threadpoolctl import threadpool_limits

from vigpipe.errors import ImageError
from vigpipe.io.files.formats import sensor_colour
from vigpipe.io.files.formats.codec import REDUCED_SIDE
from vigpipe.io.files.formats.developed import find_tags, write_tiff
from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.formats.scaling import scaled_to_fit
from vigpipe.io.files.tags import c2pa, icc, opcodes, xmp
from vigpipe.io.files.tags.calibration import with_scale_mark
from vigpipe.io.files.tags.camera import Metadata, described
from vigpipe.io.files.tags.ifd import XMP
from vigpipe.io.frames import Frame
from vigpipe.io.protocols import Change
from vigpipe.optics.arrays import Floats, Pixels

WHITE = 65535.0
"""The level at which the first channel saturates. After white balance the others reach higher."""
_UINT16 = np.dtype("uint16")


def describe(stream: BinaryIO) -> list[Frame]:
    with _opened(stream) as raw:
        shape = _shape(raw)
    blocks = metadata(stream)
    frame = described(blocks, shape, "uint16", raw=True, signed=c2pa.TIFF_TAG in blocks.main)
    tags = replace(
        frame.tags, factory=frame.tags.factory or opcodes.shading_json(blocks.main, shape)
    )
    return [replace(frame, tags=tags, transfer="linear", black_level=None, white_level=WHITE)]


def metadata(stream: BinaryIO) -> Metadata:
    def whole_file() -> bytes:
        stream.seek(0)
        return stream.read()

    tags = find_tags(stream)
    return Metadata(tags.main, tags.main.data(XMP), image=whole_file, exif=tags.exif)


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    """In the sensor's colours, cut off at `WHITE`."""
    for _ in indices:
        with _opened(stream) as raw:
            pixels = _demosaic(raw, rawpy.HighlightMode.Clip, reduced=reduced)
        yield pixels


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change, writing: WriteOptions) -> bool:
    tags = find_tags(stream)
    pixels, is_changed = _develop(stream, change)
    packet = xmp.with_mark(xmp.as_utf8(tags.main.data(XMP)).rstrip(b"\0"), "Developed")
    packet = writing.packet(packet) if is_changed else c2pa.without_link(packet)
    if not writing.as_float:
        pixels, scale = scaled_to_fit(pixels, _UINT16)
        packet = with_scale_mark(packet, scale)
    write_tiff(target, pixels, tags, packet, icc.linear_profile(grey=pixels.ndim == 2))
    return True


def for_an_array(stream: BinaryIO, change: Change, writing: WriteOptions) -> Pixels:
    """An unchanged frame is cut off at `WHITE`, so that a later run can tell where it is blown."""
    pixels, is_changed = _develop(stream, change)
    if writing.as_float:
        return pixels
    return scaled_to_fit(pixels if is_changed else np.minimum(pixels, WHITE), _UINT16)[0]


def _develop(stream: BinaryIO, change: Change) -> tuple[Floats, bool]:
    """Linear sRGB as float32, with highlights above `WHITE`, and whether `change` changed it."""
    with _opened(stream) as raw:
        pixels, matrix = _with_highlights(raw), _matrix(raw)
    changed = change(0, pixels)
    pixels = pixels if changed is None else changed
    if matrix is not None:
        sensor_colour.apply_matrix(pixels, matrix)
    return pixels, changed is not None


@contextmanager
def _opened(stream: BinaryIO) -> Iterator[rawpy.RawPy]:
    stream.seek(0)
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(stream)
            yield raw
    except rawpy.LibRawFileUnsupportedError:
        raise ImageError(
            "the RAW file is damaged, or of a kind that LibRaw does not know"
        ) from None
    except (rawpy.LibRawIOError, rawpy.LibRawDataError):
        raise ImageError("the RAW file is cut off or damaged") from None


def _shape(raw: rawpy.RawPy) -> tuple[int, ...]:
    sizes = raw.sizes
    height = int(sizes.height / min(sizes.pixel_aspect, 1) + 0.5)
    width = int(sizes.width * max(sizes.pixel_aspect, 1) + 0.5)
    return (height, width) if raw.num_colors == 1 else (height, width, 3)


def _with_highlights(raw: rawpy.RawPy) -> Floats:
    if raw.num_colors != 3:
        return _demosaic(raw, rawpy.HighlightMode.Clip).astype(np.float32)
    # In this mode LibRaw darkens the frame until the most amplified channel just fits.
    pixels = _demosaic(raw, rawpy.HighlightMode.Ignore).astype(np.float32)
    balance = np.array(raw.auto_whitebalance)[:3]  # the factors that it used, the camera's
    headroom = balance / balance.min()
    pixels *= np.float32(headroom.max())
    sensor_colour.neutralise_blown(pixels, WHITE * headroom)
    return pixels


def _matrix(raw: rawpy.RawPy) -> Floats | None:
    """None if there is none, or if LibRaw has applied it, as to a sensor of four colours."""
    if raw.num_colors != 3:
        return None
    from_table, from_file = raw.rgb_xyz_matrix[:3], raw.color_matrix[:, :3]
    if from_table.any():
        return sensor_colour.matrix_to_srgb(from_table)
    return from_file if from_file.any() else None


def _demosaic(raw: rawpy.RawPy, highlights: rawpy.HighlightMode, reduced: bool = False) -> Pixels:
    """Nothing adapts to the scene, so that the frames of one camera stay comparable."""
    shape = _shape(raw)
    halved = reduced and max(shape) >= 2 * REDUCED_SIDE
    with threadpool_limits(1, "openmp"):
        pixels = raw.postprocess(
            half_size=halved,
            use_camera_wb=True,
            no_auto_bright=True,
            adjust_maximum_thr=0,
            highlight_mode=highlights,
            output_color=rawpy.ColorSpace.raw if raw.num_colors == 3 else rawpy.ColorSpace.sRGB,
            gamma=(1, 1),
            output_bps=16,
            user_flip=0,
        )
    if not halved and pixels.shape[:2] != shape[:2]:
        raise ImageError("the diagonal pixel layout of this camera's sensor is not supported")
    return pixels.reshape(pixels.shape[:2]) if len(shape) == 2 else pixels
