"""What GDAL writes into a TIFF of its bands: no-data values, names, units and offsets."""

import re
from dataclasses import dataclass
from html import unescape
from math import isfinite, isnan, nan

import numpy as np

from vigpipe.io.files.tags.ifd import Directory

METADATA, NO_DATA, GEO_KEYS = 42112, 42113, 34735
_VERTICAL_SYSTEM = 4096
_ITEM = re.compile(r"<Item\b([^<>]*)>([^<>]*)</Item>")
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*["']([^"']*)""")
_OFFSET = re.compile(rb"""(<Item\b[^<>]*role\s*=\s*["']offset["'][^<>]*>)[^<>]*""", re.IGNORECASE)
_OF_OLD_PIXELS = re.compile(
    rb"""[ \t]*<Item\b[^<>]*\bname\s*=\s*["']"""
    rb"(STATISTICS_|(\w+#)?actual_range|COMPRESSION_REVERSIBILITY|MAX_Z_ERROR|(WEBP|JXL)_)"
    rb"[^<>]*(/>|>[^<>]*</Item>)\n?"
)
"""Statistics, netCDF's range of values, and the settings of codecs that become Deflate."""


@dataclass(frozen=True, slots=True)
class Band:
    name: str = ""
    units: str = ""
    black_level: float | None = None
    """The stored value for which `value × scale + offset` is zero."""


def bands(directory: Directory) -> dict[int, Band]:
    """By the number of the sample, from 0."""
    roles: dict[int, dict[str, str]] = {}
    for attributes, text in _items(directory):
        if attributes.get("sample", "").isdecimal():
            role = attributes.get("role") or attributes.get("name", "")
            roles.setdefault(int(attributes["sample"]), {})[role.lower()] = text
    return {sample: _band(items) for sample, items in roles.items()}


def no_data(directory: Directory, dtype: np.dtype) -> tuple[float, ...]:
    """As the dtype holds them. GDAL too ignores a value that no pixel can have."""
    texts = [directory.text(NO_DATA)]
    texts += [text for names, text in _items(directory) if names.get("name") == "NODATA_VALUES"]
    values = [value for value in map(_number, " ".join(texts).split()) if not isnan(value)]
    if dtype.kind == "f":
        # The lowest float32 is often written with too few digits, which puts it out of range.
        largest = float(np.finfo(dtype).max)
        near = (np.sign(v) * largest if abs(abs(v) / largest - 1) < 1e-5 else v for v in values)
        return tuple(sorted({float(dtype.type(v)) for v in near if abs(v) <= largest}))
    limits = np.iinfo(dtype.name)
    return tuple(sorted({v for v in values if limits.min <= v <= limits.max and v.is_integer()}))


def has_heights(directory: Directory) -> bool:
    """Whether its GeoTIFF keys name a vertical coordinate system, as an elevation model's do."""
    return _VERTICAL_SYSTEM in directory.numbers(GEO_KEYS, 256)[4::4]


def without_statistics(metadata: bytes) -> bytes:
    """GDAL computes them again when they are asked for."""
    return _OF_OLD_PIXELS.sub(b"", metadata)


def without_offsets(metadata: bytes) -> bytes:
    return _OFFSET.sub(rb"\g<1>0", metadata)


def _items(directory: Directory) -> list[tuple[dict[str, str], str]]:
    found = _ITEM.findall(directory.data(METADATA).decode(errors="replace"))
    return [(dict(_ATTRIBUTE.findall(tag)), unescape(text).strip()) for tag, text in found]


def _band(items: dict[str, str]) -> Band:
    scale, offset = _number(items.get("scale", "1")), _number(items.get("offset", "0"))
    black = -offset / scale if offset and scale > 0 else nan
    units = items.get("unittype") or items.get("units", "")
    return Band(items.get("description", ""), units, black if isfinite(black) else None)


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))  # old versions wrote in the user's locale
    except ValueError:
        return nan
