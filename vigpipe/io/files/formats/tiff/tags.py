"""The tags of a corrected TIFF page that must change for its new values to be read rightly."""

import re
from typing import TypeAlias

from vigpipe.io.files.formats.options import WriteOptions
from vigpipe.io.files.tags import gdal
from vigpipe.io.files.tags.calibration import rescaled_packet, with_scale_mark
from vigpipe.io.files.tags.camera import BLACK_LEVEL
from vigpipe.io.files.tags.ifd import ASCII, BYTE, SHORT, XMP, Directory
from vigpipe.io.files.tags.microscopes import DESCRIPTION

TagValues: TypeAlias = dict[int, tuple[int, bytes] | None]
"""A type and packed values, by tag. None removes the tag."""

_BITS, _MIN_SAMPLE, _MAX_SAMPLE = 258, 280, 281
_EXTREMES = (340, 341)
"""SMinSampleValue and SMaxSampleValue."""
_OME_TYPE = re.compile(rb"""(\s(?:Pixel)?Type=["'])u?int\d+""")
_OME_BITS = re.compile(rb"""(\sSignificantBits=["'])\d+""")


def edited_tags(
    writing: WriteOptions, scale: float, old: Directory, is_first: bool, widened: bool
) -> TagValues:
    """`scale` is what the light was multiplied by to fit. `widened` is from integers to float32."""
    values: TagValues = {}
    if is_first or XMP in old:
        packet = with_scale_mark(writing.packet(old.data(XMP).rstrip(b"\0")), scale)
        factor = scale * 2.0 ** (old.number(_BITS) - 32) if widened else scale
        values[XMP] = BYTE, packet if factor == 1 else rescaled_packet(packet, factor)
    if widened and b"OME" in (description := old.data(DESCRIPTION)):
        description = _OME_BITS.sub(rb"\g<1>32", _OME_TYPE.sub(rb"\1float", description))
        values[DESCRIPTION] = ASCII, description
    if writing.subtract_black and BLACK_LEVEL in old:
        values[BLACK_LEVEL] = SHORT, bytes(2 * len(old.numbers(BLACK_LEVEL)))
    if metadata := old.data(gdal.METADATA):
        edited = gdal.without_statistics(metadata)
        edited = gdal.without_offsets(edited) if writing.subtract_black else edited
        if edited != metadata:
            values[gdal.METADATA] = ASCII, edited
    return values | dict.fromkeys(_statistics(old))


def _statistics(old: Directory) -> list[int]:
    """The tags that give the old pixels' extremes. Zero and the top of a bit depth still hold."""
    tops = [int(top) for top in old.numbers(_MAX_SAMPLE)]
    return [
        *_EXTREMES,
        *[_MIN_SAMPLE] * any(old.numbers(_MIN_SAMPLE)),
        *[_MAX_SAMPLE] * any(top & (top + 1) for top in tops),
    ]
