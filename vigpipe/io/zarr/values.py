"""What an array's stored numbers mean, by the CF conventions as xarray follows them."""

import re
import struct
from base64 import b64decode, b64encode
from dataclasses import dataclass, replace
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from vigpipe.io.meaning import LABELS, not_light, why_not_light
from vigpipe.io.zarr.array import Array
from vigpipe.io.zarr.documents import Json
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
    is_inferred: bool = False
    """Whether these go beyond the CF conventions, by the fill value or by unpacked limits."""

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


def values_of(array: Array) -> Values:
    attributes, dtype = array.node.attributes, array.dtype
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
    fill = [plain.number(each) for each in _numbers(array.fill_value) if isfinite(each)]
    # In format 2 xarray keeps `_FillValue` as the fill value. Only it names dimensions there.
    if "_ARRAY_DIMENSIONS" in attributes and array.node.zarr_format == 2:
        no_data += fill
    # Zero is every writer's default. Any other fill value was chosen, as GDAL's no-data value is.
    chosen = [each for each in fill if each and each not in no_data]
    least, most = (np.iinfo(shown).min, np.iinfo(shown).max) if shown.kind != "f" else (-inf, inf)
    packed = _packed_limits(array)
    limits = {name: packed.get(name) or stated(name) for name in _LIMITS}
    low = max([*limits["valid_min"], *limits["valid_range"][:1], least])
    high = min([*limits["valid_max"], *limits["valid_range"][1:], most])
    bounded = Values(dtype, shown, (), low if low > least else -inf, high if high < most else inf)
    if bounded.is_bounded and shown.kind != "f":
        no_data.append(bounded.stand_in)
    possible = sorted({each for each in no_data + chosen if least <= each <= most})
    return replace(bounded, no_data=tuple(possible), is_inferred=bool(chosen or packed))


def why_keep(array: Array, name: str, bands: int = 1) -> tuple[str, ...]:
    """For each band, why it must not be multiplied, or empty text.

    An attribute may hold a text for each band, as rioxarray's `long_name` does.
    """
    attributes = array.node.attributes
    lists = {
        key: each
        for key in ("standard_name", "long_name", "units")
        if isinstance(each := attributes.get(key), list) and len(each) == bands
    }
    if not lists:
        return (_why_keep(array, name, attributes),) * bands
    own = ({key: each[band] for key, each in lists.items()} for band in range(bands))
    return tuple(_why_keep(array, name, attributes | each) for each in own)


def _why_keep(array: Array, name: str, attributes: Json) -> str:
    if array.dtype.kind == "b" or attributes.get("dtype") == "bool":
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


def as_float32(array: Array) -> tuple[float | None, Json]:
    """The fill value and the attributes under which a float32 copy means the same."""
    values, attributes = values_of(array), dict(array.node.attributes)

    def converted(stated: Any) -> list[float]:
        return [float(np.float32(values.number(each))) for each in _numbers(stated)]

    attributes.pop("_Unsigned", None)
    for name in {*NO_DATA_ATTRIBUTES, *_LIMITS} - _packed_limits(array).keys():
        if numbers := converted(attributes.get(name)):
            attributes[name] = numbers if isinstance(attributes[name], list) else numbers[0]
    if isinstance(attributes.get("_FillValue"), float) and array.node.zarr_format == 3:
        attributes["_FillValue"] = b64encode(struct.pack("<d", attributes["_FillValue"])).decode()
    return next(iter(converted(array.fill_value)), None), attributes


def _packed_limits(array: Array) -> dict[str, list[int]]:
    """The limits as stored values, if the attributes give them unpacked.

    CF wants them packed, but xarray packs the values and leaves the attributes. As in netCDF-Java,
    limits that are floats beside stored integers are unpacked. So is an upper limit of 1.
    """
    attributes = array.node.attributes
    [scale, *_] = [*_numbers(attributes.get("scale_factor")), 1]
    [offset, *_] = [*_numbers(attributes.get("add_offset")), 0]
    limits = {name: [*filter(isfinite, _numbers(attributes.get(name)))] for name in _LIMITS}
    stated = [each for some in limits.values() for each in some]
    if array.dtype.kind not in "iu" or not stated or not 0 < scale < inf or scale == 1:
        return {}
    # Some writers turn every number into a float. Their limits would then lie far outside the type.
    is_possible = max(stated) / scale < 100 * np.iinfo(array.dtype).max
    if not is_possible or not (max(stated) == 1 or any(isinstance(each, float) for each in stated)):
        return {}
    return {name: [round((x - offset) / scale) for x in some] for name, some in limits.items()}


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
