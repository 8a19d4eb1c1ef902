"""Camera RAW and DNG, developed by LibRaw to linear 16-bit RGB."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

import rawpy
from threadpoolctl import threadpool_limits

from vigpipe.errors import ImageError
from vigpipe.images.formats import REDUCED_SIDE
from vigpipe.images.formats.developed import find_tags, write_tiff
from vigpipe.images.frames import Frame
from vigpipe.images.protocols import Change
from vigpipe.images.tags import xmp
from vigpipe.images.tags.calibration import corrected_packet
from vigpipe.images.tags.camera import Metadata, described
from vigpipe.images.tags.ifd import XMP
from vigpipe.optics.arrays import Pixels


def describe(stream: BinaryIO) -> list[Frame]:
    def whole_file() -> bytes:
        stream.seek(0)
        return stream.read()

    with _opened(stream) as raw:
        shape = _shape(raw)
    tags = find_tags(stream)
    metadata = Metadata(tags.main, tags.main.data(XMP), image=whole_file, exif=tags.exif)
    frame = described(metadata, shape, "uint16", raw=True)
    return [replace(frame, transfer="linear", black_level=None)]


def read(stream: BinaryIO, indices: Sequence[int], reduced: bool) -> Iterator[Pixels]:
    for _ in indices:
        yield _develop(stream, reduced)


def rewrite(stream: BinaryIO, target: BinaryIO, change: Change) -> bool:
    pixels, tags = _develop(stream, reduced=False), find_tags(stream)
    packet = xmp.with_mark(xmp.as_utf8(tags.main.data(XMP)).rstrip(b"\0"), "Developed")
    if (changed := change(0, pixels)) is not None:
        pixels, packet = changed, corrected_packet(packet)
    write_tiff(target, pixels, tags, packet)
    return True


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


def _develop(stream: BinaryIO, reduced: bool) -> Pixels:
    """Nothing adapts to the scene, so that the frames of one camera stay comparable."""
    with _opened(stream) as raw, threadpool_limits(1, "openmp"):
        shape = _shape(raw)
        halved = reduced and max(shape) >= 2 * REDUCED_SIDE
        pixels = raw.postprocess(
            half_size=halved,
            use_camera_wb=True,
            no_auto_bright=True,
            adjust_maximum_thr=0,
            gamma=(1, 1),
            output_bps=16,
            user_flip=0,
        )
    if not halved and pixels.shape[:2] != shape[:2]:
        raise ImageError("the diagonal pixel layout of this camera's sensor is not supported")
    return pixels.reshape(pixels.shape[:2]) if len(shape) == 2 else pixels
