"""What microscopes' software writes into a TIFF page: its channel and its objective."""

import re
from html import unescape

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
_MOST_BYTES = 1 << 16


def is_microscopy(page: Directory) -> bool:
    return any(code in page for code in _OWN_TAGS) or bool(_SIGNS.search(_text(page)))


def channel(page: Directory) -> str:
    text = _text(page)
    index = re.search(rb'"ChannelIndex": ?"?(\d{1,4})', text)
    return _first(_CHANNELS, text) or (f"channel {int(index[1]) + 1}" if index else "")


def objective(page: Directory) -> str:
    return _first(_OBJECTIVES, _text(page))


def _text(page: Directory) -> bytes:
    return page.data(DESCRIPTION, _MOST_BYTES) + page.data(MICRO_MANAGER, _MOST_BYTES)


def _first(patterns: tuple[bytes, ...], text: bytes) -> str:
    for pattern in patterns:
        if found := re.search(pattern, text):
            return unescape(found[1].decode(errors="replace")).strip()
    return ""
