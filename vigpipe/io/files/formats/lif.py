"""Leica's LIF, through liffile.

Planes are read by the strides in the file's header, since liffile's own reading misses padded
rows, and images that share a name.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import BinaryIO, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from liffile import LifFile

from vigpipe.io.files.formats.acquisition import (
    LINE_SCAN,
    STITCHED,
    Acquisition,
    Channel,
    FieldOfView,
    Slice,
    Spacing,
    number,
)
from vigpipe.io.files.formats.faults import cut_off
from vigpipe.optics.arrays import Pixels

_X, _Y, _Z, _T, _TILE = 1, 2, 3, 4, 10
_WAVELENGTHS = (5, 9)
"""Of emission and of excitation. Each step is a channel."""
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}
_COLOURS |= {"cyan": "00FFFF", "magenta": "FF00FF", "yellow": "FFFF00"}
_DESCRIPTION = "Data/Image/ImageDescription"
_PHOTON_RECORDS = "Data/SingleMoleculeDetection"
_MERGED = re.compile(r"[ _]Merg(ed|ing)\d*(_|$)")


class _Dimension(NamedTuple):
    length: int = 1
    stride: int = 0
    """In bytes."""
    step: float = 0.0
    """In metres or seconds."""


class _Storage(NamedTuple):
    """Of one channel's planes."""

    dtype: np.dtype
    offsets: tuple[int, ...]
    """Of its first value, or of its first red, green and blue ones."""


def acquisition(stream: BinaryIO) -> Acquisition:
    size = stream.seek(0, 2)
    stream.seek(0)
    file, slices = LifFile(stream), list[Slice]()
    for name, element, is_derived in _images(file.xml_element.find("Element")):
        memory = element.find("Memory")
        if memory is None or not number(memory.get("Size")):
            continue
        block = file.memory_blocks.get(memory.get("MemoryBlockID", ""))
        if block is None or block.offset + block.size > size:
            raise cut_off("LIF")
        reason = "it is derived from FLIM data, and is not light" if is_derived else ""
        slices += _slices(
            stream, range(block.offset, block.offset + block.size), name, element, reason
        )
    has_records = file.xml_element.find(f".//{_PHOTON_RECORDS}") is not None
    caveat = "its FLIM or FCS photon records cannot be read, and were left out" * has_records
    return Acquisition(slices, "metadata.xml", file.xml_header, caveat)


def _images(
    parent: Element | None, path: str = "", is_derived: bool = False
) -> Iterator[tuple[str, Element, bool]]:
    if parent is None:
        return
    if parent.find(_DESCRIPTION) is not None:
        yield path or parent.get("Name", ""), parent, is_derived
    is_derived = is_derived or parent.find(_PHOTON_RECORDS) is not None
    for child in parent.findall("Children/Element"):
        yield from _images(child, f"{path}/{child.get('Name', '')}".lstrip("/"), is_derived)


def _slices(
    stream: BinaryIO, block: range, name: str, image: Element, keep_because: str
) -> Iterator[Slice]:
    dimensions = _dimensions(image)
    x = dimensions.pop(_X, _Dimension())
    if _Y not in dimensions:
        keep_because = keep_because or LINE_SCAN
    y = dimensions.pop(_Y if _Y in dimensions else min(dimensions, default=0), _Dimension())
    t, z = (dimensions.pop(code, _Dimension()) for code in (_T, _Z))
    spectral = [dimensions.pop(code) for code in _WAVELENGTHS if code in dimensions]
    tiles, origins = dimensions.pop(_TILE, _Dimension()), _tile_origins(image)
    views = list(product(_offsets(*dimensions.values()), enumerate(_offsets(tiles))))
    settings = next((each for each in image.iterfind("Data//*[@ObjectiveName]")), Element(""))
    spacing = Spacing(t.step, z.step * 1e6, y.step * 1e6, x.step * 1e6)

    def decode(layout: _Storage, start: int) -> Pixels:
        planes = []
        for offset in layout.offsets:
            stream.seek(block.start + start + offset)
            data = stream.read(extent + layout.dtype.itemsize)
            strides = y.stride, x.stride
            planes.append(np.ndarray((y.length, x.length), layout.dtype, data, strides=strides))
        return np.dstack(planes)

    extent = (y.length - 1) * y.stride + (x.length - 1) * x.stride
    described = _channels(image)
    # The channels of one array share a type.
    for dtype in dict.fromkeys(layout.dtype for _, layout, _ in described):
        own = [each for each in described if each[1].dtype == dtype]
        channels = [(*each, step) for each in own for step in _offsets(*spectral)]
        for view, (other, (tile, tile_start)) in enumerate(views, 1):
            word = "tile" if tiles.length == len(views) else "view"
            field = FieldOfView(
                f"{name}, {word} {view}" if len(views) > 1 else name,
                (y.length, x.length, *[3] * (len(own[0][1].offsets) == 3)),
                dtype,
                [channel for channel, *_ in channels],
                spacing,
                origins[tile] if tile < len(origins) and spacing.x else (0.0, 0.0),
                bits=max(bits for *_, bits in own),
                objective=" ".join(settings.get("ObjectiveName", "").split()),
                zoom=number(settings.get("Zoom")),
                keep_because=keep_because or (STITCHED if _MERGED.search(name) else ""),
            )
            for time, depth, channel in np.ndindex(t.length, z.length, len(channels)):
                _, layout, _, step = channels[channel]
                start = other + tile_start + time * t.stride + depth * z.stride + step
                # An acquisition that was stopped early has fewer planes than it planned.
                if start + max(layout.offsets) + extent < len(block):
                    yield Slice(field, time, depth, channel, partial(decode, layout, start))


def _dimensions(image: Element) -> dict[int, _Dimension]:
    found = {}
    for each in image.findall(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        length = int(each.attrib["NumberOfElements"])
        span = abs(number(each.get("Length"))) if each.get("Unit") in ("m", "s") else 0
        step = span / (length - 1) if length > 1 else 0
        found[int(each.attrib["DimID"])] = _Dimension(length, int(each.attrib["BytesInc"]), step)
    return found


def _offsets(*dimensions: _Dimension) -> list[int]:
    steps = ([index * each.stride for index in range(each.length)] for each in dimensions)
    return list(map(sum, product(*steps)))


def _channels(image: Element) -> list[tuple[Channel, _Storage, int]]:
    """With the bits that each uses. A colour camera's three are one."""
    described = image.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    cameras = image.findall("Data//ATLCameraSettingDefinition/*/WideFieldChannelInfo")
    if len(cameras) != len(described):
        cameras = [Element("")] * len(described)
    found = []
    for each, camera in zip(described, cameras, strict=True):
        bits, table = int(each.attrib["Resolution"]), each.get("LUTName", "")
        size = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
        dtype = np.dtype(f"<{'f' if each.get('DataType') == '1' else 'u'}{size}")
        dye = each.findtext("ChannelProperty[Key='DyeName']/Value", "").rpartition("Leica/")[2]
        name = dye or camera.get("UserDefName") or camera.get("FluoCubeName") or table
        channel = Channel(name, _COLOURS.get(table.lower(), ""), number(camera.get("ExposureTime")))
        found.append((channel, _Storage(dtype, (int(each.attrib["BytesInc"]),)), bits))
    tags = [each.get("ChannelTag") for each in described]
    threes = [tags[at : at + 3] for at in range(0, len(tags), 3)]
    if not all(set(each) == {"1", "2", "3"} for each in threes):
        return found
    pictures = []
    for at, three in zip(range(0, len(tags), 3), threes, strict=True):
        offsets = tuple(found[at + three.index(tag)][1].offsets[0] for tag in "123")
        pictures.append((Channel(), _Storage(found[at][1].dtype, offsets), found[at][2]))
    return pictures


def _tile_origins(image: Element) -> list[tuple[float, float]]:
    """(y, x) in micrometres, along the image's axes, which need not be the stage's."""
    scan = image.find("Data/Image/Attachment[@Name='TileScanInfo']")
    if scan is None:
        return []
    origins = [
        [
            number(tile.get(f"Pos{axis}")) * (-1e6 if scan.get(f"Flip{axis}") == "1" else 1e6)
            for axis in "YX"
        ]
        for tile in scan.findall("Tile")
    ]
    return [(x, y) if scan.get("SwapXY") == "1" else (y, x) for y, x in origins]
