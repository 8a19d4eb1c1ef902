"""Zeiss's CZI, through czifile. Each tile of a mosaic is read as the camera took it."""

from collections import Counter, defaultdict
from functools import partial
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np
from czifile import CziFile
from defusedxml.ElementTree import fromstring

from vigpipe.errors import ImageError
from vigpipe.io.files.formats.acquisition import (
    STITCHED,
    Acquisition,
    Channel,
    FieldOfView,
    Slice,
    Spacing,
    number,
)
from vigpipe.io.files.formats.faults import cut_off, damaged
from vigpipe.optics.arrays import Pixels

_LIGHT_PATHS = {"I": "illumination", "H": "phase", "V": "view"}
"""Dimensions along which the shading changes, as it does between channels."""
_VIEWS = {"S": "scene", "B": "block", "R": "rotation", "M": "tile"}
_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_IMAGE = "Metadata/Information/Image"


class _SubBlock(NamedTuple):
    entry: Any
    start: defaultdict[str, int]
    """Along each dimension."""
    shape: tuple[int, ...]
    dtype: np.dtype

    def along(self, dimensions: Any) -> tuple[int, ...]:
        return tuple(self.start[each] for each in dimensions)


def acquisition(stream: BinaryIO) -> Acquisition:
    size = stream.seek(0, 2)
    stream.seek(0)
    file = CziFile(stream)
    if file.header.file_part:
        raise _in_parts()
    if max(file.header.directory_position, file.header.metadata_position) + 32 > size:
        raise cut_off("CZI")
    text = file.metadata() or "<ImageDocument/>"
    root, blocks = fromstring(text), list(filter(None, map(_sub_block, file.subblock_directory)))

    # Tiles need not be numbered. Nor need all channels have one size and type, as an array's do.
    views, seen = defaultdict(list), Counter[tuple[int, ...]]()
    for block in blocks:
        place = block.along([*_VIEWS, *_LIGHT_PATHS, *"CTZ"])
        views[*block.along(_VIEWS), seen[place], block.shape, block.dtype.name].append(block)
        seen[place] += 1
    varying = {
        name for name in (*_VIEWS, *_LIGHT_PATHS) if len({b.start[name] for b in blocks}) > 1
    }
    sizes = defaultdict(set)
    for block in blocks:
        sizes[block.along("SBC")].add(block.shape)

    slices = []
    first_t, first_z = (min((block.start[name] for block in blocks), default=0) for name in "TZ")
    for key in sorted(views):
        own = views[key]
        paths = sorted({block.along(["C", *_LIGHT_PATHS]) for block in own})
        channels = [_channel(root, path, varying) for path in paths]
        # A camera's tiles are all one size. Those that a large image is stored in are not.
        field = _field(root, own[0], channels, varying, len(sizes[own[0].along("SBC")]) > 1)
        for block in sorted(own, key=lambda block: block.along("TZC")):
            t, z = block.start["T"] - first_t, block.start["Z"] - first_z
            channel = paths.index(block.along(["C", *_LIGHT_PATHS]))
            slices.append(Slice(field, t, z, channel, partial(_decode, block)))
    return Acquisition(slices, "metadata.xml", lambda: text)


def _in_parts() -> ImageError:
    return ImageError("a CZI in several parts is not supported; save it as one file in ZEN")


def _sub_block(entry: Any) -> _SubBlock | None:
    """None for a level of the pyramid."""
    if entry.file_part:
        raise _in_parts()
    dimensions = {each.dimension: each for each in entry.dimension_entries}
    y, x = dimensions.pop("Y"), dimensions.pop("X")
    if y.stored_size < y.size or x.stored_size < x.size:
        return None
    if "F" in entry.dtype or any(each.size > 1 for each in dimensions.values()):
        raise ImageError("a CZI of complex values or of line scans is not supported")
    pixel = np.dtype(entry.dtype)
    start = defaultdict(int, {each.dimension: each.start for each in entry.dimension_entries})
    shape = y.stored_size, x.stored_size, *[3] * bool(pixel.shape)
    return _SubBlock(entry, start, shape, pixel.base)


def _channel(root: Element, path: tuple[int, ...], varying: set[str]) -> Channel:
    def element(parent: str) -> Element:
        found = root.findall(f"{parent}/Channels/Channel")
        return found[path[0]] if 0 <= path[0] < len(found) else Element("Channel")

    own, shown = element(f"{_IMAGE}/Dimensions"), element("Metadata/DisplaySetting")
    others = zip(_LIGHT_PATHS.items(), path[1:], strict=True)
    words = [f"{word} {index + 1}" for (name, word), index in others if name in varying]
    name = " ".join([own.get("Name") or shown.get("Name") or "", *words]).strip()
    colour = own.findtext("Color") or shown.findtext("Color") or ""
    return Channel(name, colour[-6:], number(own.findtext("ExposureTime")) / 1e9)


def _field(
    root: Element, block: _SubBlock, channels: list[Channel], varying: set[str], is_stitched: bool
) -> FieldOfView:
    def micrometres(axis: str) -> float:
        return number(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value")) * 1e6

    words = {name: f"{word} {block.start[name] + 1}" for name, word in _VIEWS.items()}
    scene = root.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{block.start['S']}']")
    if scene is not None:
        words["S"] = scene.get("Name") or words["S"]
    interval = number(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    spacing = Spacing(interval, *map(micrometres, "ZYX"))
    objective = root.find("Metadata/Information/Instrument/Objectives/Objective")
    return FieldOfView(
        ", ".join(word for name, word in words.items() if name in varying) or words["S"],
        block.shape,
        block.dtype,
        channels,
        spacing,
        (block.start["Y"] * (spacing.y or 1), block.start["X"] * (spacing.x or 1)),
        bits=int(number(root.findtext(f"{_IMAGE}/ComponentBitCount"))),
        objective="" if objective is None else objective.get("Name", ""),
        zoom=number(root.findtext(f"{_IMAGE}/Dimensions/Channels/Channel/LaserScanInfo/ZoomX")),
        keep_because=STITCHED if is_stitched else "",
    )


def _decode(block: _SubBlock) -> Pixels:
    """czifile's releases for Python 3.11 cannot decompress all that ZEN writes."""
    data, compression = block.entry.data_segment().data(raw=True), block.entry.compression
    if compression in (_JPEG, _JPEG_XR):
        decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
        pixels = decode(data)
        return pixels[..., :3] if pixels.ndim == 3 else pixels
    values = np.frombuffer(_decompressed(data, compression), block.dtype)
    samples = np.dtype(block.entry.dtype).shape
    count = int(np.prod((*block.shape[:2], *samples)))
    if len(values) < count:
        raise damaged("CZI", "a plane has fewer pixels than its size needs")
    pixels = values[:count].reshape(*block.shape[:2], *samples)
    return pixels[..., 2::-1] if samples else pixels  # stored as blue, green and red


def _decompressed(data: bytes, compression: int) -> bytes:
    if compression == _NONE:
        return data
    if compression == _LZW:
        return bytes(imagecodecs.lzw_decode(data))
    if compression == _ZSTD:
        return bytes(imagecodecs.zstd_decode(data))
    if compression != _ZSTD_WITH_HEADER:
        raise ImageError(f"the CZI compression {compression} is not supported")
    # The header gives its own length, and whether all low bytes come before all high ones.
    plain = imagecodecs.zstd_decode(data[data[0] :])
    is_split = data[0] == 3 and data[2] & 1
    return np.frombuffer(plain, "u1").reshape(2 if is_split else 1, -1).T.tobytes()
