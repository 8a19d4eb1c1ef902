"""What an array's stored numbers mean, by the CF conventions as xarray follows them."""

import re
import struct
from base64 import b64decode, b64encode
from dataclasses import dataclass
from functools import lru_cache
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from vigpipe.io.meaning import LABELS, not_light, why_not_light
from vigpipe.io.zarr.documents import Json
from vigpipe.io.zarr.header import Header
from vigpipe.optics.arrays import Pixels
from vigpipe.optics.transfer import NO_DATA_ATTRIBUTES

_CALIBRATIONS = re.compile(r"(flats?|darks?|bias)([ _-]?frames?)?|flat[ _-]?fields?", re.IGNORECASE)
_LIMITS = ("valid_min", "valid_max", "valid_range")


@dataclass(frozen=True)
class Values:
    stored_dtype: np.dtype[Any]
    dtype: np.dtype[Any]
    """Differs in sign from the stored one if `_Unsigned` says so."""
    no_data: tuple[float, ...]
    low: float
    high: float
    """Values beyond these two are no data too."""

    @property
    def is_bounded(self) -> bool:
        return isfinite(self.low) or isfinite(self.high)

    @property
    def stand_in(self) -> float:
        """The one value that all those beyond the limits are shown to the stages as."""
        if self.dtype.kind == "f":
            return nan
        limits = np.iinfo(self.dtype)
        return limits.max if self.high < limits.max else limits.min

    def masked(self, pixels: Pixels) -> Pixels:
        """A copy in which invalid values are no data, if there can be any."""
        if not self.is_bounded:
            return pixels
        return np.where(self._is_invalid(pixels), self.dtype.type(self.stand_in), pixels)

    def unmasked(self, corrected: Pixels, original: Pixels) -> Pixels:
        """Invalid values are put back, and no others become invalid."""
        if not self.is_bounded:
            return corrected
        kept = self._is_invalid(original) | np.isin(original, self.no_data)
        valid = np.clip(corrected, self.low, self.high).astype(corrected.dtype)
        return np.where(kept, original.astype(corrected.dtype), valid)

    def number(self, stored: Any) -> Any:
        """An attribute's value as the pixels have it. Writers state it with either sign."""
        if self.dtype == self.stored_dtype:
            return stored
        return np.array(int(stored)).astype(self.dtype).item()

    def _is_invalid(self, pixels: Pixels) -> Pixels:
        return (pixels < self.low) | (pixels > self.high)


@lru_cache(maxsize=256)
def values_of(header: Header) -> Values:
    attributes, dtype = header.node.attributes, header.dtype
    sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    shown = np.dtype(f"{sign}{dtype.itemsize}") if sign and dtype.kind in "iu" else dtype
    plain = Values(dtype, shown, (), -inf, inf)
    if dtype.kind not in "iuf":
        return plain

    def stated(name: str) -> list[Any]:
        numbers = _numbers(attributes.get(name))
        if dtype.kind == "f":
            numbers = np.array(numbers, dtype).tolist()
        return [plain.number(each) for each in numbers if isfinite(each)]

    no_data = [each for name in NO_DATA_ATTRIBUTES for each in stated(name)]
    # In format 2 xarray keeps `_FillValue` as the fill value. Only it names dimensions there.
    if "_ARRAY_DIMENSIONS" in attributes and header.node.zarr_format == 2:
        no_data += [plain.number(each) for each in _numbers(header.fill_value) if isfinite(each)]
    least, most = (np.iinfo(shown).min, np.iinfo(shown).max) if shown.kind != "f" else (-inf, inf)
    low = max([*stated("valid_min"), *stated("valid_range")[:1], least])
    high = min([*stated("valid_max"), *stated("valid_range")[1:], most])
    bounded = Values(dtype, shown, (), low if low > least else -inf, high if high < most else inf)
    if bounded.is_bounded and shown.kind != "f":
        no_data.append(bounded.stand_in)
    possible = sorted({each for each in no_data if least <= each <= most})
    return Values(dtype, shown, tuple(possible), bounded.low, bounded.high)


def why_keep(header: Header, name: str) -> str:
    """Why a variable must not be multiplied, or empty text."""
    attributes = header.node.attributes
    if header.dtype.kind == "b" or attributes.get("dtype") == "bool":
        return "a 1-bit image has no shades to correct"
    if flags := attributes.keys() & {"flag_values", "flag_masks", "flag_meanings"}:
        return not_light(LABELS, f"the attribute {min(flags)}")
    units = str(attributes.get("units", ""))
    if " since " in units or str(attributes.get("dtype")).startswith("timedelta"):
        return not_light("a map of times", f"the unit {units!r}")
    names = [name, *(str(attributes.get(each, "")) for each in ("standard_name", "long_name"))]
    if reason := why_not_light(*names, units=units):
        return reason
    if _CALIBRATIONS.fullmatch(name):
        return f"it holds calibration frames, going by the name {name!r}"
    if any(_numbers(attributes.get("add_offset"))):
        return "its values are packed with add_offset, so zero is not black"
    if any(each < 0 for each in _numbers(attributes.get("scale_factor"))):
        return "its values are packed with a negative scale_factor, so more is darker"
    return ""


def as_float32(header: Header) -> tuple[float | None, Json]:
    """The fill value and the attributes under which a float32 copy means the same."""
    values, attributes = values_of(header), dict(header.node.attributes)

    def converted(stated: Any) -> list[float]:
        return [float(np.float32(values.number(each))) for each in _numbers(stated)]

    attributes.pop("_Unsigned", None)
    for name in (*NO_DATA_ATTRIBUTES, *_LIMITS):
        if numbers := converted(attributes.get(name)):
            attributes[name] = numbers if isinstance(attributes[name], list) else numbers[0]
    if isinstance(attributes.get("_FillValue"), float) and header.node.zarr_format == 3:
        attributes["_FillValue"] = b64encode(struct.pack("<d", attributes["_FillValue"])).decode()
    return next(iter(converted(header.fill_value)), None), attributes


def _numbers(stated: Any) -> list[Any]:
    """From an attribute that may be missing, a list, or text."""
    if isinstance(stated, list):
        return [number for each in stated for number in _numbers(each)]
    if isinstance(stated, np.generic):
        stated = stated.item()
    if isinstance(stated, str):
        try:
            # xarray spells a float's eight bytes in base 64.
            is_bytes = len(stated) == 12 and stated.endswith("=")
            stated = struct.unpack("<d", b64decode(stated))[0] if is_bytes else float(stated)
        except (ValueError, struct.error):
            return []
    return [stated] if isinstance(stated, int | float) else []
