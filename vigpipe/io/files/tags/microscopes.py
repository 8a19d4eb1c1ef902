"""What microscopes' software writes into a TIFF page: its channel, objective and readout."""

import re
from collections import defaultdict
from html import unescape
from typing import Any

from vigpipe.io.files.tags.ifd import Directory

DESCRIPTION, MICRO_MANAGER = 270, 51123
_OWN_TAGS = (33628, 34412, 34680, 34682, 65330, MICRO_MANAGER)
"""Those of MetaMorph, Zeiss LSM, FEI and NIS-Elements."""
_SIGNS = re.compile(rb"<(\w+:)?OME\b|^ImageJ=|<MetaData>|PerkinElmer-QPI|^Aperio|SI\.VERSION")
_CHANNELS = (
    rb'id="_IllumSetting_"[^<>]*?value="([^"]+)"',  # MetaMorph and MetaXpress
    rb'"Channel": ?"(?!Default")([^"]+)"',  # Micro-Manager
    rb"(?s)^.{,200}PerkinElmer-QPI.*?<Name>([^<]+)</Name>",
)
_OBJECTIVES = (rb'id="_MagSetting_"[^<>]*?value="([^"]+)"', rb'"Objective-Label": ?"([^"]+)"')
_MILLISECONDS = (
    rb'"Exposure[-_]ms": ?"?(\d+\.?\d*)',  # Micro-Manager
    rb'(?:Exposure: |id="Exposure Time"[^<>]*?value=")(\d+\.?\d*) ?ms',  # MetaMorph
)
_BINNINGS = (
    rb'"Binning": ?"?([1-9]\d?)',
    rb'id="camera-binning-x"[^<>]*?value="([1-9]\d?)"',
    rb'DetectorSettings\b[^<>]*?Binning="([1-9]\d?)x',  # OME
)
_ROI = re.compile(rb'"ROI": ?["\[] ?(\d{1,6})[-, ]+(\d{1,6})[-, ]+(\d{1,6})[-, ]+(\d{1,6})')
_CHIP_OFFSET = re.compile(rb'id="camera-chip-offset-[xy]"[^<>]*?value="(\d{1,6})')
_OME_PLANE = re.compile(r"<(?:\w+:)?Plane\b([^>]*)>")
_OME_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "μs": 1e-6, "min": 60}
_MOST_BYTES = 1 << 16


def is_microscopy(page: Directory) -> bool:
    return any(code in page for code in _OWN_TAGS) or bool(_SIGNS.search(_text(page)))


def channel(page: Directory) -> str:
    text = _text(page)
    index = re.search(rb'"ChannelIndex": ?"?(\d{1,4})', text)
    return _first(_CHANNELS, text) or (f"channel {int(index[1]) + 1}" if index else "")


def objective(page: Directory) -> str:
    return _first(_OBJECTIVES, _text(page))


def exposure(page: Directory) -> float:
    """In seconds. Zero if unknown."""
    return float(f"{float(_first(_MILLISECONDS, _text(page)) or 0) / 1000:.4g}")


def ome_exposures(description: str) -> dict[int, float]:
    """In seconds, for each channel whose planes all have the same."""
    found = defaultdict(set)
    for plane in _OME_PLANE.findall(description):
        stated = dict(re.findall(r"""(\w+)=["']([^"']*)""", plane))
        unit = _OME_SECONDS.get(unescape(stated.get("ExposureTimeUnit", "s")), 0)
        time, channel = stated.get("ExposureTime", ""), stated.get("TheC", "0")
        if re.fullmatch(r"\d+\.?\d*([eE]-\d+)?", time) and channel.isdecimal():
            found[int(channel)].add(float(f"{float(time) * unit:.4g}"))
    return {channel: times.pop() for channel, times in found.items() if len(times) == 1}


def readout(page: Directory, shape: tuple[int, ...]) -> dict[str, Any]:
    """The tags `binning` and `region`."""
    text, region = _text(page), ""
    binning = int(_first(_BINNINGS, text) or 0)
    if found := _ROI.search(text):  # Micro-Manager counts binned pixels
        left, top, width, height = map(int, found.groups())
        if (height, width) == shape[:2]:  # or else it was cropped since
            region = f"{left * (binning or 1)} {top * (binning or 1)}"
    elif len(offsets := _CHIP_OFFSET.findall(text)) == 2:
        region = "{} {}".format(*map(int, offsets))
    return {"binning": float(binning), "region": region}


def _text(page: Directory) -> bytes:
    return page.data(DESCRIPTION, _MOST_BYTES) + page.data(MICRO_MANAGER, _MOST_BYTES)


def _first(patterns: tuple[bytes, ...], text: bytes) -> str:
    for pattern in patterns:
        if found := re.search(pattern, text):
            return unescape(found[1].decode(errors="replace")).strip()
    return ""
