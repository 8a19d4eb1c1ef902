"""How stored values encode light."""

from dataclasses import dataclass
from functools import lru_cache
from math import isfinite

import numpy as np
from numpy.typing import DTypeLike

from vigpipe.optics.arrays import Floats, Mask, Pixels


@dataclass(frozen=True)
class Transfer:
    """The ICC parametric curve: light = (scale v + offset)^gamma from `knee` up, slope v below."""

    gamma: float
    scale: float = 1.0
    offset: float = 0.0
    slope: float = 0.0
    knee: float = 0.0

    def decode(self, coded: Floats) -> Floats:
        """Light from values scaled to 0..1. Floats outside that range keep their sign."""
        if self == LINEAR:
            return coded
        size = np.abs(coded)
        curved = np.maximum(self.scale * size + self.offset, 0) ** self.gamma
        return np.copysign(np.where(size < self.knee, self.slope * size, curved), coded)

    def encode(self, light: Floats) -> Floats:
        size = np.abs(light)
        curved = (size ** (1 / self.gamma) - self.offset) / self.scale
        straight = size / (self.slope or 1)
        return np.copysign(np.where(size < self.slope * self.knee, straight, curved), light)


LINEAR = Transfer(1.0)
SRGB = Transfer(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)


@lru_cache(maxsize=64)
def parse_transfer(name: str) -> Transfer:
    """The curve for `srgb`, `linear`, `gamma:G` or, from an ICC profile, `icc:G,a,b,c,d`.

    >>> parse_transfer("gamma:2").decode(np.array([0.5])).tolist()
    [0.25]
    """
    if name in ("srgb", "linear"):
        return SRGB if name == "srgb" else LINEAR
    kind, _, text = name.partition(":")
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    known = (kind, len(numbers)) in (("gamma", 1), ("icc", 5)) and all(map(isfinite, numbers))
    if known and 0.1 <= numbers[0] <= 10 and Transfer(*numbers).scale > 0:
        return Transfer(*numbers)
    raise ValueError(f"unknown transfer {name!r}; use auto, srgb, linear or one like gamma:2.2")


@lru_cache(maxsize=16)
def _largest(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype.name).max)


def usual_transfer(dtype: DTypeLike, channels: int) -> str:
    """What an image that does not say most likely is: sRGB if 8-bit colour, else linear."""
    return "srgb" if np.dtype(dtype) == np.uint8 and channels >= 3 else "linear"


NO_DATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")
"""Of a labelled array. The last is how GDAL's users spell it."""


@dataclass(frozen=True)
class Encoding:
    """All that is needed to turn an image's stored values into light, and back."""

    transfer: str = "linear"
    black_level: float = 0.0
    white_level: float | None = None
    """None means the dtype's largest value, or 1 for floats, which are never clipped."""
    alpha: bool = False
    """Whether the last channel is opacity, not light."""
    no_data: tuple[float, ...] = ()
    """Stored values that stand for no reading at all."""
    is_band: bool = False
    """Whether it is a band of a multispectral or microscope image, and so no picture."""

    def __post_init__(self) -> None:
        # Stored statistics are named after `vars(encoding)`. These two came later, so while unset
        # they are left to the class's defaults, and the names stay what they were.
        for name in ("no_data", "is_band"):
            if not getattr(self, name):
                object.__delattr__(self, name)

    @property
    def curve(self) -> Transfer:
        return parse_transfer(self.transfer)

    def white(self, dtype: DTypeLike) -> float:
        if np.dtype(dtype).kind == "f":
            return self.white_level or 1.0
        largest = _largest(np.dtype(dtype))
        return min(self.white_level or largest, largest)

    def light(self, stored: Floats, dtype: DTypeLike) -> Floats:
        """Linear light, 0 at the black level and 1 at the white level."""
        return self.curve.decode((stored - self.black_level) / self._span(dtype))

    def stored(self, light: Floats, dtype: DTypeLike) -> Floats:
        """The inverse of `light`, neither rounded nor clipped."""
        return self.curve.encode(light) * self._span(dtype) + self.black_level

    def missing(self, stored: Pixels) -> Mask | None:
        """Where (y, x, channel) values are no data. None if no value is reserved for that."""
        if not self.no_data:
            return None
        missing = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore"):  # GDAL's default for float64 is beyond float32
            for value in self.no_data:
                missing |= stored == value
        if self.alpha:
            missing[..., -1] = False
        return missing

    def _span(self, dtype: DTypeLike) -> float:
        span = self.white(dtype) - self.black_level
        if span > 0:
            return span
        if np.dtype(dtype).kind == "f":
            return 1.0  # floats have no real white, so any scale will do
        raise ValueError(
            f"the black level {self.black_level:g} is not below the white {self.white(dtype):g}"
        )
