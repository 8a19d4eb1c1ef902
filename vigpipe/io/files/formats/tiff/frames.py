"""What a TIFF's tags say of each of its frames."""

import re
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from tifffile import TiffFile

from vigpipe.io import meaning
from vigpipe.io.files.formats.tiff.stacks import TiffPlane, bands
from vigpipe.io.files.tags import c2pa, gdal, microscopes
from vigpipe.io.files.tags.calibration import has_scale
from vigpipe.io.files.tags.camera import MAKE, Metadata, described
from vigpipe.io.files.tags.ifd import EXIF, ICC, XMP, Directory, TiffBlock
from vigpipe.io.frames import Frame

_MAX_SAMPLE, _WHITE_LEVEL = 281, 50717
_OWN_TAGS = (MAKE, EXIF, XMP, ICC, _MAX_SAMPLE, gdal.NO_DATA)
"""A page with none of these is described by the first page's."""
_SENSOR_WHITES = {2**bits - 1 for bits in range(10, 16)}
_STATED_BITS = re.compile(rb'(?:SignificantBits="|"BitDepth": ?"?)(\d\d)\b')


def frames_of(
    stream: BinaryIO, tiff: TiffFile, found: list[TiffPlane], signed: bool
) -> list[Frame]:
    block, frames = TiffBlock.of_stream(stream), []
    first = block.first()
    text = found[0].page.description.encode() + first.data(microscopes.MICRO_MANAGER)
    sensor_white = 2 ** int(max(_STATED_BITS.findall(text), default=0)) - 1
    of_samples = gdal.bands(first)
    known: dict[object, Frame] = {}
    names = bands(tiff, found, block)
    for plane, band, exposure in zip(found, names, _exposures(found, names, block), strict=True):
        page, samples = plane.page, plane.samples
        has_tags = any(code in page.tags for code in _OWN_TAGS)
        key = (
            page.offset if has_tags else 0,
            page.shape,
            page.bitspersample,
            samples,
            not plane.mask,
        )
        if key not in known:
            own = Directory(block, page.offset) if has_tags else first
            known[key] = _frame(stream, plane, own, first, sensor_white)
        for index, (sample, *_) in enumerate(samples.frames):
            is_band = known[key].colours == 1
            stated = of_samples.get(sample, gdal.Band()) if is_band else gdal.Band()
            numbered = f"band {index + 1}" if len(samples.frames) > 1 else ""
            frames.append(_as_band(known[key], band, numbered, stated, exposure))
    if signed:
        frames = [replace(frame, caveat=c2pa.CAVEAT) for frame in frames]
    if len(frames) == 1 and has_scale(first.data(XMP)) and _can_be_scaled(frames[0]):
        return [replace(frames[0], scalable=True)]
    return _with_channels(frames)


def stand_in(no_data: tuple[float, ...], dtype: np.dtype) -> float:
    """The no-data value that masked pixels are given, while their own are set aside."""
    if no_data:
        return no_data[0]
    return np.nan if dtype.kind == "f" else float(np.iinfo(dtype.name).min)


def metadata_of(stream: BinaryIO, own: Directory, first: Directory) -> Metadata:
    def whole_file() -> bytes:
        stream.seek(0)
        return stream.read()

    main = own if MAKE in own or EXIF in own else first
    packet = own.data(XMP) + (first.data(XMP) if own.offset != first.offset else b"")
    return Metadata(main, packet, own.data(ICC) or first.data(ICC), whole_file)


def _frame(
    stream: BinaryIO, plane: TiffPlane, own: Directory, first: Directory, sensor_white: int
) -> Frame:
    page, samples, blocks = plane.page, plane.samples, metadata_of(stream, own, first)
    shape, reason = samples.shape(page), samples.keep_because
    if len(shape) == 2 and samples.dtype.kind != "u" and gdal.has_heights(own):
        reason = reason or meaning.not_light(meaning.ELEVATION, "its vertical coordinate system")
    frame = described(blocks, shape, samples.dtype.name, alpha=samples.alpha, keep_because=reason)
    tags = replace(
        frame.tags,
        microscope=microscopes.is_microscopy(first),
        objective=microscopes.objective(first),
        **microscopes.readout(first, shape),
    )
    no_data = gdal.no_data(own, samples.dtype)
    if plane.mask and samples.dtype.kind != "f":
        no_data = no_data or (stand_in(no_data, samples.dtype),)
    frame = replace(frame, tags=tags, no_data=no_data)
    if samples.dtype.kind != "u":
        return frame
    # MaxSampleValue may be a mere statistic, so only the top of a bit depth counts.
    limits = [own.number(_MAX_SAMPLE), sensor_white]
    limits = [limit for limit in limits if limit in _SENSOR_WHITES]
    limits += [
        blocks.main.number(_WHITE_LEVEL),
        2**page.bitspersample - 1 if page.bitspersample > 8 else 0,
    ]
    largest = np.iinfo(samples.dtype).max
    white = min((each for each in limits if (frame.black_level or 0) < each < largest), default=0)
    return replace(frame, white_level=float(white) or None)


def _exposures(found: list[TiffPlane], names: list[str], block: TiffBlock) -> list[float]:
    """Each plane's, as a microscope's software states it."""
    offsets = [plane.page.offset for plane in found]
    of_page = {at: microscopes.exposure(Directory(block, at)) for at in set(offsets)}
    of_channel = microscopes.ome_exposures(found[0].page.description)
    of_band = {name: of_channel.get(at, 0.0) for at, name in enumerate(dict.fromkeys(names))}
    return [of_page[at] or of_band[name] for at, name in zip(offsets, names, strict=True)]


def _as_band(
    frame: Frame, channel: str, numbered: str, stated: gdal.Band, exposure: float
) -> Frame:
    name = " ".join(filter(None, (channel, stated.name or numbered))) or frame.tags.band
    return replace(
        frame,
        tags=replace(frame.tags, band=name, exposure=exposure or frame.tags.exposure),
        black_level=frame.black_level if stated.black_level is None else stated.black_level,
        keep_because=frame.keep_because or meaning.why_not_light(units=stated.units),
    )


def _with_channels(frames: list[Frame]) -> list[Frame]:
    names = dict.fromkeys(frame.tags.band for frame in frames)
    places = {name: place for place, name in enumerate(names)}
    if len(places) == 1:
        return frames
    return [replace(frame, channel=places[frame.tags.band]) for frame in frames]


def _can_be_scaled(frame: Frame) -> bool:
    """Fewer bits would lose shades by it, and a no-data value would not survive it."""
    is_linear = frame.transfer in ("", "linear")
    return frame.dtype == "uint16" and is_linear and not (frame.alpha or frame.no_data)
