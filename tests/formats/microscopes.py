"""Small CZI, LIF and ND2 files, packed as their makers' software does."""

import struct

import imagecodecs
import numpy as np

CZI_XML = """<ImageDocument><Metadata><Information>
<Image><ComponentBitCount>14</ComponentBitCount><Dimensions>
<Channels>
<Channel Name="DAPI"><Color>#FF0000FF</Color><ExposureTime>20000000</ExposureTime></Channel>
<Channel Name="EGFP"/>
</Channels>
<S><Scenes><Scene Index="0" Name="A1"/><Scene Index="1" Name="B2"/></Scenes></S>
</Dimensions></Image>
<Instrument><Objectives><Objective Name="Plan 20x"/></Objectives></Instrument>
</Information><Scaling><Items>
<Distance Id="X"><Value>5e-7</Value></Distance><Distance Id="Y"><Value>5e-7</Value></Distance>
</Items></Scaling></Metadata></ImageDocument>"""


def czi(planes, compression=0):
    """From (pixels, starts by dimension). A start `level` makes it a reduced copy."""

    def segment(name, body):
        body += bytes(-len(body) % 32)
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = b"", b""
    for pixels, starts in planes:
        starts, data = {"X": 0, "Y": 0, "C": 0} | starts, _czi_data(pixels, compression)
        level, sizes = starts.pop("level", 1), dict(zip("YX", pixels.shape, strict=False))
        kind = {"u1": 0, "u2": 1, "f4": 2}[pixels.dtype.str[1:]] + 3 * (pixels.ndim == 3)
        place = 544 + len(content)
        entry = struct.pack("<2siqii6xi", b"DV", kind, place, 0, compression, len(starts))
        for name, start in starts.items():
            size = sizes.get(name, 1)
            covered = size * level if name in sizes else 1
            entry += struct.pack("<4siifi", name.encode(), start, covered, 0, size)
        head = struct.pack("<iiq", 0, 0, len(data)) + entry
        content += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + data)
        entries += entry
    text = CZI_XML.encode()
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(text)) + text)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(planes)) + entries)
    end = 544 + len(content)
    header = struct.pack("<ii40xiqq", 1, 0, 0, end + len(metadata), end).ljust(512, b"\0")
    return segment(b"ZISRAWFILE", header) + content + metadata + directory


def _czi_data(pixels, compression):
    if compression == 4:
        return imagecodecs.jpegxr_encode(pixels)
    data = (pixels[..., ::-1] if pixels.ndim == 3 else pixels).tobytes()
    if compression == 6:
        return b"\3\1\1" + imagecodecs.zstd_encode(data[::2] + data[1::2])
    return imagecodecs.zstd_encode(data) if compression == 5 else data


def lif_image(name, pixels, axes, tables=("Green", "Red"), attachments=""):
    """`axes` names those of `pixels`, from X, Y, Z, T, M for tiles, C, and S for BGR samples."""
    bits = 12 if pixels.itemsize == 2 else 8
    sizes = dict(zip(axes, pixels.shape, strict=True))
    strides = dict(zip(axes, pixels.strides, strict=True))
    step = strides.get("C") or strides.get("S", 0)
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - n if "S" in axes else 0}" '
        f'Resolution="{bits}" LUTName="{tables[n % len(tables)]}" BytesInc="{n * step}" '
        'NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" IsLUTInverted="0" BitInc="0"/>'
        for n in range(sizes.get("C") or sizes.get("S", 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{sizes[axis]}" Origin="0" '
        f'Length="{(sizes[axis] - 1) * (2 if axis == "T" else 5e-7)}" BitInc="0" '
        f'Unit="{"s" if axis == "T" else "m"}" BytesInc="{strides[axis]}"/>'
        for axis, code in {"X": 1, "Y": 2, "Z": 3, "T": 4, "M": 10}.items()
        if axis in axes
    )
    description = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    image = f"<Image><ImageDescription>{description}</ImageDescription>{attachments}</Image>"
    # A view stands for rows that are padded.
    stored = pixels if pixels.flags.c_contiguous else pixels.base
    return name, image, stored.tobytes()


def lif(*images):
    elements, blocks = "", b""
    for number, (name, image, data) in enumerate(images):
        key = f"MemBlock_{number}"
        memory = f'<Memory Size="{len(data)}" MemoryBlockID="{key}"/>'
        elements += f'<Element Name="{name}"><Data>{image}</Data>{memory}</Element>'
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(key), 42, len(data), 42, len(key))
        blocks += key.encode("utf-16-le") + data
    text = f'<Element Name="project"><Children>{elements}</Children></Element>'
    text = f'<LMSDataContainerHeader Version="2">{text}</LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(text), 42, len(text))
    return head + text.encode("utf-16-le") + blocks


def nd2(pixels, names=("DAPI", "GFP"), frames=None, planned_times=None):
    """From (time, position, y, x, component) pixels. `frames` stops the acquisition early."""
    times, positions, height, width, components = pixels.shape
    frames = frames or times * positions
    attributes = {
        **{"uiWidth": width, "uiHeight": height, "uiComp": components, "uiSequenceCount": frames},
        **{"uiWidthBytes": pixels.strides[2], "uiBpcInMemory": 8 * pixels.itemsize},
        **{"uiBpcSignificant": 12, "ePixelType": 1, "eCompression": 2, "dCompressionParam": 0.0},
        **{"uiTileWidth": width, "uiTileHeight": height, "uiVirtualComponents": components},
    }
    points = {
        f"i{n:010}": {"dPosX": 100.0 * n, "dPosY": 0.0, "dPosZ": 0.0, "dPosName": f"site {n}"}
        for n in range(positions)
    }
    stage = {"eType": 2, "uLoopPars": {"uiCount": positions, "Points": points, "bUseZ": 1}}
    timing = {"uiCount": planned_times or times, "dStart": 0.0, "dPeriod": 2000.0, "dDuration": 0.0}
    timing |= {"dAvgPeriodDiff": 0.0, "dMaxPeriodDiff": 0.0, "dMinPeriodDiff": 0.0}
    loops = {"eType": 1, "uLoopPars": timing, "ppNextLevelEx": {"i0000000000": stage}}
    planes = {
        f"a{n}": {"sDescription": name, "uiCompCount": components // len(names), "uiColor": 255}
        | {"pFluorescentProbe": {"m_sName": name}}
        for n, name in enumerate(names)
    }
    picture = {"uiCount": len(names), "uiCompCount": components, "sPlaneNew": planes}
    picture = {"sPicturePlanes": picture, "dCalibration": 0.5, "bCalibrated": 1, "dAspect": 1.0}
    starts = 2000.0 * (np.arange(frames) // positions)
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": _variant("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"CustomData|AcqTimesCache!": starts.tobytes(),
    }
    for index, frame in enumerate(pixels.reshape(-1, height, width, components)[:frames]):
        chunks[b"ImageDataSeq|%d!" % index] = bytes(8) + frame.tobytes()

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    return content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32)


def _variant(name, value):
    """ND2's encoding of nested values."""
    kind = {int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + sizes + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack("<I" if kind == 3 else "<d", value)
